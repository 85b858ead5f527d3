"""Nonconvex consensus in one process: Algorithms 1 to 3 of Hong, Luo and Razaviyayn."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qadmm.admm.blocks import BlockRule, CyclicBlocks
from qadmm.admm.consensus import contribution, linearized_step, penalty_bound, proximal_penalty_bound
from qadmm.admm.penalty import PenaltyRule
from qadmm.errors import QadmmError
from qadmm.solvers import terms
from qadmm.solvers.loop import Iterate, SolverOptions, SplitProblem, norm, positive, run, split_penalty
from qadmm.solvers.solution import Solution, Status
from qadmm.solvers.terms import Term


def solve_consensus(
    agents: Sequence[Term],
    start: Any,
    *,
    regularizer: Term | None = None,
    blocks: BlockRule | None = None,
    proximal: bool = False,
    penalty: float | Sequence[float] | str | PenaltyRule | None = None,
    **options: Any,
) -> Solution:
    """Find a stationary point of `Σ agents[k](x) + regularizer(x)`. The agents are smooth and may be nonconvex.

    `blocks` picks who moves in a round, and `proximal` replaces each agent's exact solve by one linearized step.
    Each agent's ρ defaults to a little above the bound for its Lipschitz constant. "solved" means that the root of
    `.stationarity`, the paper's measure P, is at most `tol`.

    Returns:
        The shared `.x`, with each agent's `.local` copy and `.dual`.

    Raises:
        QadmmError: If an agent is not smooth, or the start or an option is invalid.

    Example:
        >>> agents = [Term(lambda x, c=c: (x - c).square().sum() / 2, 1.0, convex=True) for c in (1.0, 3.0)]
        >>> round(solve_consensus(agents, torch.zeros(1).double()).x.item(), 3)
        2.0
    """
    penalty, options = split_penalty(penalty, options)
    settings, blocks = SolverOptions.parse(options), terms.as_blocks(blocks)
    agents, x = terms.as_terms("agents", agents, smooth=True), terms.as_tensor("start", start)
    (regularizer,) = terms.as_terms("regularizer", [regularizer or Term()])
    terms.check_start([*agents, regularizer], repeat(x))
    if penalty is None:
        penalty = [terms.margin(settings) * _bound(agent, blocks, proximal) or 1.0 for agent in agents]
    penalties = [positive("penalty", rho) for rho in np.ravel(penalty).tolist()]
    if len(penalties) not in (1, len(agents)):
        raise QadmmError(f"penalty must be one number, or {len(agents)} of them, not {len(penalties)}.")
    problem = _Consensus(agents, regularizer, x, blocks, proximal, settings.tol)
    problem.weights = x.new_tensor(penalties).expand(len(agents)).reshape(-1, *[1] * x.ndim)
    copies = x.expand(len(agents), *x.shape)
    last, status = run(problem, copies, torch.zeros_like(copies), 1.0, settings)
    objective = sum(terms.value(term, problem.x) for term in (*agents, regularizer))
    details = {"local": last.y, "dual": -last.dual, "penalty": last.penalty.flatten()}
    return Solution(problem.x, objective, status, last.iteration, details | {"stationarity": problem.measure(last)})


def _bound(agent: Term, blocks: BlockRule, proximal: bool) -> float:
    if not proximal:
        return penalty_bound(terms.curvature(agent), convex=agent.convex)
    # The proof covers only the cyclic rule. For the random one, take the mean wait as the period.
    period = blocks.period if isinstance(blocks, CyclicBlocks) else round(1 / blocks.probability)
    return proximal_penalty_bound(terms.curvature(agent), period=period)


class _Consensus(SplitProblem):
    """The shared variable is the loop's x, and y stacks the agents' copies. The loop's λ is minus the paper's."""

    def __init__(
        self, agents: list[Term], regularizer: Term, x: Tensor, blocks: BlockRule, proximal: bool, tol: float
    ) -> None:
        self.agents, self.regularizer, self.blocks, self.proximal, self.tol = agents, regularizer, blocks, proximal, tol
        self.x, self.round = x, 0

    def x_step(self, y: Tensor, dual: Tensor, rho: Tensor) -> Tensor:
        count = len(self.agents)  # the shared variable is the last block. The proximal form always moves it.
        self.chosen = self.blocks.chosen(self.round, count if self.proximal else count + 1)
        self.round, self.copies = self.round + 1, y
        if self.proximal or count in self.chosen:
            mean = contribution(y, -dual, rho).sum(0) / rho.sum()
            self.x = terms.minimize_near(self.regularizer, self.x, mean, float(rho.sum()), self.tol)
        self.moving = torch.tensor([k in self.chosen for k in range(count)], device=y.device).view_as(rho)
        return self.x.expand_as(y)

    def y_step(self, point: Tensor, rho: Tensor) -> Tensor:
        return torch.stack([self._move(k, point[k], float(rho[k])) for k in range(len(self.agents))])

    def _move(self, k: int, anchor: Tensor, rho: float) -> Tensor:
        agent = self.agents[k]
        if k not in self.chosen:
            return self.copies[k]
        if not self.proximal:
            return terms.minimize_near(agent, self.copies[k], anchor, rho, self.tol)
        dual = rho * (self.x - anchor)
        return linearized_step(self.x, terms.gradient(agent, self.x), dual, rho, terms.curvature(agent))

    def measure(self, now: Iterate) -> float:
        """The paper's P: the augmented Lagrangian's squared proximal gradient, plus the squared disagreement."""
        pull = now.dual + now.penalty * (now.ax - now.y)
        local = sum(terms.stationarity(agent, now.y[k], -pull[k]) for k, agent in enumerate(self.agents))
        return terms.stationarity(self.regularizer, self.x, pull.sum(0)) + local + norm(now.ax - now.y) ** 2

    def status(self, now: Iterate, tol: float) -> Status | None:
        return Status.SOLVED if norm(now.ax - now.y) <= tol and self.measure(now) <= tol**2 else None
