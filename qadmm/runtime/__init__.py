"""Weights that stay low-bit in memory.

From the bottom up: a `storage` lays out codes and scales, `kernels` are the storages that multiply without
dequantizing, and `choice` picks one by timing them. `base` makes a tensor of a storage, `operations` and `functions`
say what torch does with it, and `tensor` joins the three. `filling` and `saving` move it in and out of models.
"""

from qadmm.runtime.report import PackedLayer, packed_layers
from qadmm.runtime.tensor import PackedWeight

__all__ = ["PackedLayer", "PackedWeight", "packed_layers"]
