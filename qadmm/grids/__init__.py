"""The discrete sets, their projections and their scale fits."""

from qadmm.grids.base import Grid
from qadmm.grids.blocks import BlockGrid
from qadmm.grids.codebook import Codebook
from qadmm.grids.names import BLOCK_NAMES, GRID_NAMES, as_grid, grid_from_json, name_of
from qadmm.grids.scales import Scales
from qadmm.grids.uniform import Binary, Int, Lattice, Sign, Ternary

__all__ = [
    "BLOCK_NAMES",
    "GRID_NAMES",
    "Binary",
    "BlockGrid",
    "Codebook",
    "Grid",
    "Int",
    "Lattice",
    "Scales",
    "Sign",
    "Ternary",
    "as_grid",
    "grid_from_json",
    "name_of",
]
