"""Grids by name, and as JSON for files."""

from collections.abc import Callable
from typing import Any

from qadmm.errors import unknown
from qadmm.grids.base import Grid
from qadmm.grids.blocks import BLOCK_GRIDS
from qadmm.grids.codebook import Codebook
from qadmm.grids.floats import Float8
from qadmm.grids.uniform import Binary, Int, Lattice, Sign, Ternary

_INTS = [Int(bits, zero_point) for zero_point in (False, True) for bits in range(2, 9)]
_NAMED: dict[str, Grid] = {grid.name: grid for grid in (Sign(), Binary(), Ternary(), *_INTS, Float8())} | BLOCK_GRIDS
_POSITIVE: dict[str, Grid] = {f"{grid.name}-pos": grid.with_positive_scales() for grid in _INTS if not grid.zero_point}
_READERS: dict[str, Callable[[dict[str, Any]], Grid]] = {
    "sign": lambda fields: Sign(),
    "binary": lambda fields: Binary(),
    "ternary": lambda fields: Ternary(),
    "int": lambda fields: Int(fields["bits"], fields["zero_point"]),
    "lattice": lambda fields: Lattice(fields["step"], fields["low"], fields["high"]),
    "codebook": lambda fields: Codebook(fields["levels"]),
    "fp8": lambda fields: Float8(),
    "block": lambda fields: BLOCK_GRIDS[fields["name"]],
}

GRID_NAMES = tuple(_NAMED)
BLOCK_NAMES = tuple(name for name in BLOCK_GRIDS if name != "nvfp4")
"""The names of GGUF's block types, from the fewest bits to the most."""


def as_grid(grid: str | Grid) -> Grid:
    """Look up a grid's name; a grid passes through."""
    if isinstance(grid, Grid):
        return grid
    if not isinstance(grid, str) or not (found := _NAMED.get(grid) or _POSITIVE.get(grid)):
        raise unknown("grid", grid, _NAMED)
    return found


def name_of(grid: Grid) -> str | None:
    """The name under which `as_grid` gives this grid, if there is one."""
    name = f"{grid.name}-pos" if isinstance(grid, Int) and grid.positive_scales and not grid.zero_point else grid.name
    return name if (_NAMED | _POSITIVE).get(name) == grid else None


def grid_from_json(fields: dict[str, Any]) -> Grid:
    """The inverse of `Grid.to_json`."""
    if fields["kind"] not in _READERS:
        raise unknown("kind of grid", fields["kind"], _READERS)
    return _READERS[fields["kind"]](fields)
