"""The kinds of number in which block types store scales, and exact rounding to them.

All of it is float32 arithmetic without a host sync. A cast to float16 and back would not do: torch.compile removes it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.grids.floats import E4M3_MAX, leading_power_of_two

FLOAT16_MAX = 65504.0
_BLOCKS_AT_A_TIME = 256
_EXPONENT_MASK = 0x7F800000


def nearest_float16(values: Tensor) -> Tensor:
    """The nearest finite float16 numbers, as float32."""
    values = values.float().clamp(-FLOAT16_MAX, FLOAT16_MAX)
    step = _float16_step(values)
    return (values / step).round_().mul_(step)


def nearest_power_of_two(values: Tensor) -> Tensor:
    """The nearest powers of two that stay normal float32 numbers when they are multiplied by MXFP4's levels."""
    bits = values.float().clamp(2.0**-125, 2.0**125).view(torch.int32)
    return ((bits + (1 << 22)) & _EXPONENT_MASK).view(torch.float32)


def nearest_four_digits(values: Tensor, steps: int = 0) -> Tensor:
    """The nearest numbers of E4M3's four binary digits, with any exponent, or those that many `steps` above them."""
    bits = values.float().clamp(2.0**-100, 2.0**100).view(torch.int32)
    return ((bits + (1 << 19) + (steps << 20)) & -(1 << 20)).view(torch.float32) * (values != 0)


def global_scale_for(scales: Tensor) -> Tensor:
    """The largest power of two by which NVFP4's scales can be multiplied within E4M3's range."""
    peak = scales.amax().clamp_min(2.0**-100)
    return leading_power_of_two(torch.full_like(peak, E4M3_MAX) / peak)  # a true division, not one by a reciprocal


def under_global_scale(scales: Tensor, shared: Tensor | float) -> Tensor:
    """Round scales of four digits to multiples of the least E4M3 number over `shared`."""
    return (scales * (shared * 2**9)).round_() / (shared * 2**9)


def _float16_step(values: Tensor) -> Tensor:
    """The distance from each magnitude to the next larger float16 number."""
    return leading_power_of_two(values).clamp_min(2.0**-14) * 2.0**-10


