"""Quantization-aware training and post-training quantization of PyTorch models by ADMM.

Names are imported when they are first used, so that `qadmm --help` does not wait for torch. A public name has a line
under TYPE_CHECKING, for type checkers and editors, and one in `_HOMES`.
"""

import importlib.util
from typing import TYPE_CHECKING

from qadmm import importing

__version__ = "0.2.0"

if TYPE_CHECKING:
    from qadmm import admm as admm
    from qadmm import solvers as solvers
    from qadmm.calibration import calibrate as calibrate
    from qadmm.calibration.plan import Plan as Plan
    from qadmm.calibration.plan import plan as plan
    from qadmm.errors import QadmmError as QadmmError
    from qadmm.formats.compressed_tensors import export_compressed_tensors as export_compressed_tensors
    from qadmm.formats.gguf import export_gguf as export_gguf
    from qadmm.formats.onnx import export_onnx as export_onnx
    from qadmm.grids import Codebook as Codebook
    from qadmm.grids import Lattice as Lattice
    from qadmm.model import Inputs as Inputs
    from qadmm.runtime import packed_layers as packed_layers
    from qadmm.runtime.saving import load as load
    from qadmm.runtime.saving import save as save
    from qadmm.sampling import sample_batches as sample_batches
    from qadmm.training.consensus import ConsensusQuantizer as ConsensusQuantizer
    from qadmm.training.distill import distill as distill
    from qadmm.training.options import ProximalConstants as ProximalConstants
    from qadmm.training.quantizer import ADMMQuantizer as ADMMQuantizer
    from qadmm.weights import ModelWeights as ModelWeights
    from qadmm.weights import QuantizedWeight as QuantizedWeight

_HOMES = {
    "ADMMQuantizer": "qadmm.training.quantizer",
    "Codebook": "qadmm.grids",
    "ConsensusQuantizer": "qadmm.training.consensus",
    "Inputs": "qadmm.model",
    "Lattice": "qadmm.grids",
    "ModelWeights": "qadmm.weights",
    "Plan": "qadmm.calibration.plan",
    "ProximalConstants": "qadmm.training.options",
    "QadmmError": "qadmm.errors",
    "QuantizedWeight": "qadmm.weights",
    "calibrate": "qadmm.calibration",
    "distill": "qadmm.training.distill",
    "export_compressed_tensors": "qadmm.formats.compressed_tensors",
    "export_gguf": "qadmm.formats.gguf",
    "export_onnx": "qadmm.formats.onnx",
    "load": "qadmm.runtime.saving",
    "packed_layers": "qadmm.runtime",
    "plan": "qadmm.calibration.plan",
    "sample_batches": "qadmm.sampling",
    "save": "qadmm.runtime.saving",
}

if not TYPE_CHECKING:  # a type checker that saw __getattr__ would accept any name
    __all__ = [*_HOMES, "solvers"]

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"qadmm.{name}"):
            return importlib.import_module(f"qadmm.{name}")
        raise AttributeError(f"module 'qadmm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "admm"})


importing.after_import("torch.serialization", importing.allow_packed_pickles)
importing.after_import("transformers.quantizers.auto", importing.register_with_transformers)
