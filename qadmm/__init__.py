"""Binary, ternary and low-bit PyTorch weights by ADMM."""

from qadmm import solvers
from qadmm.calibration import calibrate
from qadmm.errors import QadmmError
from qadmm.export.onnx import export_onnx
from qadmm.export.packed import packed_layers
from qadmm.export.saving import load, save
from qadmm.grids import Codebook, Lattice
from qadmm.training.consensus import ConsensusQuantizer
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import QuantizedWeight

__all__ = [
    "ADMMQuantizer",
    "Codebook",
    "ConsensusQuantizer",
    "Lattice",
    "QadmmError",
    "QuantizedWeight",
    "calibrate",
    "export_onnx",
    "load",
    "packed_layers",
    "save",
    "solvers",
]