@dataclass(frozen=True)
class Multiples:
    """Blocks of `count` consecutive numbers, each an integer of `bits` bits times the block's float16 unit.

    The unit is the smallest with which the multipliers reach the block's largest magnitude, so the numbers alone
    determine it. A signed unit has the sign that gives that magnitude a negative multiplier, as those reach further.
    """

    count: int
    bits: int
    signed: bool
    stride: int = 1
    """2 if the multipliers are the odd numbers."""

    @property
    def bounds(self) -> tuple[int, int]:
        """The lowest and the highest multiplier."""
        low = -(2 ** (self.bits - 1)) if self.signed else self.stride - 1
        return low, low + self.stride * (2**self.bits - 1)

    def split(self, values: Tensor, keep_nonzero: bool = False) -> tuple[Tensor, Tensor]:
        """[blocks, 1] units and [blocks, count] multipliers, in float32, whose products are near the values.

        With `keep_nonzero`, only 0 gets the multiplier 0.
        """
        low, high = self.bounds
        reach = max(-low, high)
        blocks = values.float().reshape(-1, self.count)
        blocks = blocks if self.signed else blocks.clamp_min(0)
        peak = blocks.abs().amax(1, keepdim=True)
        unit = nearest_float16(peak / reach)
        unit = torch.where(unit * reach < peak, unit + _float16_step(unit), unit).clamp_max(FLOAT16_MAX)
        sizes = self._round(blocks.abs() / unit.clamp_min(2.0**-24))
        # The peak is rounded up. Were it to shrink, a smaller unit might reach it, and splitting again would differ.
        sizes = sizes + self.stride * ((blocks.abs() == peak) & (sizes * unit < peak))
        multipliers = (sizes.clamp_min(1) if keep_nonzero else sizes) * blocks.sign()
        if self.signed:
            direction = torch.where(blocks.amin(1, keepdim=True) == -peak, 1.0, -1.0)
            unit, multipliers = unit * direction, multipliers * direction
        return unit, multipliers.clamp(low, high)

    def nearest(
        self, values: Tensor, current: Tensor | None, importance: Tensor | float, keep_nonzero: bool = False
    ) -> Tensor:
        """Round the values. A block keeps the unit of the `current` ones, unless a new unit lowers its squared error.

        Otherwise each small move of a block's largest value would shift all the others.
        """
        unit, multipliers = self.split(values, keep_nonzero)
        fresh = (unit * multipliers).view(values.shape)
        if current is None:
            return fresh
        kept = self._under_unit_of(current, values, keep_nonzero)
        gain = (
            ((kept - values).square() - (fresh - values).square()).mul(importance).reshape(-1, self.count).sum(1, True)
        )
        return torch.where(gain > 0, fresh.view(-1, self.count), kept.view(-1, self.count)).view(values.shape)

    def _round(self, sizes: Tensor) -> Tensor:
        return sizes.round() if self.stride == 1 else (sizes / 2).floor() * 2 + 1

    def _under_unit_of(self, current: Tensor, values: Tensor, keep_nonzero: bool) -> Tensor:
        """Round the values to the units of `current`. One largest value in each block stays, to determine the unit."""
        unit, old = self.split(current)
        ratios = values.float().reshape(-1, self.count) / unit.abs().clamp_min(2.0**-24) * unit.sign()
        sizes = self._round(ratios.abs())
        new = ((sizes.clamp_min(1) if keep_nonzero else sizes) * ratios.sign()).clamp(*self.bounds)
        peak = old.abs().argmax(1, keepdim=True)
        return (unit * new.scatter(1, peak, old.gather(1, peak))).view(values.shape)

    def original(self, values: Tensor) -> Tensor:
        """Round values that are multiples up to small errors. `split` would take a larger unit for the least excess."""
        reach, blocks = max(map(abs, self.bounds)), values.reshape(-1, self.count)
        largest = nearest_float16(blocks.abs().amax(1, keepdim=True) / reach) * reach
        return self.nearest(blocks.clamp(-largest, largest), None, 1.0).view(values.shape)

    def original_among(self, choices: Tensor) -> Tensor:
        """`original` where each value is one of several along the last axis. Each is tried as its block's largest."""
        found = []
        for blocks in choices.reshape(-1, self.count, choices.shape[-1]).split(_BLOCKS_AT_A_TIME):
            units = nearest_float16(blocks.flatten(1) / self.bounds[1]).clamp_min_(2.0**-24)[:, :, None, None]
            rounded = (blocks.unsqueeze(1) / units).round_().clamp_(*self.bounds).mul_(units)
            errors, chosen = (rounded - blocks.unsqueeze(1)).abs_().min(3, keepdim=True)
            best = errors.sum(2, keepdim=True).argmin(1, keepdim=True)
            found.append(rounded.gather(3, chosen).take_along_dim(best, 1).flatten())
        return torch.cat(found).view(choices.shape[:-1])

    def neighbours(self, values: Tensor) -> list[Tensor]:
        """The values, then those a step below and above. A block's largest stays, since it determines the unit."""
        unit, multipliers = self.split(values)
        movable = multipliers.abs() < multipliers.abs().amax(1, keepdim=True)
        moved = (multipliers.add(movable, alpha=step * self.stride).clamp_(*self.bounds) for step in (0, -1, 1))
        return [(unit * multiplier).view(values.shape) for multiplier in moved]

    def digits(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`split` as it is stored: float16 units, and uint8 multipliers that count from the lowest one."""
        unit, multipliers = self.split(values)
        return unit.half(), ((multipliers - self.bounds[0]) / self.stride).to(torch.uint8)

    def pack(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For each row of values, its units, and its `digits` as a stream of bits, the lowest first."""
        units, digits = self.digits(values)
        return units.view(len(values), -1), _regroup_bits(digits.view(len(values), -1), self.bits, 8)

    def unpack(self, units: Tensor, stream: Tensor) -> Tensor:
        """The inverse of `pack`."""
        multipliers = _regroup_bits(stream, 8, self.bits).float() * self.stride + self.bounds[0]
        return (multipliers.unflatten(1, (-1, self.count)) * units.float().unsqueeze(2)).flatten(1)


def _regroup_bits(digits: Tensor, width: int, new_width: int) -> Tensor:
    """Cut each row's stream of `width`-bit digits into digits of `new_width` bits."""
    shifts = torch.arange(8, dtype=torch.uint8, device=digits.device)
    bits = (digits.unsqueeze(2) >> shifts[:width]) & 1
    return (bits.reshape(len(digits), -1, new_width) << shifts[:new_width]).sum(2, dtype=torch.uint8)
