"""The ℓ2-regularized quadratic problem of Ghadimi et al."""

from typing import Any

import numpy as np

from qadmm.admm.penalty import PenaltyRule
from qadmm.solvers.linear import Matrix, PenalizedSystem, as_curvature, as_vector, like, sparse
from qadmm.solvers.loop import Iterate, SolverOptions, SplitProblem, norm, positive, run, split_penalty
from qadmm.solvers.solution import Solution, Status
from qadmm.solvers.tuning import tune_ridge


def solve_ridge(
    Q: Any, q: Any, delta: float, *, penalty: float | str | PenaltyRule | None = None, **options: Any
) -> Solution:
    """Minimise ½xᵀQx + qᵀx + (δ/2)‖x‖². The defaults, ρ = δ with relaxation 2, take one iteration.

    With another relaxation, ρ comes from `tune_ridge`. "solved" means that the gradient is below `tol`·‖q‖.

    Returns:
        The solution, with the `.penalty` that was used.

    Raises:
        QadmmError: If a shape, a value or an option is invalid.

    Example:
        >>> solve_ridge([[1.0, 0.0], [0.0, 3.0]], [-2.0, -2.0], 1.0).x.round(3).tolist()
        [1.0, 0.5]
    """
    penalty, options = split_penalty(penalty, options)
    settings = SolverOptions.parse(options, relaxation=2.0)
    matrix, delta = as_curvature("Q", Q), positive("delta", delta)
    problem = _Ridge(matrix, as_vector("q", q, matrix.shape[0]), delta)
    if penalty is None:
        best = settings.relaxation == 2
        penalty = delta if best else tune_ridge(matrix, delta, relaxation=settings.relaxation).penalty
    last, status = run(problem, problem.x, problem.x, positive("penalty", penalty), settings)
    objective = last.y @ (matrix @ last.y + delta * last.y) / 2 + problem.q @ last.y
    return Solution(like(q, last.y), float(objective), status, last.iteration, {"penalty": last.penalty})


class _Ridge(SplitProblem):
    def __init__(self, matrix: Matrix, q: np.ndarray, delta: float) -> None:
        self.system = PenalizedSystem(matrix, sparse.eye_array(len(q), format="csr"))
        self.q, self.delta, self.x = q, delta, np.zeros(len(q))

    def x_step(self, y: np.ndarray, dual: np.ndarray, rho: float) -> np.ndarray:
        self.x = self.x + self.system.step(self.system.p @ self.x + self.q + dual, self.x - y, rho)
        return self.x

    def y_step(self, point: np.ndarray, rho: float) -> np.ndarray:
        return rho * point / (rho + self.delta)

    def status(self, now: Iterate, tol: float) -> Status | None:
        gradient = self.system.p @ now.y + self.delta * now.y + self.q
        return Status.SOLVED if norm(gradient) <= tol * norm(self.q) else None
