"""Checked float64 arrays, and the linear system of an x-step."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qadmm.errors import QadmmError, require

sparse = require("scipy.sparse", "solvers")
sparse_linalg = require("scipy.sparse.linalg", "solvers")
linalg = require("scipy.linalg", "solvers")

Matrix = Any  # a NumPy array or a SciPy sparse array
Solve = Callable[[np.ndarray], np.ndarray]
ROUNDING = 1e-6  # asymmetry or negative curvature of this relative size is put down to single precision


def as_vector(name: str, value: Any, size: int, *, infinite: bool = False) -> np.ndarray:
    """A copy of `value` with `size` entries. One row or one column counts as a vector."""
    array = _as_array(name, value)
    array = array.toarray() if sparse.issparse(array) else array
    if array.size != size or (size and array.squeeze().ndim > 1):
        raise QadmmError(f"{name} must have {size} entries, but its shape is {array.shape}.")
    if (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        raise QadmmError(f"{name} holds NaN{'' if infinite else ' or infinite'} values.")
    return array.ravel()


def as_matrix(name: str, value: Any) -> Matrix:
    """A sparse copy of `value`."""
    array = _as_array(name, value)
    if array.ndim != 2:
        raise QadmmError(f"{name} must be a matrix, but its shape is {array.shape}.")
    matrix = sparse.csr_array(array)
    if not np.isfinite(matrix.data).all():
        raise QadmmError(f"{name} holds NaN or infinite values.")
    return matrix


def as_curvature(name: str, value: Any, *, definite: bool = False) -> Matrix:
    """A sparse copy of `value`, which must be symmetric and positive (semi)definite."""
    matrix = as_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise QadmmError(f"{name} must be square and not empty, but its shape is {matrix.shape}.")
    if abs(matrix - matrix.T).max() > 10 * ROUNDING * abs(matrix).max():
        raise QadmmError(f"{name} is not symmetric. Pass the whole matrix, not one triangle.")
    if not is_positive(matrix, 0 if definite else ROUNDING):
        fault, needed = ("singular or indefinite", "definite") if definite else ("indefinite", "semidefinite")
        raise QadmmError(f"{name} is {fault}, but must be positive {needed}.")
    return matrix


def as_constraints(value: Any, p: Matrix) -> Matrix:
    """A sparse copy of the constraint matrix that goes with P. None has no rows."""
    a = sparse.csr_array((0, p.shape[0])) if value is None else as_matrix("A", value)
    if a.shape[1] != p.shape[0]:
        raise QadmmError(f"A must have {p.shape[0]} columns, as P does, but its shape is {a.shape}.")
    return a


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = value if value.is_complex() else value.double()
        if value.layout != torch.strided and value.ndim == 2:
            entries = value.to_sparse_coo().coalesce()
            value = sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=value.shape)
        else:
            value = value.to_dense().numpy()
    try:
        array = value if sparse.issparse(value) else np.asarray(value)
        return array.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise QadmmError(f"{name} must be an array of real numbers.") from error


def like(example: Any, array: np.ndarray) -> Any:
    """`array` as a float64 tensor beside `example`, if that is a tensor."""
    return torch.from_numpy(array).to(example.device) if isinstance(example, torch.Tensor) else array


def is_positive(matrix: Matrix, shift: float) -> bool:
    """Whether a symmetric matrix, scaled to unit diagonal, is positive definite once `shift`·I is added."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or abs(matrix[np.flatnonzero(diagonal == 0)]).sum() > 0:
        return False
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    shifted = scaled(scale, matrix + matrix.T, scale) / 2 + shift * sparse.eye_array(len(scale))
    try:
        if is_dense(shifted):
            return bool(np.linalg.cholesky(shifted.toarray()).diagonal().min() > 0)
        factors = _sparse_lu(shifted)
    except (RuntimeError, np.linalg.LinAlgError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and factors.U.diagonal().min() > 0)


def scaled(rows: np.ndarray, matrix: Matrix, columns: np.ndarray) -> Matrix:
    """diag(rows)·matrix·diag(columns)"""
    result = sparse.csr_array(matrix, copy=True)
    result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
    return result


def peak(*vectors: np.ndarray) -> float:
    """The largest magnitude in any of the vectors."""
    return max(float(np.abs(vector).max(initial=0)) for vector in vectors)


def is_dense(*matrices: Matrix) -> bool:
    """Whether these sparse matrices are so small or so full that dense arithmetic is faster."""
    size = sum(matrix.shape[0] * matrix.shape[1] for matrix in matrices)
    return size <= 20_000 or size <= 5 * sum(matrix.nnz for matrix in matrices)


def factorize(matrix: Matrix) -> Solve:
    """Solve with a definite or quasi-definite matrix. LU, unlike Cholesky, bears asymmetry from rounding."""
    if sparse.issparse(matrix):
        return _sparse_lu(matrix).solve
    factors, pivots, _ = linalg.lapack.dgetrf(matrix)
    return lambda right: linalg.lapack.dgetrs(factors, pivots, right)[0]


def _sparse_lu(matrix: Matrix) -> Any:
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return sparse_linalg.splu(sparse.csc_array(matrix), **symmetric)


class PenalizedSystem:
    """The matrix P + Aᵀdiag(ρ)A, factorized again only when ρ changes.

    If it may be singular, or ρ extreme, give `damping`. That share of P's diagonal, and a trace of the penalty's, is
    then added as a proximal term, which moves no fixed point.
    """

    def __init__(self, p: Matrix, a: Matrix, damping: float | None = None) -> None:
        self.factorizations = 0
        self._rho: Any = None
        self._damping, self._squares = damping, a.power(2).T
        self._dense = is_dense(p, a)
        self.p, self.a = (p.toarray(), a.toarray()) if self._dense else (p, a)
        self.at = self.a.T if self._dense else sparse.csr_array(a.T)
        self._saddle = None
        if not self._dense and np.diff(a.indptr).max(initial=0) > 30:  # a long row fills AᵀA: use [[P, Aᵀ], [A, -1/ρ]]
            self._saddle = sparse.block_array([[p, a.T], [a, None]], format="csc")

    def step(self, gradient: np.ndarray, gap: np.ndarray, rho: Any) -> np.ndarray:
        """The d that minimises ½dᵀPd + gradientᵀd + ½Σρ(Ad + gap)².

        Callers solve for a change of x, so that each iteration corrects the rounding errors of the last.
        """
        if rho is not self._rho and not np.array_equal(rho, self._rho):
            self._factorize(np.broadcast_to(rho, gap.shape))
        self._rho = rho
        if self._saddle is None:
            return -self._solve(gradient + self.at @ (rho * gap))
        return -self._solve(np.concatenate([gradient, gap]))[: len(gradient)]

    def _factorize(self, rho: np.ndarray) -> None:
        self.factorizations += 1
        proximal = np.zeros(self.p.shape[0])
        if self._damping is not None:
            proximal = self._damping * self.p.diagonal() + 1e-14 * (self._squares @ rho) + 1e-9 * rho.min(initial=1)
        if self._dense:
            self._solve = factorize(self.p + (self.at * rho) @ self.a + np.diag(proximal))
        elif self._saddle is None:
            self._solve = factorize(
                self.p + self.at @ (sparse.diags_array(rho) @ self.a) + sparse.diags_array(proximal)
            )
        else:
            self._solve = factorize(self._saddle + sparse.diags_array(np.concatenate([proximal, -1 / rho])))
