"""A weight as integer codes and scales, and the scheme that gives them their meaning."""

from qadmm.weights.collection import ModelWeights
from qadmm.weights.layout import GroupSize, Layout
from qadmm.weights.quantized import QuantizedWeight, check_on_grid
from qadmm.weights.scale_formats import ScaleFormat
from qadmm.weights.scheme import Scheme

__all__ = ["GroupSize", "Layout", "ModelWeights", "QuantizedWeight", "ScaleFormat", "Scheme", "check_on_grid"]
