"""The settings of `qadmm quantize`. docs/reference/language-models.md lists the keys."""

from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from qadmm.model import Rule
from qadmm.recipes.config import Section

FormatName = Literal["gguf", "compressed-tensors", "qadmm"]


class ModelConfig(Section):
    name: str | None = None
    offload: bool | None = None


class TextConfig(Section):
    path: str | None = None
    tokens: PositiveInt = 65536
    held_out_tokens: PositiveInt = 8192
    context: Annotated[int, Field(ge=8)] = 512
    batch_size: PositiveInt = 2


class GridConfig(Section):
    grid: str | dict[str, str | list[str | int]] | None = None
    bits: PositiveFloat | None = None
    group_size: PositiveInt | Literal["channel", "tensor"] | None = None
    quick: bool = False
    steps: NonNegativeInt = 0
    learning_rate: PositiveFloat | None = None

    @property
    def patterns(self) -> dict[str, Any]:
        """`grid` as a table, in which "*" is the grid of the blocks. TOML has no None, so "float" stands for it."""
        table = {"*": self.grid} if isinstance(self.grid, str) else self.grid or {}
        return {pattern: choice if isinstance(choice, str) else tuple(choice) for pattern, choice in table.items()}

    @pydantic.model_validator(mode="after")
    def _known_names(self) -> Self:
        for choice in self.patterns.values():
            if choice != "float":
                Rule.of(choice)
        return self


class Config(Section):
    version: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    device: str = "auto"
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    format: FormatName = "gguf"
    model: ModelConfig = ModelConfig()
    data: TextConfig = TextConfig()
    quantize: GridConfig = GridConfig()
