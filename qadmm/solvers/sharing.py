"""Nonconvex sharing in one process: Algorithm 4 of Hong, Luo and Razaviyayn."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qadmm.admm.blocks import BlockRule
from qadmm.admm.consensus import penalty_bound
from qadmm.admm.penalty import PenaltyRule
from qadmm.errors import QadmmError
from qadmm.solvers import terms
from qadmm.solvers.loop import Iterate, SolverOptions, SplitProblem, norm, positive, run, split_penalty
from qadmm.solvers.solution import Solution, Status
from qadmm.solvers.terms import Term


def solve_sharing(
    agents: Sequence[Term],
    matrices: Sequence[Any],
    coupling: Term,
    *,
    start: Sequence[Any] | None = None,
    blocks: BlockRule | None = None,
    penalty: float | str | PenaltyRule | None = None,
    **options: Any,
) -> Solution:
    """Find a stationary point of `Σ agents[k](x[k]) + coupling(Σ matrices[k] @ x[k])`. `.x` lists the x[k].

    The coupling is smooth, and any smooth part may be nonconvex. `blocks` picks who moves in a round. ρ defaults to
    a little above the paper's bound. "solved" means that the root of `.stationarity` is at most `tol`.

    Returns:
        The solution, with the `.shared` sum and its `.dual`.

    Raises:
        QadmmError: If the coupling is not smooth, the shapes do not fit, or an option is invalid.

    Example:
        >>> cost = Term(lambda x: x.square().sum() / 2, 1.0, convex=True)
        >>> demand = Term(lambda total: (total - 3).square().sum() / 2, 1.0, convex=True)
        >>> [round(x.item(), 3) for x in solve_sharing([cost, cost], [torch.eye(1).double()] * 2, demand).x]
        [1.0, 1.0]
    """
    penalty, options = split_penalty(penalty, options)
    settings, blocks = SolverOptions.parse(options), terms.as_blocks(blocks)
    agents, (coupling,) = terms.as_terms("agents", agents), terms.as_terms("coupling", [coupling], smooth=True)
    matrices, x = _checked(len(agents), matrices, start)
    problem = _Sharing(agents, matrices, coupling, x, blocks, settings.tol)
    total = problem.total()
    terms.check_start([*agents, coupling], [*x, total])
    if penalty is None:
        penalty = terms.margin(settings) * _bound(agents, matrices, coupling) or 1.0
    last, status = run(problem, total, torch.zeros_like(total), positive("penalty", penalty), settings)
    objective = sum(map(terms.value, agents, problem.x)) + terms.value(coupling, last.ax)
    details = {"shared": last.y, "dual": -last.dual, "penalty": last.penalty, "stationarity": problem.measure(last)}
    return Solution(problem.x, objective, status, last.iteration, details)


def _checked(count: int, matrices: Sequence[Any], start: Sequence[Any] | None) -> tuple[list[Tensor], list[Tensor]]:
    tensors = [terms.as_tensor("A matrix", matrix) for matrix in matrices]
    shapes = [tuple(matrix.shape) for matrix in tensors]
    if len(shapes) != count or any(len(shape) != 2 or 0 in shape or shape[0] != shapes[0][0] for shape in shapes):
        raise QadmmError(f"matrices must be {count} matrices with equally many rows, not of shapes {shapes}.")
    tensors = [matrix.to(tensors[0]) for matrix in tensors]
    if start is None:
        return tensors, [matrix.new_zeros(matrix.shape[1]) for matrix in tensors]
    x = [terms.as_tensor("start", part).to(tensors[0]) for part in start]
    if [tuple(part.shape) for part in x] != [shape[1:] for shape in shapes]:
        raise QadmmError(f"start must hold vectors of sizes {[shape[1] for shape in shapes]}.")
    return tensors, x


def _bound(agents: list[Term], matrices: list[Tensor], coupling: Term) -> float:
    """Assumption C2: above the coupling's bound, and large enough to make each agent's subproblem convex."""
    bound = penalty_bound(terms.curvature(coupling), convex=coupling.convex)
    for k, (agent, matrix) in enumerate(zip(agents, matrices, strict=True)):
        if terms.curvature(agent) and not agent.convex:
            if torch.linalg.matrix_rank(matrix) < matrix.shape[1]:
                raise QadmmError(f"Agent {k} is nonconvex and its matrix has dependent columns, so give a penalty.")
            bound = max(bound, terms.curvature(agent) / float(torch.linalg.svdvals(matrix)[-1]) ** 2)
    return bound


class _Sharing(SplitProblem):
    """The x-step sweeps over the agents, and y is the coupling's argument. The loop's λ is minus the paper's."""

    def __init__(
        self, agents: list[Term], matrices: list[Tensor], coupling: Term, x: list[Tensor], blocks: BlockRule, tol: float
    ) -> None:
        self.agents, self.matrices, self.coupling, self.blocks, self.tol = agents, matrices, coupling, blocks, tol
        self.x, self.round = x, 0
        self.gains = [float(torch.linalg.matrix_norm(matrix, 2)) ** 2 for matrix in matrices]

    def total(self) -> Tensor:
        return torch.stack([matrix @ x for matrix, x in zip(self.matrices, self.x, strict=True)]).sum(0)

    def x_step(self, y: Tensor, dual: Tensor, rho: float) -> Tensor:
        count = len(self.agents)  # y is the last block
        chosen = self.blocks.chosen(self.round, count + 1)
        self.round, self.y, self.moving = self.round + 1, y, torch.tensor(count in chosen, device=y.device)
        excess = self.total() - y + dual / rho
        for k in chosen:
            if k < count:
                excess = self._move(k, excess, rho)
        return self.total()

    def _move(self, k: int, excess: Tensor, rho: float) -> Tensor:
        """Minimise over agent k's x, and return what then becomes of the penalized `excess`."""
        matrix, stiffness = self.matrices[k], rho * self.gains[k]
        rest = excess - matrix @ self.x[k]
        self.x[k] = terms.minimize(
            self.agents[k], self.x[k], lambda x: rho * (rest + matrix @ x) @ matrix, stiffness, self.tol
        )
        return rest + matrix @ self.x[k]

    def y_step(self, point: Tensor, rho: float) -> Tensor:
        return terms.minimize_near(self.coupling, self.y, point, rho, self.tol) if self.moving else self.y

    def measure(self, now: Iterate) -> float:
        """The augmented Lagrangian's squared proximal gradient, plus the squared violation of the constraint."""
        pull = now.dual + now.penalty * (now.ax - now.y)
        local = sum(map(terms.stationarity, self.agents, self.x, (pull @ matrix for matrix in self.matrices)))
        return local + terms.stationarity(self.coupling, now.y, -pull) + norm(now.ax - now.y) ** 2

    def status(self, now: Iterate, tol: float) -> Status | None:
        return Status.SOLVED if norm(now.ax - now.y) <= tol and self.measure(now) <= tol**2 else None
