"""The numbers of an integer layer: 8-bit weights, a scale for each channel, and int32 biases, with BatchNorm folded in.

A channel computes gain * (weight · inputs) + shift, where weight = scale * level. The engine gets the integers
level * multiplier, their scale gain * scale / multiplier, and the shift in steps of that scale times the inputs'.
"""

from dataclasses import dataclass

import numpy as np

from qadmm.formats.affine import affine_scales
from qadmm.weights import QuantizedWeight

SAFE_WEIGHT = 64
"""Without VNNI, x86 adds two products of uint8 and int8 in 16 bits. With weights up to this size, that sum fits."""

_HALF_INT32 = 2.0**30  # the bias and the sum of the products may each take this much of the accumulator
_SMALLEST_SCALE = 1e-30  # well above float32's subnormal numbers


@dataclass(frozen=True)
class Levels:
    """A weight as [channels, inputs] levels, which `unit` times are integers, and a scale for each channel."""

    matrix: np.ndarray
    scales: np.ndarray
    unit: int

    @classmethod
    def of(cls, weight: QuantizedWeight) -> "Levels | str":
        """The levels, or why no integer kernel can take the weight."""
        layout = weight.layout
        if weight.grid.affine is None:
            return "the weights have a codebook"
        if layout.group < layout.inputs or weight.offsets is not None:
            return "the weights have scales for groups of inputs"
        placement = affine_scales(weight).map(lambda part: part.detach().cpu())
        codes = layout.to_matrix(weight.codes).cpu().float()
        matrix = (codes if placement.zero is None else codes - placement.zero).numpy()
        unit = 2 if (matrix % 1).any() else 1
        if unit * matrix.min() < -128 or unit * matrix.max() > 127:
            return "the weights less their zero points need more than 8 bits"
        levels = cls(matrix, placement.scale.expand(layout.channels, 1).double().numpy()[:, 0], unit)
        return levels if unit * levels.largest_sum <= _HALF_INT32 else "a sum of products could overflow 32 bits"

    @property
    def largest_sum(self) -> float:
        """Of the products of one channel's levels with any 8-bit inputs."""
        return 255 * float(np.abs(self.matrix).sum(1, dtype=np.float64).max())

    @property
    def largest_multiplier(self) -> float:
        """Few-bit levels are spread out as far as is safe, since the bias is rounded to the same steps as they are."""
        room = min(SAFE_WEIGHT / max(float(np.abs(self.matrix).max()), 1), _HALF_INT32 / max(self.largest_sum, 1))
        return max(self.unit, float(_power_of_two_below(np.float64(room))))


@dataclass(frozen=True)
class Folded:
    """For each channel: what its levels are multiplied with, the scale of those integers, and its int32 bias."""

    multipliers: np.ndarray
    scales: np.ndarray
    biases: np.ndarray
    largest: float
    """The greatest magnitude among the integers."""


def fold(levels: Levels, gains: np.ndarray, shifts: np.ndarray, input_scale: float) -> Folded:
    """Where a bias would overflow, as under a gain near 0, the channel gets a smaller multiplier and a larger scale.

    A multiplier below 1 rounds the levels. By then the bias takes 2²⁹ steps, so in a channel of up to 16,000 inputs
    that moves no result by more than 1/256 of the bias.
    """
    scales = gains * levels.scales
    smallest = np.maximum(np.abs(shifts) / _HALF_INT32, _SMALLEST_SCALE * max(input_scale, 1)) / input_scale
    multipliers = _power_of_two_below(np.minimum(np.abs(scales) / smallest, levels.largest_multiplier))
    multipliers[multipliers * 128 < 0.5] = 0
    # Most engines want positive scales. Only -128 cannot be negated, and such a channel keeps the sign in its scale.
    multipliers[(scales < 0) & (multipliers * levels.matrix.min(1) > -128)] *= -1
    folded = np.divide(scales, multipliers, out=smallest, where=multipliers != 0).astype(np.float32)
    biases = np.rint(shifts / (folded * np.float32(input_scale)))
    return Folded(multipliers, folded, biases, float((np.abs(multipliers) * np.abs(levels.matrix).max(1)).max()))


def _power_of_two_below(numbers: np.ndarray | np.float64) -> np.ndarray:
    """The greatest power of two that is at most each number, or 0 for 0."""
    fractions, exponents = np.frexp(numbers)
    return np.ldexp(np.sign(fractions), exponents - 1)
