"""GGUF files, which llama.cpp runs."""

from qadmm.formats.gguf.export import check_model, export_gguf, template_for
from qadmm.formats.gguf.file import check_file, read_header
from qadmm.formats.gguf.input_rounding import rounding_inputs
from qadmm.formats.gguf.mixes import MIXES, is_mix, mix_grids, mix_size
from qadmm.formats.gguf.reopening import reopened
from qadmm.formats.gguf.sizing import plan_file, smallest_size
from qadmm.formats.gguf.template import Template
from qadmm.formats.gguf.tensor_types import check_grid

__all__ = [
    "MIXES",
    "Template",
    "check_file",
    "check_grid",
    "check_model",
    "export_gguf",
    "is_mix",
    "mix_grids",
    "mix_size",
    "plan_file",
    "read_header",
    "reopened",
    "rounding_inputs",
    "smallest_size",
    "template_for",
]
