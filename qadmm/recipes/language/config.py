"""The settings of `qadmm quantize`. docs/reference/language-models.md lists the keys."""

import re
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt

from qadmm.errors import unknown
from qadmm.formats.gguf import MIXES, is_mix
from qadmm.grids import GRID_NAMES
from qadmm.model import Rule
from qadmm.recipes.config import Section
from qadmm.weights.ranges import as_activation_grid

FormatName = Literal["gguf", "compressed-tensors", "onnx", "qadmm"]

_OWN_SHARE = 0.5
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def read_size(size: Any) -> Any:
    """The bytes in a size such as "4G", "4 GiB" or "3500MB". Only the units with an i count in 1,024s."""
    if not isinstance(size, str):
        return size
    if not (parts := _SIZE.fullmatch(size.strip())):
        raise ValueError(f"{size!r} is no size. Give one such as 4GB, 3.5G, 4GiB or 3500MB")
    power = "kmgt".index(parts[2].lower()) + 1 if parts[2] else 0
    return round(float(parts[1]) * (1024 if parts[3] else 1000) ** power)


def _share(value: Any) -> Any:
    return _OWN_SHARE * value if isinstance(value, bool) else value


def _lower_case(grid: Any) -> Any:
    """llama.cpp writes its names in capitals."""
    if isinstance(grid, dict):
        return {pattern: _lower_case(choice) for pattern, choice in grid.items()}
    return grid.lower() if isinstance(grid, str) else grid


class SourceConfig(Section):
    name: str | None = None
    offload: bool | None = None
    template: str | None = None


class ExamplesConfig(Section):
    path: str | None = None
    column: str | None = None
    own_text: Annotated[float, BeforeValidator(_share), Field(ge=0, le=1)] = _OWN_SHARE
    tokens: PositiveInt = 65536
    held_out_tokens: PositiveInt = 8192
    examples: PositiveInt | None = None
    held_out_examples: Annotated[int, Field(ge=2)] | None = None
    context: Annotated[int, Field(ge=8)] = 512
    batch_size: PositiveInt | None = None


class GridConfig(Section):
    grid: Annotated[str | dict[str, str | list[str | int]] | None, BeforeValidator(_lower_case)] = None
    bits: PositiveFloat | None = None
    size: Annotated[PositiveInt | None, BeforeValidator(read_size)] = None
    group_size: PositiveInt | Literal["channel", "tensor"] | None = None
    activations: str | None = None
    quick: bool = False
    steps: NonNegativeInt = 0
    train: Literal["auto", "all", "scales"] = "auto"
    learning_rate: PositiveFloat | None = None

    @property
    def mix(self) -> str | None:
        """The mix of llama.cpp's that the blocks' grid names, if it is no single type."""
        main = self._table.get("*")
        return main if isinstance(main, str) and is_mix(main) else None

    @property
    def is_planned(self) -> bool:
        return any(budget is not None for budget in (self.bits, self.size, self.mix))

    @property
    def patterns(self) -> dict[str, Any]:
        """`grid` as a table, in which "*" is the grid of the blocks. TOML has no None, so "float" stands for it."""
        table = {pattern: one if isinstance(one, str) else tuple(one) for pattern, one in self._table.items()}
        return {pattern: choice for pattern, choice in table.items() if not (self.mix and pattern == "*")}

    @property
    def _table(self) -> dict[str, Any]:
        return {"*": self.grid} if isinstance(self.grid, str) else self.grid or {}

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for choice in self.patterns.values():
            if isinstance(choice, str) and choice != "float" and choice not in GRID_NAMES and "-pos" not in choice:
                raise unknown("grid", choice, dict.fromkeys([*GRID_NAMES, *MIXES]))
            if choice != "float":
                Rule.of(choice)
        if self.activations not in (None, "float"):
            as_activation_grid(self.activations)
        if sum(budget is not None for budget in (self.bits, self.size, self.mix)) > 1:
            raise ValueError("give only one of bits, size and a mix as the grid")
        if self.is_planned and "*" in self.patterns:
            raise ValueError('with bits or size, the table of grids may fix some weights, but not "*", which is all')
        return self


class RecipeConfig(Section):
    version: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    device: str = "auto"
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    format: FormatName | None = None
    verify: bool = True
    model: SourceConfig = SourceConfig()
    data: ExamplesConfig = ExamplesConfig()
    quantize: GridConfig = GridConfig()
