"""Convex quadratic programs: min ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qadmm.admm.penalty import PenaltyRule
from qadmm.errors import QadmmError
from qadmm.solvers import linear
from qadmm.solvers.linear import Matrix, as_vector, like, scaled
from qadmm.solvers.loop import SolverOptions, run, split_penalty
from qadmm.solvers.qp_splitting import AdaptiveBoxSplitting, BoxSplitting
from qadmm.solvers.solution import Solution, Status
from qadmm.solvers.tuning import initial_penalty

INFINITE = 1e20  # a bound this large is no bound


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    penalty: float | str | PenaltyRule | None = None,
    preconditioner: Any = None,
    **options: Any,
) -> Solution:
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, for a positive semidefinite P.

    Equal bounds make an equality. A bound that is None, infinite or of size 1e20 is absent. `.dual` holds the
    multipliers, with Px + q + Aᵀ·dual = 0. `QuadraticProgram` explains the other arguments.

    Returns:
        The solution. Its status is "infeasible" or "unbounded" where the problem is.

    Raises:
        QadmmError: If P is not positive semidefinite, or a shape, a value or an option is invalid.

    Example:
        >>> solve_qp(np.eye(2), [-1, -1], [[1, 1]], upper=[1]).x.round(3).tolist()
        [0.5, 0.5]
    """
    return QuadraticProgram(P, A, penalty=penalty, preconditioner=preconditioner).solve(q, lower, upper, **options)


class QuadraticProgram:
    """P and A, set up once for many solves with different q and bounds.

    By default the problem is equilibrated, and each row adapts its own ρ. A `penalty`, which is a number or a name,
    fixes one ρ for the problem as given, so that one factorization serves every solve. `preconditioner` holds a
    positive scale for each row, and implies the penalty "ghadimi" if there is no other.

    Raises:
        QadmmError: If P is not positive semidefinite, or a shape or a value is invalid.

    Example:
        >>> program = QuadraticProgram(np.eye(2), np.eye(2), penalty=1.0)
        >>> [round(float(program.solve([-q, 0], upper=[1, 1]).x[0]), 3) for q in (0.5, 3)], program.factorizations
        ([0.5, 1.0], 1)
    """

    def __init__(
        self, P: Any, A: Any = None, *, penalty: float | str | PenaltyRule | None = None, preconditioner: Any = None
    ):
        penalty, self._options = split_penalty(penalty, {})
        p = linear.as_curvature("P", P)
        a = linear.as_constraints(A, p)
        self._cost, self._rows, self._columns = 1.0, np.ones(a.shape[0]), np.ones(a.shape[1])
        if preconditioner is not None:
            self._rows = as_vector("preconditioner", preconditioner, a.shape[0])
            if (self._rows <= 0).any():
                raise QadmmError("preconditioner must be positive.")
            penalty = "ghadimi" if penalty is None else penalty
        elif penalty is None:
            self._cost = 1 / (linear.peak(p.data) or 1)
            self._rows, self._columns = _equilibrate(self._cost * p, a)
        p, a = scaled(self._cost * self._columns, p, self._columns), scaled(self._rows, a, self._columns)
        self._penalty = None if penalty is None else initial_penalty(penalty, p, a)
        self._definite = linear.is_positive(p, -1e-12)
        damping = 0 if self._definite else 1e-11 if linear.is_positive(p, 1e-12) else linear.ROUNDING
        self._system = linear.PenalizedSystem(p, a, damping)  # damped enough to make P positive definite

    @property
    def factorizations(self) -> int:
        """How many factorizations the solves so far have taken."""
        return self._system.factorizations

    def solve(
        self, q: Any, lower: Any = None, upper: Any = None, *, start: Solution | None = None, **options: Any
    ) -> Solution:
        """Solve for this q and these bounds. `start` is an earlier solution to begin from."""
        settings = SolverOptions.parse(self._options | options, relaxation=1.5)
        x, dual = self._start(start)
        cost = self._cost * self._columns * as_vector("q", q, len(x))
        low, high = self._bound("lower", lower, -math.inf), self._bound("upper", upper, math.inf)
        if ((low > high) | (low == math.inf) | (high == -math.inf)).any():
            found = Solution(x, math.inf, Status.INFEASIBLE, 0, {"dual": dual, "penalty": self._penalty})
        else:
            found = self._iterate(cost, low, high, x, dual, settings)
        details = {"dual": like(q, self._rows * found.dual / self._cost), "factorizations": self.factorizations}
        x, objective = like(q, self._columns * found.x), found.objective / self._cost
        return replace(found, x=x, objective=objective, details=found.details | details)

    def _iterate(
        self, q: np.ndarray, low: np.ndarray, high: np.ndarray, x: np.ndarray, dual: np.ndarray, settings: SolverOptions
    ) -> Solution:
        """Solve the scaled problem."""
        kind = AdaptiveBoxSplitting if self._penalty is None and settings.rule is None else BoxSplitting
        units = self._rows, self._cost * self._columns, self._cost
        problem = kind(self._system, q, (low, high), x, units, self._definite)
        if self._penalty is None:
            problem.weights = np.where(low == high, 1e3, 1.0)
        last, status = run(problem, problem.ax.clip(low, high), dual, self._penalty or 1.0, settings)
        iterations = last.iteration
        if status is Status.UNBOUNDED:  # a ray of descent proves that only if there is a point to follow it from
            rest = replace(settings, callback=None, max_iterations=max(settings.max_iterations - iterations, 1))
            feasible = self._iterate(0 * q, low, high, 0 * x, 0 * dual, rest)
            problem.x, iterations = feasible.x, iterations + feasible.iterations
            status = status if feasible.status is Status.SOLVED else feasible.status
        objective = {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}.get(status, problem.objective())
        details = {"dual": problem.multipliers(last), "penalty": last.penalty}
        return Solution(problem.x, objective, status, iterations, details)

    def _start(self, start: Solution | None) -> tuple[np.ndarray, np.ndarray]:
        if start is not None and not (isinstance(start, Solution) and "dual" in start.details):
            raise QadmmError(f"start must be the Solution of a QP, not a {type(start).__name__}.")
        if start is None or start.status not in (Status.SOLVED, Status.ITERATION_LIMIT):
            return 0 * self._columns, 0 * self._rows
        x = as_vector("start.x", start.x, len(self._columns))
        return x / self._columns, self._cost * as_vector("start.dual", start.dual, len(self._rows)) / self._rows

    def _bound(self, name: str, value: Any, absent: float) -> np.ndarray:
        value = absent if value is None else value
        bound = as_vector(
            name, np.full(len(self._rows), value) if np.isscalar(value) else value, len(self._rows), infinite=True
        )
        return self._rows * np.where(abs(bound) < INFINITE * (1 - 1e-6), bound, np.copysign(math.inf, bound))


def _equilibrate(p: Matrix, a: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Ruiz's scales for A's rows and columns, which bring each row of [[P, Aᵀ], [A, 0]] to a largest entry near 1."""
    size = p.shape[0]
    p, a = p.tocoo(), a.tocoo()
    rows, columns = np.concatenate([p.row, a.row + size, a.col]), np.concatenate([p.col, a.col, a.row + size])
    entries, scales = abs(np.concatenate([p.data, a.data, a.data])), np.ones(size + a.shape[0])
    for _ in range(10):
        largest = np.zeros(len(scales))
        np.maximum.at(largest, rows, entries * scales[rows] * scales[columns])
        scales /= np.sqrt(np.where(largest > 0, largest, 1))
    return scales[size:], scales[:size]
