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


def fit_mirrored(grid: Grid, rows: Tensor) -> Scales:
    """Scales of either sign for [..., inputs] values, as [..., 1]."""
    values = _inputs_first(rows)
    least, most = values.amin(0), values.amax(0)
    peak = torch.where(most > -least, most, least)
    unit = values * Scales(peak).inverse()
    best, explained = torch.zeros_like(peak), torch.zeros_like(peak)

    def attempt(reach: Tensor | float) -> None:
        nonlocal best, explained
        levels = grid.project_(unit * reach)
        overlap = (levels * unit).sum(0)
        scale = overlap / levels.square_().sum(0).clamp_min_(TINY)
        gain = overlap.mul_(scale)
        best, explained = scale.where(gain > explained, best), gain.maximum(explained)

    for reach in _reaches(grid):
        attempt(reach)
    for _ in range(_REFINEMENTS):
        attempt(Scales(best).inverse())
    scale = best * peak
    return Scales((scale if grid.signed_scales else scale.abs()).unsqueeze(-1))


def fit_with_offset(grid: Grid, rows: Tensor) -> Scales:
    """Scales and offsets for [..., inputs] values, as [..., 1]. The levels start at 0."""
    values, top = _inputs_first(rows), grid.bounds[1]
    least, mean = values.amin(0), values.mean(0)
    width = values.amax(0) - least
    unit = (values - least).mul_(Scales(width).inverse())
    unit_mean = unit.mean(0)
    best, best_level, error = torch.zeros_like(mean), torch.zeros_like(mean), torch.full_like(mean, torch.inf)
    centred = unit - unit_mean

    def attempt(levels: Tensor) -> None:
        nonlocal best, best_level, error
        level = grid.project_(levels).mean(0)
        levels.sub_(level)
        scale = (levels * centred).sum(0) / levels.square().sum(0).clamp_min_(TINY)
        left = levels.mul_(scale).sub_(centred).square_().sum(0)
        better = left < error
        best, best_level, error = scale.where(better, best), level.where(better, best_level), left.minimum(error)

    for below, above in product(_OVERHANGS, repeat=2):
        attempt((unit * (top + below + above)).sub_(below))
    for _ in range(_REFINEMENTS):
        attempt((centred * Scales(best).inverse()).add_(best_level))
    scale = best * width
    return Scales(scale.unsqueeze(-1), offset=(mean - scale * best_level).unsqueeze(-1))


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
