"""The settings of `qadmm mnist` and `qadmm finetune`. As in the shared tables, a field's name is a stored key."""

import re
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt

from qadmm.recipes.config import Listed, Phase, QuantizeConfig, Section


def _sides(value: Any) -> Any:
    """Take "32x64" for [32, 64], and write a square as one number."""
    if isinstance(value, str) and (found := re.fullmatch(r"(\d+) *[x,] *(\d+)", value)):
        value = [int(found[1]), int(found[2])]
    return value[0] if isinstance(value, list) and len(value) == 2 and value[0] == value[1] else value


_Fraction = Annotated[float, Field(ge=0, lt=1)]
_Pair = Field(min_length=2, max_length=2)
_Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
"""A name that may be all digits, which `--set` takes for a number."""


class ModelConfig(Section):
    name: str | None = None
    checkpoint: str | None = None
    checkpoint_key: _Text | None = None
    new_head: bool = False
    classes: PositiveInt | None = None
    widths: Annotated[list[PositiveInt], Listed] = Field(default=[512, 512])
    input_dropout: _Fraction = 0.0
    dropout: _Fraction = 0.0
    auxiliary_heads: bool | None = None
    transform_input: bool | None = None
    wide_stem: bool | None = None


class DataConfig(Section):
    path: str | None = None
    train_folder: _Text | None = None
    validation_folder: _Text | None = None
    test_folder: _Text | None = None
    image_size: Annotated[PositiveInt | Annotated[list[PositiveInt], _Pair] | None, BeforeValidator(_sides)] = None
    resize: PositiveInt | None = None
    stretch: bool | None = None
    interpolation: Literal["bilinear", "bicubic"] | None = None
    channels: Literal[1, 3] | None = None
    bgr: bool | None = None
    pixel_range: Annotated[list[float], _Pair] | None = None
    mean: Annotated[list[float], Listed] | None = None
    std: Annotated[list[PositiveFloat], Listed] | None = None
    shift: NonNegativeInt = 0
    flip: bool = False
    validation: _Fraction = 0.02

    @property
    def size(self) -> tuple[int, int] | None:
        """`image_size` as height and width."""
        if isinstance(self.image_size, list):
            return self.image_size[0], self.image_size[1]
        return (self.image_size, self.image_size) if self.image_size else None

    @pydantic.model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.pixel_range and self.pixel_range[0] == self.pixel_range[1]:
            raise ValueError("pixel_range needs two different values, for black and for white")
        return self


class DistillConfig(Section):
    enabled: bool = False
    steps: PositiveInt | None = None
    learning_rate: PositiveFloat | None = None


class Config(Section):
    version: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    device: str = "auto"
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    model: ModelConfig = ModelConfig()
    data: DataConfig = DataConfig()
    pretrain: Phase = Phase()
    train: Phase = Phase()
    quantize: QuantizeConfig = QuantizeConfig()
    distill: DistillConfig = DistillConfig()

    @property
    def distills(self) -> bool:
        return self.distill.enabled or self.distill.steps is not None

    @property
    def may_keep_start(self) -> bool:
        """Whether training on labels follows a calibration, and there are validation images to choose between them."""
        return (
            bool(self.quantize.calibration_images and any(self.train.epochs) and self.data.validation)
            and not self.distills
        )

    @property
    def needs_labels(self) -> bool:
        return not self.distills or self.model.new_head or any(self.pretrain.epochs)
