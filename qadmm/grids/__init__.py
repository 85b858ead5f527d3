"""The discrete sets, their projections and their scale fits."""

from qadmm.grids.base import Grid, Scales
from qadmm.grids.codebook import Codebook
from qadmm.grids.names import GRID_NAMES, as_grid, grid_from_json, grid_to_json
from qadmm.grids.uniform import Binary, Int, Lattice, Sign, Ternary

__all__ = [
    "GRID_NAMES",
    "Binary",
    "Codebook",
    "Grid",
    "Int",
    "Lattice",
    "Scales",
    "Sign",
    "Ternary",
    "as_grid",
    "grid_from_json",
    "grid_to_json",
]
