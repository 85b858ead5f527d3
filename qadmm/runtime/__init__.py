"""Weights that stay low-bit in memory."""

from qadmm.runtime.report import PackedLayer, packed_layers
from qadmm.runtime.tensor import PackedWeight

__all__ = ["PackedLayer", "PackedWeight", "packed_layers"]
