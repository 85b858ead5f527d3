"""Binary, ternary and low-bit PyTorch weights by ADMM."""

from qadmm.errors import QadmmError
from qadmm.export.saving import load, save
from qadmm.grids import Codebook, Lattice
from qadmm.weights import QuantizedWeight

__all__ = ["Codebook", "Lattice", "QadmmError", "QuantizedWeight", "load", "save"]
