"""Frictional contact problems, and the files of the Frictional Contact Library (FCLIB)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qadmm.errors import QadmmError, require
from qadmm.files import PathLike
from qadmm.solvers.linear import Matrix, as_curvature, as_matrix, as_vector, sparse


@dataclass(frozen=True, eq=False)
class ContactProblem:
    """Find velocities v and reactions r with Mv = Hr + f, such that u = Hᵀv + w and r obey Coulomb's law.

    These are FCLIB's signs. Each contact has one coefficient in `mu` and three columns of H, the normal first.

    Raises:
        QadmmError: If the shapes do not fit, M is not positive definite, or a coefficient is negative.

    Example:
        >>> len(ContactProblem(np.eye(3), np.eye(3), np.array([-1.0, 0, 0]), np.zeros(3), np.array([0.5])).mu)
        1
    """

    M: Matrix
    H: Matrix
    f: np.ndarray
    w: np.ndarray
    mu: np.ndarray

    def __post_init__(self) -> None:
        mass, jacobian = as_curvature("M", self.M, definite=True), as_matrix("H", self.H)
        rows, columns = jacobian.shape
        if rows != mass.shape[0] or columns % 3:
            raise QadmmError(f"H must have {mass.shape[0]} rows and 3 columns a contact, not shape {jacobian.shape}.")
        sizes = {"f": rows, "w": columns, "mu": columns // 3}
        vectors = {name: as_vector(name, getattr(self, name), size) for name, size in sizes.items()}
        if (vectors["mu"] < 0).any():
            raise QadmmError("mu holds a negative coefficient of friction.")
        self.__dict__.update(M=mass, H=jacobian, **vectors)


def read_fclib(path: PathLike) -> ContactProblem:
    """Read a global three-dimensional problem from an FCLIB file.

    Returns:
        The problem, for `solve_contact`.

    Raises:
        QadmmError: If the file is missing or damaged, or holds another kind of problem.

    Example:
        >>> read_fclib("absent.hdf5")
        Traceback (most recent call last):
        qadmm.errors.QadmmError: Cannot read absent.hdf5: there is no such file.
    """
    h5py = require("h5py", "solvers")
    if not Path(path).is_file():
        raise QadmmError(f"Cannot read {path}: there is no such file.")
    try:
        with h5py.File(path, "r") as file:
            return _read_problem(file)
    except QadmmError as error:
        raise QadmmError(f"Cannot use {path}: {error}") from error
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError, OverflowError, MemoryError) as error:
        raise QadmmError(f"Cannot read {path}: it is damaged, or not an FCLIB file in HDF5 ({error}).") from error


def _read_problem(file: Any) -> ContactProblem:
    if "fclib_global" not in file:
        found = "a local problem" if "fclib_local" in file else "no FCLIB problem"
        raise QadmmError(f"it holds {found}. Only /fclib_global is supported.")
    group = file["fclib_global"]
    if "G" in group:
        raise QadmmError("equality constraints (the matrix G) are not supported.")
    if "spacedim" in group and _number(group, "spacedim") != 3:
        raise QadmmError(f"only three dimensions are supported, not {_number(group, 'spacedim')}.")
    f = _array(group, "vectors/f")
    w, mu = (_array(group, f"vectors/{name}") if _number(group, "H/n") else np.zeros(0) for name in ("w", "mu"))
    return ContactProblem(_matrix(group, "M", len(f), len(f)), _matrix(group, "H", len(f), len(w)), f, w, mu)


def _matrix(group: Any, name: str, *shape: int) -> Matrix:
    stored = _number(group, f"{name}/m"), _number(group, f"{name}/n")
    if stored != shape:
        raise QadmmError(f"{name} has shape {stored}, but the vectors need {shape}.")
    count = _number(group, f"{name}/nz")
    if count == 0 or 0 in shape:
        return sparse.csr_array(shape)
    p, i, x = (_array(group, f"{name}/{part}") for part in "pix")
    if count > 0:  # real files have the row in i and the column in p, although FCLIB's header says the opposite
        if count > min(len(p), len(i), len(x)):
            raise QadmmError(f"{name} holds fewer than the {count} entries that it declares.")
        return sparse.coo_array((x[:count], (i[:count], p[:count])), shape=shape)
    if count < -2:
        raise QadmmError(f"{name} has the unknown storage code nz = {count}.")
    layout, lines = (sparse.csc_array, shape[1]) if count == -1 else (sparse.csr_array, shape[0])
    matrix = layout((x[: p[lines]], i[: p[lines]], p[: lines + 1]), shape=shape)
    matrix.check_format(full_check=True)  # SciPy would otherwise trust the indices
    return matrix


def _array(group: Any, name: str) -> np.ndarray:
    if name not in group:
        raise QadmmError(f"{group.name}/{name} is missing.")
    return np.ravel(group[name][()]) if group[name].size else np.zeros(0)


def _number(group: Any, name: str) -> int:
    return int(_array(group, name)[0])
