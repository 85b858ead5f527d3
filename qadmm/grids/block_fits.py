"""Scale searches for the short groups of block grids.

With a few dozen values to a scale, the error has many local minima. Each search rounds the values under many trial
scales, and scores each rounding by the error that is left under the least-squares scale for its levels.
"""

from itertools import product

import torch
from torch import Tensor

from qadmm.grids.base import Grid
from qadmm.grids.scales import TINY, Scales

_TRIALS = 13
_OVERHANGS = (0.0, -0.4, -0.2, 0.25, 0.5)  # how far, in steps, a group's extreme value lies beyond the last level
_REFINEMENTS = 2
_VECTOR_REACHES = 0.8, 1.0, 1.25  # where a group's peak is put, over the highest level


def fit_mirrored(grid: Grid, rows: Tensor, importance: Tensor | None) -> Scales:
    """Scales of either sign for [..., inputs] values, as [..., 1]."""
    values = _inputs_first(rows)
    least, most = values.amin(0), values.amax(0)
    peak = torch.where(most > -least, most, least)
    unit = values * Scales(peak).inverse()
    trials = _Trials(grid, unit, importance, with_offset=False)
    for reach in _reaches(grid):
        trials.attempt(reach)
    for _ in range(_REFINEMENTS):
        trials.attempt(Scales(trials.scale).inverse())
    scale = trials.scale * peak
    return Scales((scale if grid.signed_scales else scale.abs()).unsqueeze(-1))


def fit_with_offset(grid: Grid, rows: Tensor, importance: Tensor | None) -> Scales:
    """Scales and offsets for [..., inputs] values, as [..., 1]. The levels start at 0."""
    values, top = _inputs_first(rows), grid.bounds[1]
    least = values.amin(0)
    width = values.amax(0) - least
    trials = _Trials(grid, (values - least).mul_(Scales(width).inverse()), importance, with_offset=True)
    for below, above in product(_OVERHANGS, repeat=2):
        trials.attempt(top + below + above, -below)
    for _ in range(_REFINEMENTS):
        reach = Scales(trials.scale).inverse()
        trials.attempt(reach, trials.mean_level - trials.mean * reach)
    offset = least + (trials.mean - trials.scale * trials.mean_level) * width
    return Scales((trials.scale * width).unsqueeze(-1), offset=offset.unsqueeze(-1))


def fit_vectors(grid: Grid, rows: Tensor, importance: Tensor | None) -> Scales:
    """Positive scales for [..., inputs] values, as [..., 1]. Each trial searches a codebook, so there are few."""
    peak = rows.abs().amax(-1, keepdim=True)
    unit = rows * Scales(peak).inverse()
    weighted = unit if importance is None else unit * importance
    best, most = torch.zeros_like(peak), torch.zeros_like(peak)
    for reach in _VECTOR_REACHES:
        levels = grid.project_weighted_(unit * (reach * grid.bounds[1]), importance)
        overlap = (levels * weighted).sum(-1, keepdim=True).clamp_min_(0)
        energy = levels.square_() if importance is None else levels.square_().mul_(importance)
        scale = overlap / energy.sum(-1, keepdim=True).clamp_min_(TINY)
        best, most = scale.where(overlap * scale > most, best), most.maximum(overlap * scale)
    return Scales(best * peak)


class _Trials:
    """Keeps for each group of [inputs, ...] values the best regression on their levels, among several roundings."""

    def __init__(self, grid: Grid, values: Tensor, importance: Tensor | None, with_offset: bool) -> None:
        self._grid, self._values, self._with_offset = grid, values, with_offset
        self._levels, self._spare = torch.empty_like(values), torch.empty_like(values)
        weights = values.new_ones((len(values), *[1] * (values.dim() - 1)))
        weights = weights if importance is None else _inputs_first(importance)
        self._weights = weights / weights.sum(0).clamp_min(TINY)
        self.scale, self.mean_level = torch.zeros_like(values[0]), torch.zeros_like(values[0])
        self.mean = self._sum(values, self._weights) if with_offset else torch.zeros_like(self.scale)
        self._weighted, self._most = (values - self.mean).mul_(self._weights), torch.full_like(self.scale, -1)

    def attempt(self, reach: Tensor | float, shift: Tensor | float | None = None) -> None:
        """Round reach * values + shift."""
        levels = torch.mul(self._values, reach, out=self._levels)
        self._grid.project_(levels if shift is None else levels.add_(shift))
        mean_level = self._sum(levels, self._weights) if self._with_offset else None
        levels = levels if mean_level is None else levels.sub_(mean_level)
        overlap = self._sum(levels, self._weighted)
        overlap = overlap.clamp_min_(0) if self._with_offset else overlap
        scale = overlap / self._sum(levels.square_(), self._weights).clamp_min_(TINY)
        explained = overlap.mul_(scale)
        better = torch.gt(explained, self._most, out=torch.empty_like(scale))  # lerp is faster than where on a CPU
        self._most = self._most.maximum(explained)
        self.scale.lerp_(scale, better)
        if mean_level is not None:
            self.mean_level.lerp_(mean_level, better)

    def _sum(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.mul(a, b, out=self._spare).sum(0)


def _reaches(grid: Grid) -> list[float]:
    """Where the value of largest magnitude is put among the levels, in each trial. The fewer levels, the wider."""
    low, high = grid.bounds
    assert grid.code_range is not None
    spread = 2.6 / (grid.code_range[1] - grid.code_range[0] + 1)
    ratios = [(1 + spread) ** (2 * trial / (_TRIALS - 1) - 1) for trial in range(_TRIALS)]
    longer, shorter = (low, high) if -low > high else (high, low)
    if not grid.signed_scales:
        return [longer * ratio for ratio in ratios]
    return [end * ratio for end in (longer, shorter if abs(shorter) > 1 else -longer) for ratio in ratios]


def _inputs_first(rows: Tensor) -> Tensor:
    """Sums over the first axis are vectorized on a CPU, while those over a short last axis are slow."""
    return rows.movedim(-1, 0).contiguous()
