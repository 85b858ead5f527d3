"""solve_qp beside OSQP on the Maros-Mészáros problems."""

import json
import math
import timeit
from statistics import geometric_mean

import numpy as np
import scipy.io
from scipy import sparse

from benchmarks.common import data_folder, print_table
from qadmm import solvers

TARGET, LIMIT = 1e-5, 200_000


def problems(folder):
    """Yield each problem's name, its (P, q, A, lower, upper) as stored, and Clarabel's optimum."""
    for name, optimum in json.loads((folder / "objectives.json").read_text()).items():
        stored = scipy.io.loadmat(folder / name)
        yield name.removesuffix(".mat"), tuple(stored[key] for key in "PqAlu"), optimum


def error(data, optimum, x):
    """The larger of the objective's relative error and the worst violation of a bound, relative to max(1, |bound|)."""
    P, q, A, lower, upper = data
    rows = A @ x
    nearest = rows.clip(lower.ravel(), upper.ravel())
    violation = (abs(rows - nearest) / np.maximum(1, abs(nearest))).max()
    return max(abs(x @ (P @ x) / 2 + q.ravel() @ x - optimum) / abs(optimum), violation)


def run_osqp(data, tol, **settings):
    import osqp

    P, q, A, lower, upper = data
    q, lower, upper = (vector.ravel().astype(float) for vector in (q, lower, upper))
    lower, upper = np.where(lower > -1e20, lower, -np.inf), np.where(upper < 1e20, upper, np.inf)
    solver = osqp.OSQP()
    settings |= {"eps_abs": tol, "eps_rel": tol, "max_iter": LIMIT, "polishing": True, "verbose": False}
    solver.setup(sparse.csc_matrix(sparse.triu(P)), q, sparse.csc_matrix(A), lower, upper, **settings)
    return solver.solve(raise_error=False)


def loosest_tolerance(data, optimum):
    """Tune OSQP with hindsight: the loosest tolerance at which its polished answer meets the target."""
    for tol in 10.0 ** -np.arange(1, 11):
        result = run_osqp(data, tol, check_termination=1)
        if result.info.iter == LIMIT or error(data, optimum, result.x) <= TARGET:
            break
    return tol, result


def milliseconds(solve):
    return 1e3 * min(timeit.repeat(solve, number=1, repeat=3))


def measure(data, optimum):
    ours, same = solvers.solve_qp(*data), run_osqp(data, 1e-6)
    _, tuned = loosest_tolerance(data, optimum)
    return [
        *(ours.iterations, ours.factorizations, error(data, optimum, ours.x)),
        milliseconds(lambda: solvers.solve_qp(*data)),
        *(same.info.iter, error(data, optimum, same.x), milliseconds(lambda: run_osqp(data, 1e-6))),
        *(tuned.info.iter, error(data, optimum, tuned.x)),
    ]


def main():
    results = {name: measure(data, optimum) for name, data, optimum in problems(data_folder() / "maros-meszaros")}
    columns = zip(*results.values(), strict=True)
    results["geometric mean"] = [geometric_mean(max(value, math.ulp(1)) for value in column) for column in columns]
    formats = ",.0f", ".0f", ".0e", ".1f", ",.0f", ".0e", ".1f", ",.0f", ".0e"
    header = "iterations", "factorizations", "error", "ms", "OSQP iterations", "error", "ms", "tuned OSQP", "error"
    print_table(("problem", *header), [(name, *map(format, row, formats)) for name, row in results.items()])


if __name__ == "__main__":
    main()
