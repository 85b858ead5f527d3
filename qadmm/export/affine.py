"""A quantized weight in the form that integer kernels take."""

import torch

from qadmm.grids import Binary, Codebook, Int, Lattice, Scales, Ternary
from qadmm.weights import QuantizedWeight


def code_range(weight: QuantizedWeight) -> tuple[int, int]:
    """The lowest and the highest code of the grid, or of the weight itself where the grid may be unbounded."""
    grid = weight.grid
    if isinstance(grid, Binary | Ternary):
        return -1, 1
    if isinstance(grid, Int):
        return -(2 ** (grid.bits - 1)), 2 ** (grid.bits - 1) - 1
    if isinstance(grid, Codebook):
        return 0, len(grid.levels) - 1
    return int(weight.codes.min()), int(weight.codes.max())


def centre(low: int, high: int, bits: int) -> int | None:
    """What to subtract from codes in [low, high] to fit a signed integer: 0 if possible, None if nothing does."""
    half = 2 ** (bits - 1)
    if high - low >= 2 * half:
        return None
    return 0 if -half <= low and high < half else low + half


def affine_scales(weight: QuantizedWeight, shift: int = 0) -> Scales:
    """Scales of the weight's own shape such that weight = scale * (code - shift - zero). Not for codebooks."""
    grid = weight.grid
    scale, zero = weight.placement
    if isinstance(grid, Lattice):
        scale = scale * grid.step
    if offset := shift + (grid.offset if isinstance(grid, Int) else 0):
        zero = (torch.zeros_like(scale) if zero is None else zero) - offset
    return Scales(scale, zero)
