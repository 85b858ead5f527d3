"""The one ADMM loop, for min f(x) + g(y) subject to Ax = y. It runs on NumPy arrays and on tensors alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch

from qadmm.admm.acceleration import Momentum
from qadmm.admm.penalty import RULES, PenaltyRule, Residuals, Secant, Spectral, as_rule
from qadmm.admm.updates import check_steps
from qadmm.errors import QadmmError, unknown
from qadmm.solvers.solution import Status

Array = Any  # a NumPy array or a tensor
PENALTY_RANGE = 1e8  # how far a rule may take ρ from where it began


class Iterate(NamedTuple):
    """The state after one iteration, as a callback receives it."""

    iteration: int
    penalty: Any
    """ρ: a number, or one for each row of the constraint."""
    ax: Array
    y: Array
    dual: Array
    """λ, unscaled"""
    subgradient: Array
    """The element of ∂g(y) that the y-step found. It equals λ when the dual step is 1."""
    y_before: Array
    dual_before: Array


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """The keyword options that the solvers share. docs/reference/solvers.md explains them."""

    tol: float = 1e-6
    max_iterations: int = 20_000
    rule: str | PenaltyRule | None = None
    rule_period: int | None = None
    relaxation: float = 1.0
    dual_step: float = 1.0
    acceleration: str | None = None
    callback: Callable[[Iterate], object] | None = None

    @classmethod
    def parse(cls, given: dict[str, Any], **defaults: Any) -> "SolverOptions":
        """Check a caller's options, and fill in the solver's defaults."""
        names = [field.name for field in fields(cls)]
        for name in given.keys() - names:
            raise unknown("option", name, [*names, "penalty"])
        if given.get("dual_step", 1) != 1 or given.get("acceleration") is not None:
            defaults.pop("relaxation", None)  # on top of either, over-relaxation can diverge
        options = cls(**defaults | given)
        positive("tol", options.tol)
        positive("dual_step", options.dual_step)
        check_steps(options.relaxation, options.dual_step)
        for name in ("max_iterations", "rule_period"):
            count = getattr(options, name)
            if not (isinstance(count, Integral) and int(count) > 0) and (name, count) != ("rule_period", None):
                raise QadmmError(f"{name} must be a whole number of at least 1, not {count!r}.")
        return options


def split_penalty(penalty: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Let `penalty` name a rule, as it may for ADMMQuantizer. That rule then starts from the solver's default ρ."""
    if isinstance(penalty, PenaltyRule) or (isinstance(penalty, str) and penalty in RULES):
        return None, {"rule": penalty} | options
    return penalty, options


class SplitProblem(ABC):
    """A problem as the loop sees it. It keeps its own x."""

    weights: Any = 1.0
    """Row i of the constraint has the penalty ρ·weights[i]."""
    wait = 5
    """The iterations between changes of ρ, at first, unless the caller gives a period."""
    moving: Any = None
    """Which rows of λ take part in this iteration, if not all."""

    @abstractmethod
    def x_step(self, y: Array, dual: Array, rho: Any) -> Array:
        """Minimise f(x) + (ρ/2)‖Ax - y + λ/ρ‖², and return Ax."""

    @abstractmethod
    def y_step(self, point: Array, rho: Any) -> Array:
        """Return the y that minimises g(y) + (ρ/2)‖y - point‖²."""

    @abstractmethod
    def status(self, now: Iterate, tol: float) -> Status | None:
        """How the run ends, or None to go on."""

    def adjoint(self, rows: Array) -> Array:
        """Aᵀ·rows, for the dual residual. By default that is measured on the rows themselves."""
        return rows

    def reweigh(self, now: Iterate) -> None:  # noqa: B027
        """A chance to change `weights`, at the iterations when ρ may change."""

    def residuals(self, now: Iterate) -> Residuals:
        change = self.adjoint(now.penalty * (now.y - now.y_before))
        size = max(norm(now.ax), norm(now.y))
        return Residuals(*scalars(norm(now.ax - now.y), norm(change), size, norm(self.adjoint(now.dual))))


