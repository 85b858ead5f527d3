"""Grids by name, and as JSON for files."""

from dataclasses import asdict
from typing import Any

from qadmm.errors import unknown
from qadmm.grids.base import Grid
from qadmm.grids.codebook import Codebook
from qadmm.grids.uniform import Binary, Int, Lattice, Sign, Ternary

_INTS = [Int(bits, zero_point) for zero_point in (False, True) for bits in range(2, 9)]
_NAMED: dict[str, Grid] = {grid.name: grid for grid in (Sign(), Binary(), Ternary(), *_INTS)}
_KINDS: dict[str, Any] = {kind.__name__.lower(): kind for kind in (Sign, Binary, Ternary, Int, Lattice, Codebook)}

GRID_NAMES = tuple(_NAMED)


def as_grid(grid: str | Grid) -> Grid:
    """Look up a grid's name; a grid passes through."""
    if isinstance(grid, Grid):
        return grid
    if not isinstance(grid, str) or grid not in _NAMED:
        raise unknown("grid", grid, _NAMED)
    return _NAMED[grid]


def grid_to_json(grid: Any) -> dict[str, Any]:
    return {"kind": type(grid).__name__.lower(), **asdict(grid)}


def grid_from_json(fields: dict[str, Any]) -> Grid:
    if fields["kind"] not in _KINDS:
        raise unknown("kind of grid", fields["kind"], _KINDS)
    return _KINDS[fields["kind"]](**{key: value for key, value in fields.items() if key != "kind"})
