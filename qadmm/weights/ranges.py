"""The grids of activations, and the range that places one over a tensor's values."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qadmm.errors import QadmmError, listed, unknown


@dataclass(frozen=True)
class ActivationGrid:
    """Evenly spaced levels. A dynamic grid takes its range from each token or example, as the model runs."""

    name: str
    levels: int
    is_dynamic: bool = False
    is_symmetric: bool = False
    """Whether a dynamic range has no zero point, as vLLM's W4A8 kernels need."""

    @property
    def suits_integer_kernels(self) -> bool:
        return self.levels == 256 and not self.is_dynamic


_GRIDS = [
    ActivationGrid("binary", 2),
    ActivationGrid("ternary", 3),
    *(ActivationGrid(f"int{bits}", 2**bits) for bits in range(2, 9)),
    *(ActivationGrid(f"int{bits}-dynamic", 2**bits, is_dynamic=True) for bits in range(2, 9)),
    ActivationGrid("int8-dynamic-symmetric", 256, is_dynamic=True, is_symmetric=True),
]
ACTIVATION_GRIDS = {grid.name: grid for grid in _GRIDS}


def as_activation_grid(name: object) -> ActivationGrid:
    if not isinstance(name, str) or name not in ACTIVATION_GRIDS:
        raise unknown("grid for activations", name, ACTIVATION_GRIDS)
    return ACTIVATION_GRIDS[name]


@dataclass(frozen=True)
class ActivationRange:
    """A tensor is rounded to scale * (code - zero_point), with codes from 0 to `grid.levels` - 1.

    The scale is a float32 number. The zero point is 0 for unsigned data. It is a whole number, except that a grid of
    two or four levels may be centred on zero. A dynamic grid uses neither.
    """

    grid: ActivationGrid
    scale: float = 1.0
    zero_point: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise QadmmError(f"The scale of an activation must be positive and finite, not {self.scale!r}.")
        if self.zero_point not in zero_points(self.grid):
            raise QadmmError(f"Activations on the grid {self.grid.name} cannot have {self.zero_point!r} as zero point.")

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest level, in multiples of the scale."""
        return -self.zero_point, self.grid.levels - 1 - self.zero_point

    def to_json(self) -> dict[str, Any]:
        return {"grid": self.grid.name, "scale": self.scale, "zero_point": self.zero_point}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "ActivationRange":
        return cls(as_activation_grid(fields["grid"]), float(fields["scale"]), float(fields["zero_point"]))


def is_junction(name: str) -> bool:
    """Whether a range's name is that of a tensor between convolutions, and not of a layer."""
    return ":" in name


def describe_ranges(ranges: Mapping[str, ActivationRange]) -> list[str]:
    """A line for a summary, if there are any."""
    grids = Counter(limits.grid.name for name, limits in ranges.items() if not is_junction(name))
    line = "Layers with quantized inputs: " + listed(f"{count} {grid}" for grid, count in grids.most_common())
    between = len(ranges) - grids.total()
    return [line + f". Tensors between convolutions: {between} int8" * bool(between)] * bool(grids)


def zero_points(grid: ActivationGrid) -> list[float]:
    """Those that the grid can have, with the centred one first."""
    return [(grid.levels - 1) / 2] * (grid.levels in (2, 4)) + list(map(float, range(grid.levels)))
