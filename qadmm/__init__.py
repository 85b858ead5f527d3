"""Binary, ternary and low-bit PyTorch weights by ADMM."""

from qadmm import solvers
from qadmm.calibration import calibrate
from qadmm.errors import QadmmError
from qadmm.formats.onnx import export_onnx
from qadmm.grids import Codebook, Lattice
from qadmm.runtime import packed_layers
from qadmm.runtime.saving import load, save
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
