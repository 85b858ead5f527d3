"""A quantized weight in the form that integer kernels take."""

import torch
from torch import Tensor

from qadmm.grids import Scales
from qadmm.weights import Layout, QuantizedWeight

ONNXRUNTIME_BLOCKS = {2: (128, 64, 32), 4: (128, 64, 32, 16), 8: (128, 64, 32, 16)}
"""For each width of codes, the block sizes that onnxruntime has fast kernels for."""


def centre(low: int, high: int, bits: int) -> int | None:
    """What to subtract from codes in [low, high] to fit a signed integer: 0 if possible, None if nothing does."""
    half = 2 ** (bits - 1)
    if high - low >= 2 * half:
        return None
    return 0 if -half <= low and high < half else low + half


def affine_scales(weight: QuantizedWeight, shift: int = 0) -> Scales:
    """Scales of the weight's own shape such that weight = scale * (code - shift - zero) + offset. Not for codebooks."""
    assert weight.grid.affine is not None
    step, level_shift = weight.grid.affine
    scale, zero, offset = weight.placement.parts
    assert scale is not None
    if step != 1:
        scale = scale * step
    if moved := shift + level_shift:
        zero = (torch.zeros_like(scale) if zero is None else zero) - moved
    return Scales(scale, zero, offset)


def intercepts(scales: Scales) -> Tensor | None:
    """The value of level 0 in each group, or None if it is 0 throughout: value = scale * level + intercept."""
    if scales.zero is None:
        return scales.offset
    return -scales.zero * scales.scale if scales.offset is None else scales.offset - scales.zero * scales.scale


def onnxruntime_block(layout: Layout, bits: int) -> int | None:
    """The block size under which onnxruntime multiplies with such a weight on a low-bit kernel, if there is one."""
    sizes = ONNXRUNTIME_BLOCKS[bits]
    if layout.group == layout.inputs:
        return min((size for size in sizes if size >= layout.inputs), default=sizes[0])
    return next((size for size in sizes if layout.group % size == 0), None)
