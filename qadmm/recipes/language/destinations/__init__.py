"""The formats of `qadmm quantize`: what each can hold, its default grids, and how it is written and opened again."""

from qadmm.recipes.language.destinations.base import Destination
from qadmm.recipes.language.destinations.folders import CompressedDestination, PackedDestination
from qadmm.recipes.language.destinations.gguf_file import GgufDestination
from qadmm.recipes.language.destinations.onnx_folder import OnnxDestination
from qadmm.recipes.language.source import Source

__all__ = ["DESTINATIONS", "Destination", "default_format"]

DESTINATIONS: dict[str, type[Destination]] = {
    "gguf": GgufDestination,
    "compressed-tensors": CompressedDestination,
    "qadmm": PackedDestination,
    "onnx": OnnxDestination,
}


def default_format(source: Source) -> str:
    return "gguf" if source.task == "causal-lm" else "onnx"
