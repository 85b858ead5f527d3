"""Folders in the formats of compressed-tensors, which transformers and vLLM open."""

from qadmm.formats.compressed_tensors.export import Exporter, export_compressed_tensors
from qadmm.formats.compressed_tensors.forms import check_grid

__all__ = ["Exporter", "check_grid", "export_compressed_tensors"]
