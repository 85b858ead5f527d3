"""Weights that stay low-bit in memory."""

from qadmm.export.packed.report import PackedLayer, packed_layers
from qadmm.export.packed.tensor import PackedWeight

__all__ = ["PackedLayer", "PackedWeight", "packed_layers"]
