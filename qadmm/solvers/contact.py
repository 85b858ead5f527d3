"""Frictional contact by ADMM, after Acary, Kanno and Molina.

With the slip term s held fixed, Coulomb's law is a convex problem over cones. The solution has s = Φ(u).
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from qadmm.admm.penalty import Balanced, PenaltyRule, Residuals
from qadmm.errors import QadmmError, unknown
from qadmm.solvers.cones import project_cone, project_dual_cone, slip_term
from qadmm.solvers.fclib import ContactProblem
from qadmm.solvers.linear import PenalizedSystem, factorize
from qadmm.solvers.loop import Iterate, SolverOptions, SplitProblem, norm, run, scalars, split_penalty
from qadmm.solvers.solution import Solution, Status
from qadmm.solvers.tuning import initial_penalty


def solve_contact(
    problem: ContactProblem,
    *,
    penalty: float | str | PenaltyRule | None = None,
    form: str = "global",
    s_update: str = "internal",
    stopping: str = "natural_map",
    **options: Any,
) -> Solution:
    """Find the velocities `.v`, the reactions `.r` and the contact velocities `.u`.

    By default ρ adapts for each contact. Giving `penalty`, `rule` or `acceleration` selects one of the report's
    algorithms instead, with a single ρ. `form` is "global" (in v) or "reduced" (in r). `s_update` is "internal"
    (at every iteration) or "external" (after each convex solve). `stopping` is "natural_map" (`.error` ≤ `tol`) or
    "residuals" (the report's rule, with the relative tolerance `tol` and an absolute one 1,000 times smaller).

    Returns:
        The solution, with `.v`, `.r`, `.u` and `.error`.

    Raises:
        QadmmError: If the problem is no ContactProblem, or an option is invalid.

    Example:
        >>> resting = ContactProblem(np.eye(3), np.eye(3), np.array([-1.0, 0, 0]), np.zeros(3), np.array([0.5]))
        >>> round(float(solve_contact(resting).r[0]), 3)  # the normal reaction carries the weight
        1.0
    """
    if not isinstance(problem, ContactProblem):
        raise QadmmError(f"Pass a ContactProblem, such as read_fclib returns, not a {type(problem).__name__}.")
    _check_choice("form", form, "global", "reduced")
    _check_choice("s_update", s_update, "internal", "external")
    _check_choice("stopping", stopping, "natural_map", "residuals")
    penalty, options = split_penalty(penalty, options)
    automatic = penalty is None and options.get("rule") is None and options.get("acceleration") is None
    settings = SolverOptions.parse(options, max_iterations=50_000, relaxation=1.7 if automatic else 1.0)
    kind = _Global if form == "global" else _Reduced
    state = kind(problem, automatic, external=s_update == "external", by_residuals=stopping == "residuals")
    rho = _effective_mass(problem) if penalty is None else initial_penalty(penalty, problem.M, problem.H.T)
    if form == "reduced" and (penalty is None or isinstance(penalty, str)):
        rho = 1 / rho  # velocity and force change places
    if (state.u[::3] >= 0).all():  # the free motion closes no contact
        return state.solution(Status.SOLVED, 0, rho)
    settings = replace(settings, rule=Balanced()) if automatic else settings
    last, status = run(state, 0 * problem.w, 0 * problem.w, rho, settings)
    state.measure(last)
    return state.solution(status, last.iteration, last.penalty)


def _check_choice(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise unknown(name, value, choices)


def _effective_mass(problem: ContactProblem) -> float:
    """A first ρ in the problem's own units, from the diagonal of the Delassus matrix HᵀM⁻¹H."""
    compliance = (problem.H.power(2).T @ (1 / problem.M.diagonal())).sum()
    return 10 * len(problem.w) / compliance if compliance else 1.0


class _Contact(SplitProblem):
    """What the two forms share. Both factorize M + ρHHᵀ, so the Delassus matrix is never formed."""

    wait = 25

    def __init__(self, problem: ContactProblem, automatic: bool, *, external: bool, by_residuals: bool) -> None:
        self.problem, self.automatic, self.external, self.by_residuals = problem, automatic, external, by_residuals
        self.system = PenalizedSystem(problem.M, problem.H.T.tocsr())
        self.v = factorize(problem.M)(problem.f)
        self.u = problem.H.T @ self.v + problem.w
        self.r, self.s, self.free_speed = 0 * self.u, 0 * self.u, norm(self.u)
        self.imbalance = self.convex_error = self.cone_error = 0.0

    @abstractmethod
    def split(self, now: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """The y-step's r in K and modified velocity in K*. They are orthogonal by construction."""

    def move(self, reaction: np.ndarray, velocity: np.ndarray, rho: Any) -> None:
        """Solve Mv = f + H(reaction - ρ(u + s - velocity)) for v."""
        gradient = self.system.p @ self.v - self.problem.f - self.system.at @ reaction
        self.v = self.v + self.system.step(gradient, self.u + self.s - velocity, rho)
        self.u = self.system.a @ self.v + self.problem.w

    def update_slip(self) -> None:
        if not self.external:
            self.s = slip_term(self.u, self.problem.mu)

    def measure(self, now: Iterate) -> None:
        """Relative errors. The distance of u + Φ(u) from the y-step's velocity bounds the natural map, in any units."""
        self.r, velocity = self.split(now)
        impulse = self.system.at @ self.r
        force = max(norm(self.problem.f), 0.1 * norm(impulse)) or 1
        speed = max(norm(self.u), min(self.free_speed, max(norm(self.r), 0.01 * self.free_speed)))
        self.imbalance = norm(self.system.p @ self.v - impulse - self.problem.f) / force
        self.convex_error = norm(self.u + self.s - velocity) / speed
        self.cone_error = norm(self.u + slip_term(self.u, self.problem.mu) - velocity) / speed

    def status(self, now: Iterate, tol: float) -> Status | None:
        if self.by_residuals:
            return self._status_by_residuals(now, tol)
        if now.iteration % 5:
            return None
        self.measure(now)
        if max(self.imbalance, self.cone_error) <= tol:
            return Status.SOLVED
        if self.external and max(self.imbalance, self.convex_error) <= max(tol / 2, self.cone_error / 10):
            self.s = slip_term(self.u, self.problem.mu)
        return None

    def _status_by_residuals(self, now: Iterate, tol: float) -> Status | None:
        floors = (1e-3 * tol * math.sqrt(len(vector)) for vector in (now.y, self.adjoint(now.y)))
        if not super().residuals(now).are_small(tol, *floors):
            return None
        before, self.s = self.s, slip_term(self.u, self.problem.mu)
        return Status.SOLVED if norm(self.s - before) <= tol * max(norm(before), 1e-3 * self.free_speed) else None

    def reweigh(self, now: Iterate) -> None:
        """Move each contact's ρ toward ‖λ‖/‖y‖, which is extreme where it sticks or is open."""
        if self.automatic:
            doubt = self._lengths(now.ax - now.y) + self._lengths(now.y - now.y_before) + 1e-300
            ratio = (self._lengths(now.dual) / now.penalty + doubt) / (self._lengths(now.y) + doubt)
            self.weights = (self.weights * np.sqrt(ratio).clip(1 / 1.5, 1.5)).clip(1e-3, 1e3)

    def _lengths(self, vector: np.ndarray) -> np.ndarray:
        """For each row, the length of its contact's part. Without friction the rows are independent."""
        lengths = np.linalg.norm(vector.reshape(-1, 3), axis=1).repeat(3)
        return np.where(self.problem.mu.repeat(3) > 0, lengths, abs(vector))

    def residuals(self, now: Iterate) -> Residuals:
        if not self.automatic:
            return super().residuals(now)
        self.measure(now)  # balance the very errors that decide when to stop
        errors = self.convex_error, self.imbalance
        return Residuals(*scalars(*(errors[::-1] if isinstance(self, _Reduced) else errors), 1, 1))

    def solution(self, status: Status, iterations: int, penalty: Any) -> Solution:
        objective = float(self.v @ (self.problem.M @ self.v / 2 - self.problem.f))
        details = {"v": self.v, "r": self.r, "u": self.u, "error": max(self.imbalance, self.cone_error)}
        details |= {"penalty": penalty, "factorizations": self.system.factorizations}
        return Solution(self.v, objective, status, iterations, details)


class _Global(_Contact):
    """min ½vᵀMv - fᵀv with y = u + s in K*. The multiplier is -r."""

    def x_step(self, y: np.ndarray, dual: np.ndarray, rho: Any) -> np.ndarray:
        self.move(-dual, y, rho)
        self.update_slip()
        return self.u + self.s

    def y_step(self, point: np.ndarray, rho: Any) -> np.ndarray:
        return project_dual_cone(point, self.problem.mu)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.system.at @ rows

    def split(self, now: Iterate) -> tuple[np.ndarray, np.ndarray]:
        return -now.subgradient, now.y


class _Reduced(_Contact):
    """Appendix A: min ½rᵀWr + (q + s)ᵀr with y = r in K, where u = Wr + q. The multiplier is -(u + s)."""

    def x_step(self, y: np.ndarray, dual: np.ndarray, rho: Any) -> np.ndarray:
        self.move(y, -dual, 1 / rho)
        reaction = y - (self.u + self.s + dual) / rho
        self.update_slip()
        return reaction

    def y_step(self, point: np.ndarray, rho: Any) -> np.ndarray:
        return project_cone(point, self.problem.mu)

    def split(self, now: Iterate) -> tuple[np.ndarray, np.ndarray]:
        return now.y, -now.subgradient
