"""The discrete sets, their projections and their scale fits."""

from qadmm.grids.base import Grid
from qadmm.grids.codebook import Codebook
from qadmm.grids.names import GRID_NAMES, as_grid, grid_from_json
from qadmm.grids.scales import Scales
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
]
