"""A scaled QP as the loop sees it: its steps, its stopping tests and its penalty for each row."""

from typing import Any

import numpy as np

from qadmm.solvers.linear import PenalizedSystem, peak
from qadmm.solvers.loop import Iterate, SplitProblem
from qadmm.solvers.solution import Status

CANCELLATION = 1e-6  # no entry is held to a finer scale than this share of the largest, lest rounding decide
REACH = 1e6  # "infeasible" means proved so for every x up to this many times the size of the current one
FLATNESS = 1e-8  # how nearly a ray must avoid curvature and bounds to count as unbounded


class BoxSplitting(SplitProblem):
    """f(x) = ½xᵀPx + qᵀx, and g keeps y = Ax within the bounds.

    `units` gives the scaled size of what was 1 to the caller, in each row, each gradient entry and the objective.
    """

    def __init__(
        self,
        system: PenalizedSystem,
        q: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        x: np.ndarray,
        units: tuple[np.ndarray, np.ndarray, float],
        definite: bool,
    ) -> None:
        self.system, self.q, (self.low, self.high), self.units, self.definite = system, q, bounds, units, definite
        self.x, self.ax, self.px = x, system.a @ x, system.p @ x
        self.least_size = 1e-3 * (peak(q, np.clip(0, *bounds)) or 1)  # for a solution that is zero

    def x_step(self, y: np.ndarray, dual: np.ndarray, rho: Any) -> np.ndarray:
        self.gap = self.ax - y
        self.move = self.system.step(self.px + self.q + self.adjoint(dual), self.gap, rho)
        self.x = self.x + self.move
        self.ax, self.px = self.system.a @ self.x, self.system.p @ self.x
        return self.ax

    def y_step(self, point: np.ndarray, rho: Any) -> np.ndarray:
        return np.minimum(np.maximum(point, self.low), self.high)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.system.at @ rows

    def objective(self) -> float:
        return float(self.x @ (self.px / 2 + self.q))

    def multipliers(self, now: Iterate) -> np.ndarray:
        """The x-step's λ, kept to the bounds that y touches. Unlike ADMM's own, it has no ρ times rounding in it."""
        dual = now.dual_before + now.penalty * (self.gap + self.system.a @ self.move)
        return dual * np.where(dual > 0, now.y >= self.high, now.y <= self.low)

    def status(self, now: Iterate, tol: float) -> Status | None:
        size = peak(self.x, now.y)
        slack = tol * np.maximum(abs(now.y), self._floor(self.units[0], size))
        if (abs(now.ax - now.y) <= slack).all() and self._is_optimal(now, tol, size):
            return Status.SOLVED
        if now.iteration % self.wait:
            return None
        if any(self._separates(normal, slack, size) for normal in (now.dual, now.dual - now.dual_before)):
            return Status.INFEASIBLE
        return Status.UNBOUNDED if not self.definite and self._is_descent_ray(self.move) else None

    def _floor(self, unit: np.ndarray, size: float) -> np.ndarray:
        """What an entry near zero is measured against: the caller's 1, or less if the whole problem is smaller."""
        return np.maximum(np.minimum(unit, max(size, self.least_size)), CANCELLATION * size)

    def _is_optimal(self, now: Iterate, tol: float, size: float) -> bool:
        """Whether each entry of the Lagrangian's gradient is small, and the duality gap too."""
        dual = self.multipliers(now)
        terms = np.array([self.px, self.q, self.adjoint(dual)])
        gradient, force = terms.sum(axis=0), peak(terms)
        if (abs(gradient) > tol * np.maximum(abs(terms).max(axis=0), self._floor(self.units[1], force))).any():
            return False
        gap = abs(gradient @ self.x) + abs(dual @ (now.ax - now.y))
        floor = min(1e-3 * self.units[2], max(size, self.least_size) * max(force, self.least_size))
        return bool(gap <= tol * max(abs(self.objective()), floor, CANCELLATION * size * force))

    def _separates(self, normal: np.ndarray, slack: np.ndarray, size: float) -> bool:
        """Farkas's test: Aᵀn = 0, while nᵀy < 0 for every y within the bounds."""
        bound = np.where(normal > 0, self.high, self.low)
        finite = np.isfinite(bound)
        normal = normal * finite
        margin = -(normal[finite] @ bound[finite])
        return bool(margin > 1e-2 * abs(normal) @ slack and margin > REACH * size * abs(self.adjoint(normal)).sum())

    def _is_descent_ray(self, ray: np.ndarray) -> bool:
        """Whether the objective falls along `ray`, which has no curvature and meets no bound."""
        slope, rows = -(self.q @ ray), self.system.a @ ray
        blocked = rows * np.isfinite(np.where(rows > 0, self.high, self.low))
        falls = slope > FLATNESS * abs(self.q) @ abs(ray)
        return bool(falls and peak(self.system.p @ ray, blocked) * peak(self.q) < FLATNESS * slope)


class AdaptiveBoxSplitting(BoxSplitting):
    """Each row adapts its own ρ.

    Ghadimi et al. show that ρ → ∞ is best while constraints stay active, and ρ → 0 while they stay inactive
    (Propositions 3 and 4). So ρ rises tenfold on active rows and falls tenfold on the others. A row that has just
    switched first goes half the way back to neutral. The permitted spread widens fast only while no row switches,
    because a huge ρ on a wrong guess leaves multipliers that take long to undo.
    """

    spread = 100.0
    active: np.ndarray | None = None

    def reweigh(self, now: Iterate) -> None:
        active = (now.y <= self.low) | (now.y >= self.high)
        switched = active != (active if self.active is None else self.active)
        force, size = peak(self.px, self.q, self.adjoint(now.dual)), peak(self.x, now.y)
        neutral = max(force, self.least_size) / max(size, self.least_size)
        self.active, self.spread = active, min(self.spread * (1.1 if switched.any() else 10), 1e10)
        weights = np.where(switched, np.sqrt(neutral * self.weights), self.weights) * np.where(active, 10, 0.1)
        self.weights = weights.clip(neutral / min(self.spread, 1e6), neutral * self.spread)
