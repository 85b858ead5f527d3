"""The tables that every command's config shares. docs/reference/commands.md lists the keys.

A field's name is its key in TOML files, checkpoints and reports, so it is never renamed. A file that lacks a key gets
the default, which therefore keeps doing what was done before the key existed.
"""

from typing import Annotated, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from qadmm.errors import unknown
from qadmm.model import Rule
from qadmm.training.options import METHODS
from qadmm.weights.ranges import as_activation_grid

Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
"""Lets one value stand for a list of one."""


class Section(pydantic.BaseModel, extra="forbid", strict=True, allow_inf_nan=False):
    """A config, or one table in it."""


class Phase(Section):
    """A stretch of training. Lists give stages, each with a new optimizer."""

    epochs: Annotated[list[NonNegativeFloat], Listed] = [0.0]
    learning_rate: Annotated[list[PositiveFloat], Listed] = [3e-3]
    schedule: Literal["cosine", "constant"] = "cosine"
    batch_size: Annotated[int, Field(ge=2)] = 128
    optimizer: Literal["adam", "adamw", "sgd"] = "adam"
    weight_decay: NonNegativeFloat = 0.0
    loss: Literal["cross-entropy", "squared-hinge"] = "cross-entropy"

    @pydantic.model_validator(mode="after")
    def _one_rate_a_stage(self) -> Self:
        if len(self.epochs) != len(self.learning_rate):
            raise ValueError("epochs and learning_rate must list the same number of stages")
        return self


class QuantizeConfig(Section):
    grid: str | dict[str, str | list[str | int]] = "binary"
    bits: PositiveFloat | None = None
    group_size: PositiveInt | Literal["tensor"] | None = None
    activations: str | dict[str, str] | None = None
    method: str = "proximal"
    penalty: PositiveFloat | Annotated[list[PositiveFloat], Field(min_length=2, max_length=2)] | None = None
    dual_step: NonNegativeFloat | None = None
    relaxation: Annotated[float, Field(gt=0, le=2)] | None = None
    round_epochs: PositiveFloat | None = None
    max_gain: Annotated[float, Field(ge=1)] | None = None
    update_probability: Annotated[float, Field(gt=0, le=1)] | None = None
    soft_weight: PositiveFloat | None = None
    fused: bool = False
    compact_state: bool = False
    keep_zeros: bool | None = None
    calibration_images: NonNegativeInt = 1024
    refresh_images: NonNegativeInt = 8192

    @property
    def grids(self) -> str | dict[str, str | list[str | int] | None]:
        """`grid` as ADMMQuantizer takes it. TOML has no None, so "float" stands for it."""
        if isinstance(self.grid, str):
            return self.grid
        return {pattern: None if name == "float" else name for pattern, name in self.grid.items()}

    @pydantic.model_validator(mode="after")
    def _known_names(self) -> Self:
        for choice in [self.grids] if isinstance(self.grids, str) else self.grids.values():
            if choice is not None:
                Rule.of(choice)
        for name in self.activations.values() if isinstance(self.activations, dict) else [self.activations]:
            if name not in (None, "float"):
                as_activation_grid(name)
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        return self
