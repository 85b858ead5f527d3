import math
import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from benchmarks import qp as benchmark
from qadmm import QadmmError, solvers

INF = math.inf
SMALL = {"P": np.eye(2), "q": [-1, -1], "A": [[1, 1]], "lower": [0], "upper": [1]}


def planted(seed, n=8, m=12, rank=8):
    """A QP built around a known optimum, with equalities, one-sided rows and degenerate multipliers."""
    random = np.random.default_rng(seed)
    root, A, x = random.normal(size=(n, rank)), random.normal(size=(m, n)), random.normal(size=n)
    kind, rows = random.integers(5, size=m), A @ x
    lower = np.select([kind <= 1, kind == 2], [rows, -INF], rows - 1)
    upper = np.select([kind == 1, kind >= 3], [INF, rows + 1], rows)
    dual = np.select([kind <= 1, kind == 2], [-1, 1], 0) * random.random(m) * (random.random(m) < 0.8)
    P = root @ root.T
    q = -P @ x - A.T @ dual
    return (P, q, A, lower, upper), x, x @ P @ x / 2 + q @ x


@given(st.integers(0, 10_000), st.integers(1, 10), st.integers(0, 20), st.integers(0, 10), st.integers(-8, 8))
def test_planted_optima_are_found_in_any_units(seed, n, m, rank, exponent):
    (P, q, A, lower, upper), _, optimum = planted(seed, n, m, rank)
    unit, rows = 10.0**exponent, np.geomspace(1e-3, 1e3, m)
    found = solvers.solve_qp(unit * P, unit * q, rows[:, None] * A, rows * lower, rows * upper)
    assert found.status == "solved"
    assert found.objective / unit == pytest.approx(optimum, rel=1e-5, abs=1e-6)
    assert (A @ found.x).clip(lower, upper) == pytest.approx(A @ found.x, abs=1e-4)
    assert P @ found.x + q + A.T @ (rows * found.dual) / unit == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        *({"penalty": name} for name in ("ghadimi", "di_cairano", "acary", "normal")),
        *({"rule": name} for name in ("he", "wohlberg", "spectral")),
        *({"penalty": "ghadimi", "acceleration": name} for name in ("fast", "restart")),
        {"acceleration": "restart"},
        {"penalty": "wohlberg"},
        {"dual_step": 1.6},
        {"dual_step": 0.5, "relaxation": 1.3},
        {"preconditioner": np.linspace(0.5, 2, 12)},
    ],
    ids=str,
)
def test_every_option_reaches_the_optimum(options):
    data, x, _ = planted(0)
    found = solvers.solve_qp(*data, **options)
    assert found.status == "solved"
    assert found.x == pytest.approx(x, abs=1e-4)


def test_maros_meszaros_in_fewer_iterations_than_osqp(data_dir):
    ours, theirs = [], []
    for name, data, optimum in benchmark.problems(data_dir / "maros-meszaros"):
        found = solvers.solve_qp(*data)
        assert found.status == "solved" and benchmark.error(data, optimum, found.x) <= 1e-5, name
        ours.append(found.iterations)
        theirs.append(benchmark.run_osqp(data, 1e-5).info.iter)
    assert geometric_mean(ours) <= geometric_mean(theirs)


def test_a_large_sparse_problem_stays_sparse():
    size = 20_000  # the simplex: one full row, so that AᵀA would take 3 GB
    target = np.linspace(-1, 1, size)
    A = sparse.vstack([np.ones((1, size)), sparse.eye_array(size)])
    total = (target - 0.5).clip(0).sum()
    bounds = np.r_[total, np.zeros(size)], np.r_[total, np.full(size, INF)]
    found = solvers.solve_qp(sparse.eye_array(size), -target, A, *bounds)
    assert found.x == pytest.approx((target - 0.5).clip(0), abs=1e-5)


@pytest.mark.parametrize("penalty", [None, 1.0])
@pytest.mark.parametrize(
    ("data", "status"),
    [
        ((np.eye(1), [0], [[1], [1]], [1, -INF], [INF, 0]), "infeasible"),
        ((np.eye(2), [1, 2], [[1, 1], [2, 2]], [1, 2.01], [1, 2.01]), "infeasible"),
        ((np.eye(1), [0], [[0]], [1], [2]), "infeasible"),
        ((np.eye(1), [0], [[1]], [1], [0]), "infeasible"),
        ((np.zeros((2, 2)), [-1, 0], [[0, 1], [0, 1]], [1, -INF], [INF, 0]), "infeasible"),  # with a ray of descent
        ((np.zeros((1, 1)), [-1], [[1]], [0], [1e20]), "unbounded"),
        ((np.ones((2, 2)), [1, 0]), "unbounded"),
        ((np.diag([1, 0]), [1e3, -1e-3], np.eye(2), 0), "unbounded"),
    ],
)
def test_a_problem_without_an_optimum_says_why(data, status, penalty):
    found = solvers.solve_qp(*data, penalty=penalty)
    assert (found.status, found.objective) == (status, INF if status == "infeasible" else -INF)


