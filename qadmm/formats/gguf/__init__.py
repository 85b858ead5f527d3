"""GGUF files, which llama.cpp runs."""

from qadmm.formats.gguf.export import check_model, export_gguf
from qadmm.formats.gguf.tensors import check_grid

__all__ = ["check_grid", "check_model", "export_gguf"]
