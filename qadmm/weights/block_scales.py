"""The scale formats of the block types.

Training and calibration hold only each group's effective float32 scale and offset. So `nearest` leaves its own
results unchanged, and `pack` recovers from them exactly the numbers that the format stores.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import torch
from torch import Tensor

from qadmm.grids import BlockGrid, Grid, Scales
from qadmm.grids.scales import TINY
from qadmm.weights.scale_formats import ScaleFormat, StoredParts
from qadmm.weights.scale_numbers import (
    FLOAT16_MAX,
    Multiples,
    global_scale_for,
    nearest_float16,
    nearest_four_digits,
    nearest_power_of_two,
    under_global_scale,
)


def scale_format_of(grid: Grid) -> ScaleFormat:
    if not isinstance(grid, BlockGrid):
        return ScaleFormat()
    if grid.scale_type == "two-level":
        return TwoLevel(grid)
    if grid.scale_type == "e4m3":
        return E4M3()
    return PowerOfTwo() if grid.scale_type == "power of two" else Float16(grid)


@dataclass(frozen=True)
class Float16(ScaleFormat):
    """A float16 scale for each group, with a float16 offset if the grid has them."""

    grid: BlockGrid
    rounds_each_group: ClassVar[bool] = True

    def bits(self, grid: Grid) -> float:
        return 16 * (1 + grid.has_offsets)

    @property
    def largest_value(self) -> float:
        return FLOAT16_MAX * (1 if self.grid.has_offsets else max(map(abs, self.grid.bounds)))

    @property
    def relaxed(self) -> ScaleFormat:
        return Unrounded(self.grid)

    def nearest(self, scales: Scales, current: Scales | None = None) -> Scales:
        old_scale, _, old_offset = (None, None, None) if current is None else current.parts
        scale = self._round_scale(scales.scale, old_scale)
        if scales.offset is None:
            return Scales(scale)
        # The offset makes up for the change of the scale, so that the middle of the levels stays in place.
        offset = scales.offset + (scales.scale - scale) * (self.grid.bounds[1] / 2)
        return Scales(scale, offset=self._round_offset(offset, old_offset))

    def fit(self, grid: Grid, groups: Tensor, importance: Tensor | None = None) -> Scales:
        free = grid.fit(groups, importance)
        if free.offset is None or self.grid.scale_type != "two-level":
            return free
        # No offset can be positive there, so such a group's levels are stretched down to 0.
        return Scales(free.scale + free.offset.clamp_min(0) / grid.bounds[1], offset=free.offset.clamp_max(0))

    def _terms(self, values: Tensor, levels: Tensor) -> list[tuple[Tensor, ...]]:
        return super()._terms(values, levels) + ([(levels,), (values,), ()] if self.grid.has_offsets else [])

    def refit(self, sums: Tensor, old: Scales) -> Scales:
        if old.offset is not None:
            return self._refit_with_offset(sums, old.scale, old.offset)
        overlap, energy = sums[0], sums[1]
        # A scale keeps its sign, since the levels were chosen for it.
        keeps_sign = overlap.sign() * old.scale.sign() >= 0 if self.grid.signed_scales else overlap > 0
        scale = torch.where(keeps_sign & (overlap != 0), overlap / energy.clamp_min(TINY), old.scale)
        return Scales(self._round_scale(scale, old.scale, energy))

    def stored(self, grid: Grid, channels: int, groups: int) -> StoredParts:
        return dict.fromkeys(("scales", "offsets")[: 1 + grid.has_offsets], (torch.float16, (channels, groups)))

    def pack(self, scales: Scales) -> dict[str, Tensor]:
        parts = {"scales": scales.scale.half()}
        return parts if scales.offset is None else parts | {"offsets": scales.offset.half()}

    def unpack(self, parts: Mapping[str, Tensor]) -> Scales:
        return Scales(parts["scales"].float(), offset=parts["offsets"].float() if self.grid.has_offsets else None)

    def _refit_with_offset(self, sums: Tensor, old_scale: Tensor, old_offset: Tensor) -> Scales:
        """A regression of the values on the levels. The offset is fitted to the scale as the format rounds it."""
        overlap, energy, levels, values, total = sums.unbind()
        mean_level, mean_value = levels / total.clamp_min(TINY), values / total.clamp_min(TINY)
        variance, covariance = energy - levels * mean_level, overlap - levels * mean_value
        decided = (variance > 1e-5 * energy) & (covariance > 0)
        scale = torch.where(decided, covariance / variance.clamp_min(TINY), old_scale)
        if self.grid.scale_type == "two-level":  # its offsets are at most 0
            scale = torch.where(decided & (mean_value > scale * mean_level), overlap / energy.clamp_min(TINY), scale)
        scale = self._round_scale(scale, old_scale, variance)
        offset = torch.where(total > 0, mean_value - scale * mean_level, old_offset)
        return Scales(scale, offset=self._round_offset(offset, old_offset, total))

    def _round_scale(self, scale: Tensor, current: Tensor | None, importance: Tensor | float = 1.0) -> Tensor:
        return nearest_float16(scale)

    def _round_offset(self, offset: Tensor, current: Tensor | None, importance: Tensor | float = 1.0) -> Tensor:
        return nearest_float16(offset)


@dataclass(frozen=True)
class Unrounded(Float16):
    """A block type's scales as any float32 numbers of the signs that it allows."""

    def _round_scale(self, scale: Tensor, current: Tensor | None, importance: Tensor | float = 1.0) -> Tensor:
        return scale

    def _round_offset(self, offset: Tensor, current: Tensor | None, importance: Tensor | float = 1.0) -> Tensor:
        return offset.clamp_max(0) if self.grid.scale_type == "two-level" else offset


