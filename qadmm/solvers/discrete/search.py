"""The default method: annealed ADMM-R from many starts, coordinate descent, then branch and bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qadmm.admm.updates import random_mask
from qadmm.grids import Lattice
from qadmm.solvers.discrete.annealing import Annealer
from qadmm.solvers.discrete.descent import descend
from qadmm.solvers.discrete.problem import Problem
from qadmm.solvers.discrete.quadratic import Decomposed, unit_diagonal
from qadmm.solvers.discrete.reduction import reduced_basis
from qadmm.solvers.discrete.splitting import Splitting
from qadmm.solvers.discrete.tree import Costs, branch_and_bound

_PROBABILITY = 0.7


@dataclass(frozen=True)
class Effort:
    """How hard to search. A `width` of 0 leaves out branch and bound."""

    starts: int
    iterations: int
    width: int
    generator: torch.Generator

    @classmethod
    def suited_to(cls, problem: Problem, generator: torch.Generator) -> "Effort":
        """Large problems and large batches get fewer starts and a narrower tree, which bounds time and memory."""
        problems, _, size = problem.b.shape
        starts = min(max(2**24 // (problems * size * max(size, 64)), 1), 128)
        return cls(starts, 200, min(max(2**28 // (problems * size * max(size, 32)), 1), 2**14), generator)


def search(problem: Problem, effort: Effort, given: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return for each problem a point no worse than rounding or any `given` one, and whether it is proved best."""
    grid = problem.grid
    # Where b is small, zero is often the optimum, and lies in a direction that the later steps rank as unlikely.
    known = grid.project(
        torch.cat([problem.centre, torch.zeros_like(problem.b), *([] if given is None else [given])], 1)
    )
    if not problem.bounded_grid and not problem.definite:
        # The infimum may be approached only far away. A faint ridge picks a point of moderate size.
        ridge = 1e-7 * problem.lipschitz - 2 * min(problem.lowest, 0)
        x, optimal = search(replace(problem, f=problem.f.shifted(ridge)), effort, known)
        return _best(problem.f, torch.cat([known, x], 1)), torch.zeros_like(optimal)
    low, high = grid.bounds
    inside = ((low <= problem.centre) & (problem.centre <= high)).all(2).any()
    if not (isinstance(grid, Lattice) and problem.definite and inside):
        return _search(problem, effort, known)
    free, proved = _search_reduced(problem, Lattice(grid.step), effort, known)
    known = torch.cat([known, grid.project(free)], 1)
    proved &= (known[:, -1:] == free).all(2)[:, 0]
    if proved.all() or (low, high) == (-math.inf, math.inf):
        return _best(problem.f, known), proved
    x, optimal = _search(problem, effort, known)
    return x, optimal | proved


def _search_reduced(problem: Problem, lattice: Lattice, effort: Effort, known: Tensor) -> tuple[Tensor, Tensor]:
    """An unbounded lattice is the same set in any unimodular basis, so search in a nearly orthogonal one."""
    basis = reduced_basis(problem.f.matrix)
    anchor = _best(problem.f, known)
    slope, matrix = problem.f.gradient(anchor) @ basis.T, basis @ problem.f.matrix @ basis.T
    reduced = Problem(Decomposed.of(matrix, slope), lattice)
    known = torch.cat([torch.zeros_like(anchor), lattice.project(reduced.centre)], 1)
    x, optimal = _search(reduced, effort, known, order=torch.arange(len(basis), device=basis.device))
    return lattice.project_(anchor + x @ basis), optimal


def _search(problem: Problem, effort: Effort, known: Tensor, order: Tensor | None = None) -> tuple[Tensor, Tensor]:
    f, grid = problem.f, problem.grid
    costs = _costs(problem)

    def polished(points: Tensor) -> Tensor:
        moves = 4 * points.shape[-1]
        return _best(f, descend(f.matrix, grid, points, points.new_ones(()), f.gradient(points), moves))

    x = polished(torch.cat([known, _annealed(problem, costs, effort)], 1))
    if not effort.width:
        return x, torch.zeros(len(x), dtype=torch.bool, device=x.device)
    if order is None:  # the coordinates that the objective pins down best come first
        order = torch.linalg.inv(costs.matrix).diagonal().argsort(descending=True)
    found, optimal = branch_and_bound(costs, x[:, 0], order, effort.width)
    return polished(torch.cat([x, found.unsqueeze(1)], 1)), optimal


def _best(f: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    return points.take_along_dim(f(points).argmin(1)[:, None, None], 1)


def _costs(problem: Problem) -> Costs:
    """Make the objective strictly convex if it is not, and find the bounds' multipliers in its continuous problem."""
    low, high = problem.grid.bounds
    shift, slope = 0.0, problem.b
    if problem.bounded_grid and problem.lowest < 1e-6 * problem.lipschitz:
        shift = 1e-3 * float(problem.f.values.abs().mean()) + 1e-6 * problem.lipschitz - 1.02 * min(problem.lowest, 0)
        slope = slope - shift * (low + high) / 2
    f = replace(problem.f.shifted(shift), b=slope)
    push = torch.zeros_like(slope)
    if (low, high) != (-math.inf, math.inf):
        state = Splitting(push, push, push.clone(), float(f.values.log().mean().exp()))
        for _ in range(100):
            state.step(lambda z: z.clamp_(low, high), f.prox)
        z = state.x + state.u
        push = state.rho * (z.clamp(low, high) - z)
    centre = (push - slope) @ f.vectors / f.values @ f.vectors.T
    return Costs(problem.grid, f.matrix, centre[:, 0], push[:, 0], shift)


def _annealed(problem: Problem, costs: Costs, effort: Effort) -> Tensor:
    """The best iterate of each run of ADMM-R on the convex part of the objective, scaled to a unit diagonal."""
    grid, generator = problem.grid, effort.generator
    scaled, root = unit_diagonal(costs.matrix)
    centre = costs.centre.unsqueeze(1)
    factor = torch.linalg.cholesky(scaled)
    origin = centre * root - torch.cholesky_solve((costs.push / root).T, factor).T.unsqueeze(1)
    levels = grid.project(centre).repeat(1, effort.starts, 1)

    def project(z: Tensor) -> Tensor:
        torch.where(random_mask(z, _PROBABILITY, generator), grid.project_(z.div_(root)), levels, out=levels)
        return levels * root

    # Unequal starts matter where the centre is equally far from two levels, as in a maximum cut.
    noise = torch.randn(levels.shape, generator=generator, device=levels.device, dtype=levels.dtype)
    start = centre + noise * (levels - centre).abs()
    best, least = levels.clone(), problem.f(levels)
    for _ in Annealer(scaled, factor).run(origin, start * root, project, effort.iterations):
        value = problem.f(levels)
        best, least = levels.where((value < least).unsqueeze(2), best), least.minimum(value)
    return best
