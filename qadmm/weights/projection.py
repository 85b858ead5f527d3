"""The projection onto a scheme that a solver repeats: codes and scales together, under an importance."""

import torch
from torch import Tensor

from qadmm.grids import Scales
from qadmm.weights.scheme import Scheme


class Projector:
    """Holds the levels and scales of some rows. It reuses its memory, since on a CPU new memory costs the most.

    `importance` weighs each entry's squared error, and broadcasts against the [channels, inputs] `like`. While
    `is_relaxed`, the scales are not rounded to the numbers that their format can store.
    """

    def __init__(self, scheme: Scheme, scales: Scales, importance: Tensor, like: Tensor, is_relaxed: bool) -> None:
        self.scheme, self.scales, self.is_relaxed = scheme, scales, is_relaxed
        self.levels, self._spare, self._importance = like.new_empty(like.shape), like.new_empty(like.shape), importance

    def round(self, values: Tensor) -> None:
        """Take the levels that are nearest to the values."""
        for scales, (given, levels) in self.scheme.layout.by_group(self.scales, values, self.levels):
            scales.to_levels(given, out=levels)
        self.scheme.grid.project_weighted_(self.levels, self._importance)

    def refit(self, values: Tensor) -> None:
        """Take the scales that bring the present levels nearest to the values."""
        scheme = self.scheme
        scale_format = scheme.scale_format.relaxed if self.is_relaxed else scheme.scale_format
        sums = scale_format.sums(values, self.centred(), scheme.layout.sum_groups, self._importance, self._spare)
        self.scales = scale_format.refit(sums, self.scales)

    def fix_format(self) -> None:
        """From now on, keep to scales that the format can store."""
        if self.is_relaxed:
            self.scales, self.is_relaxed = self.scheme.scale_format.nearest(self.scales), False

    def centred(self) -> Tensor:
        """The levels minus their zero points."""
        if self.scales.zero is None:
            return self.levels
        centred = torch.empty_like(self.levels)
        for scales, (levels, out) in self.scheme.layout.by_group(self.scales, self.levels, centred):
            torch.sub(levels, scales.zero, out=out)  # type: ignore[arg-type]
        return centred

    def values(self, out: Tensor) -> Tensor:
        for scales, (levels, values) in self.scheme.layout.by_group(self.scales, self.levels, out):
            scales.to_values(levels, out=values)
        return out
