"""Penalties, relaxations and preconditioners that follow from a quadratic problem's eigenvalues.

These use dense decompositions, so they suit problems that are small or solved many times.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qadmm.admm.penalty import PENALTIES
from qadmm.admm.updates import check_steps
from qadmm.errors import QadmmError, require, unknown
from qadmm.solvers.linear import Matrix, as_constraints, as_curvature, linalg, sparse
from qadmm.solvers.loop import positive


class Tuning(NamedTuple):
    penalty: float
    relaxation: float
    factor: float
    """The predicted convergence factor: each iteration multiplies the error by at most this."""


def tune_ridge(Q: Any, delta: float, *, penalty: float | None = None, relaxation: float = 2.0) -> Tuning:
    """The best ρ for `solve_ridge`, or the given one, and its factor (Ghadimi et al., Theorems 1 and 2).

    The theorems cover relaxations 1 and 2. For any other, ρ is the better of their two choices.

    Returns:
        As `tune_qp` does.

    Raises:
        QadmmError: If a shape, a value or an option is invalid.

    Example:
        >>> round(tune_ridge(np.diag([4.0, 9.0]), 1.0, relaxation=1).penalty, 3)
        2.0
    """
    check_steps(relaxation, 1)
    delta = positive("delta", delta)
    ends = np.linalg.eigvalsh(as_curvature("Q", Q).toarray())[[0, -1]].clip(0)

    def predict(rho: float) -> Tuning:
        factors = 1 - relaxation * rho * (ends + delta) / ((rho + ends) * (rho + delta))
        return Tuning(rho, relaxation, float(abs(factors).max()))

    if penalty is not None:
        return predict(positive("penalty", penalty))
    unrelaxed = math.sqrt(delta * np.clip(delta, *ends)) or delta
    return min(predict(delta), predict(unrelaxed), key=lambda tuning: tuning.factor)


def tune_qp(P: Any, A: Any, *, penalty: float | None = None, relaxation: float = 2.0) -> Tuning:
    """The best single ρ for `solve_qp`, or the given one, and its factor (Ghadimi et al., Theorems 4 and 7).

    Both are proved if A's rows are independent. Otherwise ρ is a heuristic and the factor is no bound.

    Returns:
        `.penalty`, `.relaxation`, and the `.factor` by which each iteration shrinks the error.

    Raises:
        QadmmError: If a shape, a value or an option is invalid.

    Example:
        >>> round(tune_qp(np.eye(2), [[1, 0], [0, 2]]).penalty, 3)
        0.5
    """
    check_steps(relaxation, 1)
    p = as_curvature("P", P)
    ends = _whitened_range(p, as_constraints(A, p))
    rho = 1 / math.sqrt(ends.prod()) if penalty is None else positive("penalty", penalty)
    spread = float(abs(rho * ends / (1 + rho * ends) - 0.5).max())
    return Tuning(rho, relaxation, relaxation * spread + 1 - relaxation / 2)


def optimal_preconditioner(P: Any, A: Any, *, floor: float = 1.0) -> np.ndarray:
    """The row scales L that minimise the condition number of LAP⁻¹AᵀL, by the SDP of Ghadimi et al., Theorem 8.

    If rows are dependent, that SDP gives some no weight, and ADMM then fails to enforce them. So the diagonal of
    LAP⁻¹AᵀL is kept above `floor` times the bound on its nonzero eigenvalues. A floor of 0 is the theorem's SDP, and
    with independent rows so is any floor up to 1.

    Returns:
        One positive scale for each row, for `solve_qp`'s `preconditioner`.

    Raises:
        QadmmError: If the input is invalid or too ill-conditioned, or cvxpy is missing.

    Example:
        >>> scales = optimal_preconditioner(np.eye(2), [[1, 0], [0, 10]])
        >>> round(float(scales[0] / scales[1]), 1)
        10.0
    """
    if not 0 <= floor < math.inf:
        raise QadmmError(f"floor must be finite and at least 0, not {floor!r}.")
    cvxpy = require("cvxpy", "sdp")
    p = as_curvature("P", P)
    rows = _whitened(p, as_constraints(A, p))
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.ones(len(rows))
    lengths[lengths == 0] = 1
    rows = rows / lengths[:, None]  # the same optimum, from a better conditioned SDP
    rows = rows @ linalg.orth(rows.T)
    weights, ratio, identity = cvxpy.Variable(len(rows)), cvxpy.Variable(), np.eye(rows.shape[1])
    gram = rows.T @ cvxpy.diag(weights) @ rows
    program = cvxpy.Problem(cvxpy.Minimize(ratio), [weights >= floor, gram >> identity, gram << ratio * identity])
    try:
        program.solve(solver="CLARABEL")
    except cvxpy.SolverError as error:
        raise QadmmError(f"The preconditioner's SDP failed: {error}") from error
    if weights.value is None:
        raise QadmmError(f"The preconditioner's SDP ended as {program.status}: A is too ill-conditioned.")
    return np.sqrt(np.maximum(weights.value, 1e-12)) / lengths


def initial_penalty(choice: Any, p: Matrix, a: Matrix) -> float:
    """A number as it is, or one of the four penalties in Acary et al. for ½xᵀPx with a constraint on Ax."""
    if not isinstance(choice, str):
        return positive("penalty", choice)
    if choice not in PENALTIES:
        raise unknown("penalty", choice, PENALTIES)
    if choice == "ghadimi":
        return 1 / math.sqrt(_whitened_range(p, a).prod())
    if choice == "di_cairano":
        roots = linalg.svdvals(_cholesky(p))
        return float(roots[0] * roots[-1])
    if choice == "acary" and a.count_nonzero() and p.count_nonzero():
        return float(abs(p).sum(axis=0).max() / abs(a).sum(axis=0).max())
    return 1.0


def _cholesky(p: Matrix) -> np.ndarray:
    try:
        return np.linalg.cholesky((p + p.T).toarray() / 2)
    except np.linalg.LinAlgError as error:
        raise QadmmError("This tuning needs a positive definite quadratic term, and this one is singular.") from error


def _whitened(p: Matrix, a: Matrix) -> np.ndarray:
    """B with BBᵀ = AP⁻¹Aᵀ."""
    return linalg.solve_triangular(_cholesky(p), sparse.csr_array(a).toarray().T, lower=True).T


def _whitened_range(p: Matrix, a: Matrix) -> np.ndarray:
    """The smallest and largest nonzero eigenvalues of AP⁻¹Aᵀ."""
    if not a.count_nonzero():
        return np.ones(2)
    roots = linalg.svdvals(_whitened(p, a))
    return roots[roots > 1e-8 * roots[0]][[-1, 0]] ** 2