def run(problem: SplitProblem, y: Array, dual: Array, rho: float, options: SolverOptions) -> tuple[Iterate, Status]:
    """Iterate from y and λ until the problem names a status. λ is kept unscaled, so a new ρ needs no rescaling."""
    tuner = _Tuner(rho, problem.wait, options)
    momentum = None if options.acceleration is None else Momentum(options.acceleration)
    last, penalty = (y, dual), rho * problem.weights
    for iteration in range(1, options.max_iterations + 1):
        now = _step(problem, iteration, y, dual, penalty, options)
        if options.callback is not None:
            options.callback(now)
        if not norm(now.dual) + norm(now.y) < 1e100:
            return now, Status.DIVERGED
        if status := problem.status(now, options.tol):
            return now, status
        y, dual = now.y, now.dual
        if momentum is not None:
            weight = _momentum_weight(momentum, now, rho, problem.weights)
            y, dual, last = y + weight * (y - last[0]), dual + weight * (dual - last[1]), (y, dual)
        if tuner.is_due(iteration):
            rho = tuner.update(rho, problem, now)
            problem.reweigh(now)
            penalty = rho * problem.weights
    return now, Status.ITERATION_LIMIT


def _step(problem: SplitProblem, iteration: int, y: Array, dual: Array, rho: Any, options: SolverOptions) -> Iterate:
    ax = problem.x_step(y, dual, rho)
    relaxed = ax if options.relaxation == 1 else y + options.relaxation * (ax - y)
    point = relaxed + dual / rho
    new_y = problem.y_step(point, rho)
    subgradient = rho * (point - new_y)
    if problem.moving is not None:
        subgradient = torch.where(problem.moving, subgradient, dual)
    new_dual = subgradient if options.dual_step == 1 else dual + options.dual_step * (subgradient - dual)
    return Iterate(iteration, rho, ax, new_y, new_dual, subgradient, y, dual)


def _momentum_weight(momentum: Momentum, now: Iterate, rho: float, weights: Any) -> float:
    root = weights**0.5
    primal, dual = scalars(norm(root * (now.ax - now.y)), rho * norm(root * (now.y - now.y_before)))
    return float(momentum.weight(rho, Residuals(primal, dual, primal, dual)))  # it reads no scales


class _Tuner:
    """Applies the penalty rule. Unless a period is given, it does so ever more rarely, which lets ADMM converge."""

    def __init__(self, rho: float, wait: int, options: SolverOptions) -> None:
        self.rule = None if options.rule is None else as_rule(options.rule)
        self.period, self.wait = options.rule_period, wait
        self.bounds = rho / PENALTY_RANGE, rho * PENALTY_RANGE
        self.due = self.period or wait
        self.points: tuple[Array, ...] | None = None

    def is_due(self, iteration: int) -> bool:
        if iteration < self.due:
            return False
        self.due += self.period or max(self.wait, self.wait * iteration // 500)
        return True

    def update(self, rho: float, problem: SplitProblem, now: Iterate) -> float:
        if self.rule is None:
            return rho
        (current,), residuals = scalars(rho), problem.residuals(now)
        if isinstance(self.rule, Spectral):
            secants = self._secants(now, problem.weights**0.5)
            new = current if secants is None else self.rule.update(current, residuals, secants)
        else:
            new = self.rule.update(current, residuals)
        return min(max(float(new), self.bounds[0]), self.bounds[1])

    def _secants(self, now: Iterate, root: Any) -> tuple[Secant, Secant] | None:
        """Changes since the last update. The x-step makes -λ - ρ(Ax - previous y) a subgradient of f at Ax."""
        old = self.points
        self.points = now.ax, -now.dual_before - now.penalty * (now.ax - now.y_before), now.y, now.subgradient
        if old is None:
            return None
        ax, slope_f, y, slope_g = (new - before for new, before in zip(self.points, old, strict=True))
        return _secant(ax * root, slope_f / root), _secant(y * root, slope_g / root)


def _secant(s: Array, d: Array) -> Secant:
    return Secant(*scalars(dot(s, s), dot(s, d), dot(d, d)))


def scalars(*values: float) -> tuple[torch.Tensor, ...]:
    return torch.tensor(values, dtype=torch.float64, device="cpu").unbind()


def dot(a: Array, b: Array) -> float:
    return float(a.ravel() @ b.ravel())


def norm(a: Array) -> float:
    return math.sqrt(dot(a, a))


def positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a positive finite number."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise QadmmError(f"{name} must be a positive finite number, not {value!r}.")
    return float(value)
