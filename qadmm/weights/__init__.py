"""Which parameters are quantized, along which axis, and their codes and scales."""

from qadmm.weights.layout import GroupSize, Layout
from qadmm.weights.naming import named_tensors, plain_state
from qadmm.weights.quantized import QuantizedWeight, check_on_grid
from qadmm.weights.selection import GridSpec, Target, check_finite, select

__all__ = [
    "GridSpec",
    "GroupSize",
    "Layout",
    "QuantizedWeight",
    "Target",
    "check_finite",
    "check_on_grid",
    "named_tensors",
    "plain_state",
    "select",
]
