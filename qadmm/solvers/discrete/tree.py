"""Breadth-first branch and bound of limited width, which improves on a known point or proves it optimal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.grids import Grid, Lattice

_CHILDREN = 8
_MOST_CHILDREN = 256


@dataclass(frozen=True, eq=False)
class Costs:
    """A batch of objectives, up to constants, as sums of terms that are never negative on the grid:

        ½(x - centre)ᵀ·matrix·(x - centre) + Σ push·(x - wall) + (shift/2) Σ (x - low)(high - x)

    `push` holds the multipliers of the grid's bounds, and `wall` is the bound that each pushes from. `shift` is what
    had to be added to the diagonal to make `matrix` positive definite.
    """

    grid: Grid
    matrix: Tensor
    centre: Tensor
    push: Tensor
    shift: float = 0.0

    def __call__(self, x: Tensor) -> Tensor:
        offset = x - self.centre
        return ((offset @ self.matrix) * offset / 2 + self.against_walls(x, self.push) + self.bulge(x)).sum(-1)

    def against_walls(self, x: Tensor, push: Tensor) -> Tensor:
        low, high = self.grid.bounds
        wall = torch.zeros_like(push).masked_fill_(push > 0, low).masked_fill_(push < 0, high)
        return push * (x - wall)

    def bulge(self, x: Tensor) -> Tensor | float:
        low, high = self.grid.bounds
        return self.shift / 2 * (x - low) * (high - x) if self.shift else 0.0


def branch_and_bound(costs: Costs, known: Tensor, order: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Return the best point for each problem, and whether no branch that might hold a better one was dropped.

    Coordinates are fixed from the last of `order` to the first. Of the partial points that are still cheaper than
    `known`, the `width` cheapest go on.
    """
    factor = torch.linalg.cholesky(costs.matrix[order][:, order], upper=True)
    diagonal = factor.diagonal()
    coupling = factor / diagonal.unsqueeze(1)
    limit = costs(known).unsqueeze(1) * (1 - 1e-12)
    table = _levels(costs.grid, known)
    # A node holds its fixed coordinates, and for the others the values that would be best if they came next.
    centre, pushes = costs.centre[:, order], costs.push[:, order]
    nodes, spent = centre.unsqueeze(1), torch.zeros_like(limit)
    complete = torch.ones(len(known), dtype=torch.bool, device=known.device)
    for k in reversed(range(len(order))):
        aim, push, curvature = nodes[..., k, None], pushes[:, k, None, None], diagonal[k] ** 2
        count = min(max(_CHILDREN, width // nodes.shape[1]), _MOST_CHILDREN)
        children = _around(costs.grid, table, aim - push / curvature, count)
        convex = spent.unsqueeze(2) + curvature / 2 * (children - aim) ** 2 + costs.against_walls(children, push)
        complete &= ~_cut_short(costs.grid, children, convex < limit.unsqueeze(2))
        total = (convex + costs.bulge(children)).flatten(1)
        alive = (total < limit).sum(1)
        complete &= alive <= width
        if not (most := int(alive.max())):
            return known, complete
        spent, chosen = total.topk(min(most, width), largest=False, sorted=False)
        nodes = nodes.gather(1, (chosen // children.shape[2]).unsqueeze(2).expand(-1, -1, len(order)))
        nodes[..., k] = children.flatten(1).gather(1, chosen)
        nodes[..., :k] -= (nodes[..., k] - centre[:, k, None]).unsqueeze(2) * coupling[:k, k]
    least, best = spent.min(1, keepdim=True)
    found = nodes.take_along_dim(best.unsqueeze(2), 1)[:, 0, order.argsort()]
    return found.where(least < limit, known), complete


def _levels(grid: Grid, like: Tensor) -> Tensor | None:
    """A grid's levels in ascending order. A lattice's may be too many to list."""
    if isinstance(grid, Lattice):
        return None
    codes = torch.arange(-128, 2**15, device=like.device)
    return grid.decode(codes[grid.holds(codes)], like.dtype)


def _around(grid: Grid, table: Tensor | None, aim: Tensor, count: int) -> Tensor:
    """Up to `count` consecutive levels, along the last axis, that enclose each aim or lie as near to it as they can."""
    if table is not None:
        count = min(count, len(table))
        first = (torch.searchsorted(table, aim.contiguous()) - count // 2).clamp(0, len(table) - count)
        return table[first + torch.arange(count, device=aim.device)]
    assert isinstance(grid, Lattice)
    low, high = grid.code_bounds
    count = int(min(count, high - low + 1))
    first = ((aim / grid.step).ceil() - count // 2).clamp(low, high - count + 1)
    return (first + torch.arange(count, device=aim.device)) * grid.step


def _cut_short(grid: Grid, children: Tensor, promising: Tensor) -> Tensor:
    """Tell for each problem whether some node's outermost child is promising while the grid goes on beyond it."""
    low, high = grid.bounds
    return ((promising[..., 0] & (children[..., 0] > low)) | (promising[..., -1] & (children[..., -1] < high))).any(1)
