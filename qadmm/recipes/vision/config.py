"""The settings of `qadmm mnist` and `qadmm finetune`. As in the shared tables, a field's name is a stored key."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from qadmm.recipes.config import Listed, Phase, QuantizeConfig, Section

_Fraction = Annotated[float, Field(ge=0, lt=1)]


class ModelConfig(Section):
    name: str | None = None
    checkpoint: str | None = None
    classes: PositiveInt | None = None
    widths: Annotated[list[PositiveInt], Listed] = Field(default=[512, 512])
    input_dropout: _Fraction = 0.0
    dropout: _Fraction = 0.0


class DataConfig(Section):
    path: str | None = None
    image_size: PositiveInt | None = None
    resize: PositiveInt | None = None
    channels: Literal[1, 3] | None = None
    mean: Annotated[list[float], Listed] | None = None
    std: Annotated[list[PositiveFloat], Listed] | None = None
    shift: NonNegativeInt = 0
    flip: bool = False
    validation: _Fraction = 0.02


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
