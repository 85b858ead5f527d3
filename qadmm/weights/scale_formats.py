"""How scales are stored, which decides the values that they may take."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from qadmm.grids import Grid, Scales
from qadmm.grids.base import least_squares_scale

SumGroups = Callable[[Tensor], Tensor]
"""Sums the entries that share a scale, to a tensor of the scales' shape."""
StoredParts = dict[str, tuple[torch.dtype, tuple[int, int]]]
"""The dtype and shape of each tensor in which a file keeps a weight's scales."""


@dataclass(frozen=True)
class ScaleFormat:
    """Float32 scales, with an int8 zero point each if the grid has them. Other formats derive from this.

    Scales are [channels, groups] here, for any subset of a weight's channels.
    """

    rounds_each_group: ClassVar[bool] = False
    """Whether `nearest` changes scales, and each with no regard to the others."""

    def bits(self, grid: Grid) -> float:
        """The stored bits for each group."""
        return 32 + 8 * grid.has_zero_points

    @property
    def largest_value(self) -> float:
        """The magnitude beyond which the range of the stored numbers would clip a weight."""
        return math.inf

    @property
    def relaxed(self) -> "ScaleFormat":
        """This format without its rounding, where that is fine enough for a solver to leave until late."""
        return self

    def nearest(self, scales: Scales, current: Scales | None = None) -> Scales:
        """The scales that this format can hold and that are nearest to the given ones.

        Give the `current` scales if these are a step away from them. Where groups share a unit, it then stays put.
        """
        return scales

    def for_whole_weight(self, scales: Scales) -> Scales:
        """The last rounding of a weight's scales, for a format in which all its rows share a number."""
        return scales

    def originals(self, scales: Scales) -> list[Scales]:
        """Guesses at the stored scales from which these differ only by small errors."""
        return [scales]

    def fit(self, grid: Grid, groups: Tensor, importance: Tensor | None = None) -> Scales:
        """The best scales for [channels, groups, inputs] values. Each part is [channels, groups, 1]."""
        return grid.fit(groups, importance)

    def sums(
        self,
        values: Tensor,
        levels: Tensor,
        sum_groups: SumGroups,
        importance: Tensor | None = None,
        spare: Tensor | None = None,
    ) -> Tensor:
        """What `refit` needs to know, as [terms, channels, groups]. Sums over parts of a group may be added up.

        `levels` have their zero points subtracted. `importance` weighs each entry's squared error. `spare` is memory
        of the values' shape to overwrite.
        """

        def total(factors: Sequence[Tensor]) -> Tensor:
            factors = factors if importance is None else (*factors, importance)
            product = factors[0] if factors else values.new_ones(())
            for factor in factors[1:]:
                product = torch.mul(product, factor, out=spare)
            return sum_groups(product.expand_as(values))

        return torch.stack([total(factors) for factors in self._terms(values, levels)])

    def _terms(self, values: Tensor, levels: Tensor) -> list[tuple[Tensor, ...]]:
        """The factors in each of the `sums`."""
        return [(levels, values), (levels, levels)]

    def refit(self, sums: Tensor, old: Scales) -> Scales:
        """The format's scales that bring fixed levels nearest to the values, or `old` where the sums decide nothing."""
        return self.nearest(Scales(least_squares_scale(sums[0], sums[1], old.scale), old.zero))

    def stored(self, grid: Grid, channels: int, groups: int) -> StoredParts:
        """What `pack` returns for scales of this shape."""
        parts: StoredParts = {"scales": (torch.float32, (channels, groups))}
        return parts | {"zero_points": (torch.int8, (channels, groups))} if grid.has_zero_points else parts

    def pack(self, scales: Scales) -> dict[str, Tensor]:
        """The tensors that a file stores."""
        parts = {"scales": scales.scale}
        return parts if scales.zero is None else parts | {"zero_points": scales.zero.to(torch.int8)}

    def unpack(self, parts: Mapping[str, Tensor]) -> Scales:
        """The inverse of `pack`."""
        return Scales(parts["scales"], parts["zero_points"].float() if "zero_points" in parts else None)
