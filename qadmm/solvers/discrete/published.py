"""The methods of Huang et al., "Alternating Direction Method of Multipliers for Quantization", as published."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.admm.acceleration import Momentum
from qadmm.admm.penalty import PenaltyRule, Residuals
from qadmm.admm.updates import random_mask, soft_fraction
from qadmm.errors import QadmmError
from qadmm.solvers.discrete.problem import Problem
from qadmm.solvers.discrete.splitting import Splitting

Schedule = Callable[[float], float]

_WINDOW = 50  # the paper reports the best of the last 50 iterates
_CHECK_EVERY = 25
_MOST_INNER_STEPS = 1000
_TOLERANCE = 1e-10
_BLOWN_UP = 1e100


@dataclass(frozen=True)
class Settings:
    """A tensor in place of a number gives each start its own value, as [starts, 1]."""

    method: str
    penalty: float | Tensor | Schedule | PenaltyRule
    iterations: int
    generator: torch.Generator
    relaxation: float = 1.0
    dual_step: float = 1.0
    probability: float | Tensor = 0.5
    softness: float | Tensor = 1.0
    inexactness: float = 0.1
    history: bool = False
    acceleration: str | None = None


class Runs(NamedTuple):
    """The outcome of each start, as [problems, starts, ...]. A run that diverged has its start as its point."""

    points: Tensor
    settled: Tensor
    diverged: Tensor
    iterations: int
    history: Tensor | None = None


def safe_penalty(problem: Problem, method: str) -> float:
    """A ρ just inside the range in which the paper proves that the method converges."""
    factors = {"pgd": 1.0, "i-admm-q": 6.0}
    return factors.get(method, 1.5 if problem.convex else 2.1) * problem.lipschitz


def run(problem: Problem, starts: Tensor, settings: Settings) -> Runs:
    """Iterate until every run has come to rest or diverged, or the iterations are used up."""
    method = _Method(problem, starts, settings)
    history = [method.lagrangian()] if settings.history else []
    best, least = starts, torch.full_like(starts[..., 0], math.inf)
    for done in range(1, settings.iterations + 1):
        before = method.state.x, method.state.y
        method.step(done - 1)
        if settings.history:
            history.append(method.lagrangian())
        ending = done == settings.iterations
        if ending or done % _CHECK_EVERY == 0:
            settled = method.at_rest(*before)
            diverged = ~(_norm(method.state.x) + _norm(method.state.y) < _BLOWN_UP)[..., 0]  # NaN counts
            ending = ending or (not callable(settings.penalty) and bool((settled | diverged).all()))
        if ending or done > settings.iterations - _WINDOW:
            point = problem.grid.project(method.state.y)
            value = problem.f(point).nan_to_num(math.inf, math.inf, math.inf)
            best, least = point.where((value < least).unsqueeze(2), best), least.minimum(value)
        if ending:
            break
    best = point.where(settled.unsqueeze(2), best).where(~diverged.unsqueeze(2), starts)
    return Runs(best, settled & ~diverged, diverged, done, torch.stack(history, 2) if history else None)


class _Method:
    """One of the methods, from x = y = start and λ = -∇f(start), for which the theory holds from the first step."""

    def __init__(self, problem: Problem, starts: Tensor, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.f, self.grid = problem.f, problem.grid
        self.concavity = 0.0 if problem.convex or settings.method == "pgd" else -problem.lowest
        penalty = settings.penalty
        if isinstance(penalty, PenaltyRule):
            rho: Tensor | float = torch.full_like(starts[..., :1], 2 * self.concavity + problem.lipschitz / 100)
        else:
            rho = self._checked(penalty(0.0) if callable(penalty) else penalty)
        u = -self.f.gradient(starts) / rho
        self.state = Splitting(starts, starts, u, rho, settings.relaxation, settings.dual_step)
        self.momentum = None if settings.acceleration is None else Momentum(settings.acceleration)
        self.last = starts, u * rho

    def step(self, index: int) -> None:
        state, penalty = self.state, self.settings.penalty
        if callable(penalty):
            state.set_penalty(self._checked(penalty(index / max(self.settings.iterations - 1, 1))))
        if self.settings.method == "pgd":
            state.x = state.y = self.grid.project_(state.x - self.f.gradient(state.x) / state.rho)
            return
        previous, x_before = state.y, state.x
        state.step(self._update_y, self._approximate_prox if self.settings.method == "i-admm-q" else self.f.prox)
        if self.momentum:
            self._extrapolate(self.momentum, x_before)
        if isinstance(penalty, PenaltyRule) and index % 10 == 9:
            self._adapt(penalty, previous)

    def lagrangian(self) -> Tensor:
        """f(x) + λᵀ(x - y) + (ρ/2)‖x - y‖², and for ADMM-S also β·dist(y, grid)."""
        state = self.state
        gap = state.x - state.y
        value = self.f(state.x) + (state.rho * gap * (state.u + gap / 2)).sum(2)
        if self.settings.method == "admm-s":
            value += (self.settings.softness * _norm(self.grid.project(state.y) - state.y))[..., 0]
        return value

    def at_rest(self, x_before: Tensor, y_before: Tensor) -> Tensor:
        """Tell for each run whether it is at a fixed point."""
        state = self.state
        moves = [state.x - x_before, state.y - y_before, state.x - state.y]
        if self.settings.method == "admm-r":  # y may also have stood still by chance
            moves.append(self.grid.project_(state.x + state.u) - state.y)
        return (sum(map(_norm, moves)) <= _TOLERANCE * (_norm(state.y) + _norm(state.u)))[..., 0]

    def _update_y(self, z: Tensor) -> Tensor:
        settings = self.settings
        if settings.method == "admm-s":
            gap = self.grid.project(z).sub_(z)
            return z.addcmul_(gap, soft_fraction(_norm(gap), settings.softness / self.state.rho))
        y = self.grid.project_(z)
        if settings.method == "admm-r":
            return y.where(random_mask(y, settings.probability, settings.generator), self.state.y)  # type: ignore[arg-type]
        return y

    def _approximate_prox(self, v: Tensor, rho: Tensor | float) -> Tensor:
        """Gradient descent until ‖∇L‖ ≤ (ρ - μ)·γ·min(‖x - y‖, ‖x - previous x‖), which implies the paper's (4)."""
        x = previous = self.state.x
        rate = 2 / (self.problem.lipschitz + self.problem.lowest + 2 * rho)
        floor = 1e-4 * _TOLERANCE * _norm(v)  # the bound is 0 if the exact step ends at y or does not move
        for _ in range(_MOST_INNER_STEPS):
            gradient = self.f.gradient(x) + rho * (x - v)
            allowed = self.settings.inexactness * _norm(x - self.state.y).minimum(_norm(x - previous))
            unfinished = _norm(gradient) > (rho - self.concavity) * allowed.maximum(floor)
            if not unfinished.any():
                break
            x = x - rate * gradient * unfinished
        return x

    def _extrapolate(self, momentum: Momentum, x_before: Tensor) -> None:
        """Momentum goes on λ and on the block that is updated last, which is x here."""
        state, (last_x, last_dual) = self.state, self.last
        primal, change = _norm(state.x - state.y), state.rho * _norm(state.x - x_before)
        weight = momentum.weight(state.rho, Residuals(primal, change, primal, change))
        self.last = x, dual = state.x, state.u * state.rho
        state.x, state.u = x.lerp(last_x, -weight), dual.lerp(last_dual, -weight) / state.rho

    def _adapt(self, rule: PenaltyRule, y_before: Tensor) -> None:
        state, scale = self.state, self.problem.lipschitz
        rho = torch.as_tensor(state.rho)
        primal, dual = _norm(state.x - state.y), rho * _norm(state.y - y_before)
        residuals = Residuals(primal, dual, _norm(state.x).maximum(_norm(state.y)), rho * _norm(state.u))
        state.set_penalty(rule.update(rho, residuals).clamp(2 * self.concavity + 1e-6 * scale, 10 * scale))

    def _checked(self, rho: Tensor | float) -> Tensor | float:
        if not all(self.concavity < value < math.inf for value in torch.as_tensor(rho, dtype=torch.float64).aminmax()):
            reason = ", as Q has a negative eigenvalue of that size" if self.concavity else ""
            raise QadmmError(f"penalty must be finite and above {self.concavity:.6g}{reason}, not {rho}.")
        return rho


def _norm(points: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points, dim=-1, keepdim=True)
