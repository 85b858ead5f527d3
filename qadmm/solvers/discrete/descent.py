"""Greedy coordinate descent on a grid."""

import torch
from torch import Tensor

from qadmm.grids import Grid

_SELECTIONS = 3
_STILL_MOVING = 0.75  # the share of the rows below which it pays to drop the finished ones


def descend(matrix: Tensor, grid: Grid, levels: Tensor, steps: Tensor, gradient: Tensor, moves: int) -> Tensor:
    """Change in each row the one level that lowers f most, until none does or `moves` are made. Return the levels.

    `levels` is [groups, rows, d], and `matrix` is the Hessian of f, or one for each group. Raising a level by 1 moves x
    by the matching entry of `steps`. `gradient` is that of f at the levels.
    """
    groups, rows, size = levels.shape
    matrix = matrix.expand(groups, size, size)
    curvature = matrix.diagonal(dim1=1, dim2=2).unsqueeze(1) * steps.square()
    concave = bool((matrix.diagonal(dim1=1, dim2=2) <= 0).any())
    result = levels.reshape(-1, size).clone()
    where = torch.arange(len(result), device=result.device)
    reach = curvature.clamp_min(torch.finfo(levels.dtype).tiny).reciprocal_()
    parts = levels.clone(), gradient * steps, curvature, reach, steps
    state = [part.expand_as(levels).reshape(-1, size) for part in parts]
    for _ in range(moves):
        current, slope, curvature, reach, steps = state
        best = _best_levels(grid, current, slope, curvature, reach, concave)
        change = best - current
        gain, column = torch.addcmul(slope, curvature, change, value=0.5).mul_(change).min(1, keepdim=True)
        moving = (gain < 0).nonzero()[:, 0]
        if not len(moving):
            break
        level = best.gather(1, column).where(gain < 0, old := current.gather(1, column))
        current.scatter_(1, column, level)
        result[where, column[:, 0]] = level[:, 0]
        pulls = matrix[where // rows, column[:, 0]].mul_((level - old) * steps.gather(1, column))
        slope.addcmul_(pulls, steps)
        if len(moving) < _STILL_MOVING * len(where):
            where, state = where[moving], [part.index_select(0, moving) for part in state]
    return result.view_as(levels)


def descend_coupled(
    rows: Tensor, columns: Tensor, grid: Grid, levels: Tensor, steps: Tensor, gradient: Tensor, moves: int
) -> None:
    """`descend` for f = ½tr(EᵀGEH), with G = `rows` and H = `columns`. It updates `levels` and `gradient` in place.

    All are matrices. In each round every row proposes its best move, and those that still pay beside the better ones
    are made together. The product with G runs in G's dtype.
    """
    coupling = rows.to(levels.dtype)
    curvature = coupling.diagonal().unsqueeze(1) * columns.diagonal() * steps.square()
    reach = curvature.clamp_min(torch.finfo(levels.dtype).tiny).reciprocal_()
    slope, best, changes = (torch.empty_like(levels) for _ in range(3))
    for _ in range(moves):
        torch.mul(gradient, steps, out=slope)
        grid.project_(torch.addcmul(levels, slope, reach, value=-1, out=best))
        torch.sub(best, levels, out=changes)
        gain, column = slope.addcmul_(curvature, changes, value=0.5).mul_(changes).min(1, keepdim=True)
        change = changes.gather(1, column) * steps.gather(1, column)
        pulls = torch.index_select(columns, 0, column[:, 0], out=slope).mul_(change)
        is_made = _compatible(gain, pulls.gather(1, column.T.expand(len(column), -1)).mul_(coupling).mul_(change.T))
        levels.scatter_(1, column, best.gather(1, column).where(is_made, levels.gather(1, column)))
        if levels.is_cpu:  # only there does it pay to wait for the number of moves
            if not len(made := is_made.nonzero()[:, 0]):
                break
            gradient += rows[made].T @ pulls[made].to(rows.dtype)
        else:
            gradient += rows @ pulls.mul_(is_made).to(rows.dtype)


def _compatible(gain: Tensor, interactions: Tensor) -> Tensor:
    """Moves that together lower f, if each alone changes it by `gain` and each pair by its interaction as well."""
    order = gain[:, 0].argsort(stable=True).argsort()
    with_better = interactions.mul_(order.unsqueeze(1) > order)
    is_made = gain < 0
    for _ in range(_SELECTIONS):
        is_made &= gain + with_better @ is_made.to(gain.dtype) < 0
    total = ((gain + with_better @ is_made.to(gain.dtype)) * is_made).sum()
    return is_made & (total < 0)


def _best_levels(grid: Grid, levels: Tensor, slope: Tensor, curvature: Tensor, reach: Tensor, concave: bool) -> Tensor:
    """For each coordinate alone, the level that minimises f. Where f is not convex, that is an end of the grid."""
    best = torch.addcmul(levels, slope, reach, value=-1)
    if concave:
        low, high = grid.bounds
        rising = slope + curvature * ((low + high) / 2 - levels) > 0
        best = best.where(curvature > 0, torch.full_like(best, high).masked_fill_(rising, low))
    return grid.project_(best)