@dataclass(frozen=True)
class TwoLevel(Float16):
    """The K and IQ types: a group's scale is a small integer times a float16 number that its block of 256 shares.

    Offsets are stored likewise, negated, under a float16 number of their own.
    """

    rounds_each_group: ClassVar[bool] = False

    @property
    def multiples(self) -> Multiples:
        grid = self.grid
        return Multiples(
            grid.block_size // grid.group_size, grid.multiplier_bits, grid.signed_scales, 1 + grid.odd_multipliers
        )

    def bits(self, grid: Grid) -> float:
        return (self.multiples.bits + 16 / self.multiples.count) * (1 + grid.has_offsets)

    @property
    def largest_value(self) -> float:
        return super().largest_value * max(map(abs, self.multiples.bounds))

    def originals(self, scales: Scales) -> list[Scales]:
        """Where a group leaves its lowest levels unused, its values fix its offset only up to whole steps."""
        scale, offset = self.multiples.original(scales.scale), None
        if scales.offset is not None:
            steps = torch.tensor([0, 1, -1, 2, -2, 3, -3], device=scale.device)
            offset = -self.multiples.original_among(scale.unsqueeze(2) * steps - scales.offset.unsqueeze(2))
        return [scales, Scales(scale, offset=offset)]

    def fit(self, grid: Grid, groups: Tensor, importance: Tensor | None = None) -> Scales:
        rounded = self.nearest(super().fit(grid, groups, importance))
        scales = self.multiples.neighbours(rounded.scale)
        if rounded.offset is None:
            return grid.best_scales(groups, map(Scales, scales), importance)
        offsets = [-negated for negated in self.multiples.neighbours(-rounded.offset)]
        pairs = (Scales(scale, None, offset) for scale, offset in product(scales, offsets))
        return grid.best_scales(groups, pairs, importance)

    def stored(self, grid: Grid, channels: int, groups: int) -> StoredParts:
        parts: StoredParts = {}
        for kind in ("scale", "offset")[: 1 + grid.has_offsets]:
            parts[f"{kind}_units"] = torch.float16, (channels, groups // self.multiples.count)
            parts[f"{kind}_multipliers"] = torch.uint8, (channels, groups * self.multiples.bits // 8)
        return parts

    def pack(self, scales: Scales) -> dict[str, Tensor]:
        parts = {}
        parts["scale_units"], parts["scale_multipliers"] = self.multiples.pack(scales.scale)
        if scales.offset is not None:
            parts["offset_units"], parts["offset_multipliers"] = self.multiples.pack(-scales.offset)
        return parts

    def unpack(self, parts: Mapping[str, Tensor]) -> Scales:
        scale = self.multiples.unpack(parts["scale_units"], parts["scale_multipliers"])
        if not self.grid.has_offsets:
            return Scales(scale)
        return Scales(scale, offset=-self.multiples.unpack(parts["offset_units"], parts["offset_multipliers"]))

    def _round_scale(self, scale: Tensor, current: Tensor | None, importance: Tensor | float = 1.0) -> Tensor:
        return self.multiples.nearest(scale, current, importance, keep_nonzero=True)

    def _round_offset(self, offset: Tensor, current: Tensor | None, importance: Tensor | float = 1.0) -> Tensor:
        return -self.multiples.nearest(-offset, None if current is None else -current, importance)


@dataclass(frozen=True)
class PowerOfTwo(ScaleFormat):
    """MXFP4's scales, which are stored as the exponent byte of a float32."""

    rounds_each_group: ClassVar[bool] = True

    def bits(self, grid: Grid) -> float:
        return 8

    def nearest(self, scales: Scales, current: Scales | None = None) -> Scales:
        return Scales(nearest_power_of_two(scales.scale))

    def fit(self, grid: Grid, groups: Tensor, importance: Tensor | None = None) -> Scales:
        unclipped = groups.abs().amax(-1, keepdim=True) / grid.bounds[1]
        return grid.best_scales(groups, (self.nearest(Scales(unclipped * ratio)) for ratio in (1, 2, 0.5)), importance)

    def stored(self, grid: Grid, channels: int, groups: int) -> StoredParts:
        return {"exponents": (torch.uint8, (channels, groups))}

    def pack(self, scales: Scales) -> dict[str, Tensor]:
        return {"exponents": (scales.scale.view(torch.int32) >> 23).to(torch.uint8)}

    def unpack(self, parts: Mapping[str, Tensor]) -> Scales:
        return Scales((parts["exponents"].int() << 23).view(torch.float32))


@dataclass(frozen=True)
class E4M3(ScaleFormat):
    """NVFP4's scales: an E4M3 number for each group, over a global scale for the whole weight.

    The global scale is a power of two. So the digits of a group's scale do not depend on it, rows can be solved apart,
    and fused layers can share one afterwards. Only `for_whole_weight` knows the range that it leaves.
    """

    rounds_each_group: ClassVar[bool] = True

    def bits(self, grid: Grid) -> float:
        return 8

    def nearest(self, scales: Scales, current: Scales | None = None) -> Scales:
        return Scales(nearest_four_digits(scales.scale))

    def for_whole_weight(self, scales: Scales) -> Scales:
        return Scales(under_global_scale(scales.scale, global_scale_for(scales.scale)))

    def fit(self, grid: Grid, groups: Tensor, importance: Tensor | None = None) -> Scales:
        """Try every scale that puts a group's peak between about 3.5 and 8, where the highest level is 6."""
        unclipped = groups.abs().amax(-1, keepdim=True) / grid.bounds[1]
        trials = (Scales(nearest_four_digits(unclipped, steps)) for steps in sorted(range(-3, 8), key=abs))
        return grid.best_scales(groups, trials, importance)

    def stored(self, grid: Grid, channels: int, groups: int) -> StoredParts:
        return {"scales": (torch.uint8, (channels, groups)), "global_scale": (torch.float32, (1, 1))}

    def pack(self, scales: Scales) -> dict[str, Tensor]:
        shared = global_scale_for(scales.scale).view(1, 1)
        return {"scales": (scales.scale * shared).to(torch.float8_e4m3fn).view(torch.uint8), "global_scale": shared}

    def unpack(self, parts: Mapping[str, Tensor]) -> Scales:
        return Scales(parts["scales"].view(torch.float8_e4m3fn).float() / parts["global_scale"])
