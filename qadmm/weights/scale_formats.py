"""How scales are stored, which decides the values that they may take."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.grids import Grid, Scales
from qadmm.grids.base import least_squares_scale

SumGroups = Callable[[Tensor], Tensor]
"""Sums the entries that share a scale, to a tensor of the scales' shape."""


@dataclass(frozen=True)
class ScaleFormat:
    """Non-negative float32 scales, with an int8 zero point each if the grid has them. Other formats derive from this.

    Scales are [channels, groups] here, for any subset of a weight's channels.
    """

    def bits(self, grid: Grid) -> float:
        """The stored bits for each group."""
        return 32 + 8 * grid.has_zero_points

    def nearest(self, scales: Scales) -> Scales:
        """The scales that this format can hold and that are nearest to the given ones."""
        return scales

    def fit(self, grid: Grid, groups: Tensor) -> Scales:
        """The best scales for [channels, groups, inputs] values. Each part is [channels, groups, 1]."""
        return grid.fit(groups)

    def sums(self, values: Tensor, levels: Tensor, sum_groups: SumGroups, importance: Tensor | None = None) -> Tensor:
        """What `refit` needs to know, as [terms, channels, groups]. Sums over parts of a group may be added up.

        `levels` have their zero points subtracted. `importance` weighs each entry's squared error.
        """
        weighted = levels if importance is None else levels * importance
        return torch.stack([sum_groups(weighted * values), sum_groups(weighted * levels)])

    def refit(self, sums: Tensor, old: Scales) -> Scales:
        """The scales that bring fixed levels nearest to the values. Where the sums decide nothing, `old` stays."""
        return Scales(least_squares_scale(sums[0], sums[1], old.scale), old.zero)
