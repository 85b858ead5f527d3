"""FP4 weights in the numbers that other engines store."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qadmm.weights.quantized import QuantizedWeight
from qadmm.weights.scale_numbers import global_scale_for, under_global_scale


def e2m1_codes(weight: QuantizedWeight) -> Tensor:
    """[channels, inputs] uint8 codes of an nvfp4 or mxfp4 weight: three bits of magnitude, and the sign above them."""
    return sign_and_magnitude(weight.layout.to_matrix(weight.codes))


def sign_and_magnitude(codes: Tensor) -> Tensor:
    """E2M1's bits from the indices of its 15 sorted levels."""
    return torch.where(codes >= 7, codes - 7, 15 - codes).to(torch.uint8)


def global_scale(weights: Sequence[QuantizedWeight]) -> float:
    """NVFP4's G for weights that an engine fuses into one layer, or for a single one. It is a power of two."""
    return min(float(global_scale_for(weight.scales)) for weight in weights)


def e4m3_scales(weight: QuantizedWeight, shared: float) -> Tensor:
    """The [channels, groups] E4M3 numbers that give an nvfp4 weight's scales when they are divided by `shared`."""
    return (under_global_scale(weight.scales, shared) * shared).to(torch.float8_e4m3fn)


def share_global_scale(weights: Sequence[QuantizedWeight]) -> list[QuantizedWeight]:
    """The nvfp4 weights as a file holds them under one G.

    Only scales that are over 2¹⁴ times smaller than the largest of all can change, since E4M3 has fewer digits there.
    """
    shared = global_scale(weights)
    return [replace(weight, scales=under_global_scale(weight.scales, shared)) for weight in weights]