@pytest.mark.parametrize(
    ("data", "x"),
    [
        ((np.diag([1, 1e-10]), [0, -1]), [0, 1e10]),
        ((np.zeros((1, 1)), [-1], [[1]], 0, 1e12), [1e12]),
        ((np.eye(1), [0], [[1e-9]], [1]), [1e9]),
        ((np.eye(2), [1, 1], np.eye(2), 0), [0, 0]),
    ],
)
def test_a_distant_or_zero_optimum_is_still_an_optimum(data, x):
    found = solvers.solve_qp(*data)
    assert found.status == "solved"
    assert found.x == pytest.approx(x, rel=1e-5, abs=1e-6)


def test_the_iteration_limit_has_its_own_status():
    found = solvers.solve_qp(*planted(0)[0], max_iterations=3)
    assert (found.status, found.iterations) == ("iteration_limit", 3)


def test_a_dual_step_past_the_golden_ratio_warns_and_can_diverge():
    with pytest.warns(UserWarning, match="golden ratio"):
        assert solvers.solve_qp(**SMALL, penalty=10.0, dual_step=5).status == "diverged"


@pytest.mark.parametrize("convert", [torch.tensor, lambda a: torch.tensor(a).to_sparse(), sparse.coo_matrix])
def test_tensors_and_sparse_arrays_go_in_and_stay_unchanged(convert):
    (P, q, A, lower, upper), x, _ = planted(1)
    given_q = torch.tensor(q, requires_grad=True)
    found = solvers.solve_qp(convert(P), given_q, convert(A), lower, upper)
    torch.testing.assert_close(found.x, torch.tensor(x), atol=1e-5, rtol=0)
    assert given_q.tolist() == q.tolist()
    assert torch.equal(pickle.loads(pickle.dumps(found)).dual, found.dual)


def test_a_singular_matrix_in_single_precision_is_not_called_indefinite():
    root = torch.randn(30, 5)
    assert solvers.solve_qp(root @ root.T, torch.randn(30), torch.eye(30), -1, 1).status == "solved"


def test_a_warm_start_at_the_solution_stops_at_once():
    (P, q, A, lower, upper), _, _ = planted(2)
    program = solvers.QuadraticProgram(P, A)
    assert program.solve(q, lower, upper, start=program.solve(q, lower, upper, tol=1e-9)).iterations == 1


def test_the_mpc_example_keeps_one_factorization(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "scripts/mpc.py"), run_name="__main__")
    cold, warm = (list(map(float, re.findall(r"[\d.]+", line))) for line in capsys.readouterr().out.splitlines())
    assert warm[0] < cold[0] and warm[1] == cold[1] == 1 and warm[2] < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": [[1, 2], [2, 1]]}, "P is indefinite"),
        ({"P": [[0, 1], [1, 0]]}, "P is indefinite"),
        ({"P": sparse.diags_array([-1, 1.9, -1], offsets=[-1, 0, 1], shape=(300, 300))}, "P is indefinite"),
        ({"P": [[2, 1], [0, 2]]}, "not symmetric"),
        ({"P": np.ones((2, 3))}, "square"),
        ({"P": np.eye(2) * 1j}, "real numbers"),
        ({"q": [1, math.nan]}, "q holds NaN"),
        ({"q": [1, 2, 3]}, "q must have 2 entries"),
        ({"A": [[1, INF]]}, "A holds NaN or infinite"),
        ({"A": [[1, 1, 1]]}, "A must have 2 columns"),
        ({"lower": [math.nan]}, "lower holds NaN"),
        ({"upper": [1, 1]}, "upper must have 1 entries"),
        ({"P": np.zeros((2, 2)), "penalty": "ghadimi"}, "positive definite"),
        ({"penalty": -1}, "penalty must be"),
        ({"preconditioner": [0]}, "preconditioner must be positive"),
        ({"tol": 0}, "tol must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"max_iteration": 5}, "Did you mean 'max_iterations'"),
        ({"start": [0, 0]}, "start must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(QadmmError, match=message):
        solvers.solve_qp(**SMALL | change)


def test_extras_load_only_when_a_solver_needs_them():
    program = """
import sys
sys.modules.update(scipy=None, h5py=None, cvxpy=None)
from qadmm import solvers
solvers.solve_consensus, solvers.solve_sharing
solvers.solve_qp
"""
    lines = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "line 6" in lines and 'pip install ".[solvers]"' in lines
