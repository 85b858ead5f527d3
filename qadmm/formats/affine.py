"""A quantized weight in the form that integer kernels take."""

import torch

from qadmm.grids import Scales
from qadmm.weights import QuantizedWeight


def centre(low: int, high: int, bits: int) -> int | None:
    """What to subtract from codes in [low, high] to fit a signed integer: 0 if possible, None if nothing does."""
    half = 2 ** (bits - 1)
    if high - low >= 2 * half:
        return None
    return 0 if -half <= low and high < half else low + half


def affine_scales(weight: QuantizedWeight, shift: int = 0) -> Scales:
    """Scales of the weight's own shape such that weight = scale * (code - shift - zero). Not for codebooks."""
    assert weight.grid.affine is not None
    step, level_shift = weight.grid.affine
    scale, zero = weight.placement
    if step != 1:
        scale = scale * step
    if offset := shift + level_shift:
        zero = (torch.zeros_like(scale) if zero is None else zero) - offset
    return Scales(scale, zero)
