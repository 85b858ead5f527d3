"""Measured convergence against the theorems of Ghadimi et al. and of Gu and Yang."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.optimize import minimize

from benchmarks.dual_step import closed_form, worst_case
from qadmm import QadmmError, solvers
from qadmm.admm import lyapunov_measure

seeds = st.integers(0, 10_000)


def quadratic(seed, eigenvalues):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T, random.normal(size=len(eigenvalues)), random


def history(solve, *data, steps, **options):
    iterates = []
    solve(*data, tol=1e-30, max_iterations=steps, callback=iterates.append, **options)
    return iterates


@pytest.mark.parametrize(("delta", "rho", "factor"), [(0.01, 0.1, 1 / 6.05), (5, 5, 0.5), (1600, 400, 1 / 3.125)])
def test_ridge_converges_at_the_rate_of_theorem_1(delta, rho, factor):
    Q, q, _ = quadratic(0, [1, 10, 30, 100])
    assert solvers.tune_ridge(Q, delta, relaxation=1) == pytest.approx((rho, 1, factor))
    best = np.linalg.solve(Q + delta * np.eye(4), -q)
    *_, before, after = history(solvers.solve_ridge, Q, q, delta, relaxation=1, steps=11)
    assert after.penalty == pytest.approx(rho)
    assert norm(after.y - best) / norm(before.y - best) == pytest.approx(factor, rel=0.02)


def test_ridge_converges_at_the_predicted_rate_for_any_setting():
    Q, q, _ = quadratic(0, [1, 10, 30, 100])
    best = np.linalg.solve(Q + np.eye(4), -q)
    *_, before, after = history(solvers.solve_ridge, Q, q, 1, penalty=20, relaxation=1.5, steps=60)
    predicted = solvers.tune_ridge(Q, 1, penalty=20, relaxation=1.5).factor
    assert norm(after.y - best) / norm(before.y - best) == pytest.approx(predicted, rel=1e-4)


@given(seeds, st.floats(1e-3, 1e3))
def test_ridge_takes_one_step_with_rho_delta_and_relaxation_2(seed, delta):
    Q, q, _ = quadratic(seed, np.geomspace(1, 1200, 20))
    assert solvers.tune_ridge(Q, delta) == pytest.approx((delta, 2, 0))
    found = solvers.solve_ridge(Q, q, delta)
    assert (found.status, found.iterations) == ("solved", 1)
    assert found.x == pytest.approx(np.linalg.solve(Q + delta * np.eye(20), -q))
    assert found.objective == pytest.approx(q @ found.x / 2)


@pytest.mark.parametrize("options", [{"dual_step": 1.6}, {"acceleration": "nesterov"}, {"rule": "he", "penalty": 1e3}])
def test_ridge_takes_the_shared_options(options):
    Q, q, _ = quadratic(0, [1, 10, 30, 100])
    assert solvers.solve_ridge(Q, q, 2, **options).x == pytest.approx(np.linalg.solve(Q + 2 * np.eye(4), -q), abs=1e-5)
    with pytest.raises(QadmmError, match="delta"):
        solvers.solve_ridge(Q, q, 0, **options)


def test_the_spectral_rule_recovers_the_curvatures_of_two_quadratics():
    iterates = history(
        solvers.solve_ridge,
        9 * np.eye(3),
        [1, 2, 3],
        4,
        steps=5,
        penalty=0.5,
        relaxation=1,
        rule="spectral",
        rule_period=2,
    )
    assert iterates[-1].penalty == pytest.approx(6)


def contractions(P, q, A, upper, steps, **options):
    """The ratios of successive residuals Fᵏ⁺¹vᵏ⁺¹ - Fᵏvᵏ, until they reach rounding."""
    iterates = history(solvers.solve_qp, P, q, A, None, upper, steps=steps, **options)
    changes = norm(np.diff([now.y + now.dual / now.penalty for now in iterates], axis=0), axis=1)
    return (changes[1:] / changes[:-1].clip(1e-9))[changes[1:] > 1e-9]


@pytest.mark.parametrize("relaxation", [1, 2])
@given(seed=seeds)
def test_no_qp_iteration_is_slower_than_theorems_4_and_7_allow(relaxation, seed):
    P, q, random = quadratic(seed, np.geomspace(1, 100, 10))
    A = random.normal(size=(5, 10))
    low, *_, high = np.linalg.eigvalsh(A @ np.linalg.solve(P, A.T))
    mean = np.sqrt(low * high)
    factor = (high if relaxation == 1 else high - mean) / (high + mean)
    assert solvers.tune_qp(P, A, relaxation=relaxation) == pytest.approx((1 / mean, relaxation, factor))
    measured = contractions(P, q, A, random.normal(size=5), 30, penalty="ghadimi", relaxation=relaxation)
    assert measured.max() <= factor + 1e-5


@pytest.mark.parametrize("relaxation", [1, 2])
@pytest.mark.parametrize(("upper", "detuning"), [(1e3, 1), (1e3, 3), (-1e3, 1), (-1e3, 1 / 3)])
def test_the_predicted_qp_factor_is_attained_with_all_or_no_rows_active(relaxation, upper, detuning):
    P, A = np.diag([1, 10, 100]), np.eye(3)
    tuning = solvers.tune_qp(P, A, penalty=10 * detuning, relaxation=relaxation)
    measured = contractions(P, np.ones(3), A, upper, 60, penalty=tuning.penalty, relaxation=relaxation)
    assert measured[-1] == pytest.approx(tuning.factor, rel=1e-3)
    assert tuning.factor >= solvers.tune_qp(P, A, relaxation=relaxation).factor - 1e-12


def test_example_46():
    P, A = [[40.513, 0.069], [0.069, 40.389]], [[-1, 0], [0, -1], [0.1151, 0.9934]]
    assert round(solvers.tune_qp(P, A).penalty, 1) == 28.6
    found = solvers.solve_qp(P, [0, 0], A, upper=[6, 6, -0.3422], penalty="ghadimi", relaxation=1)
    direction = np.linalg.solve(P, A[2])
    assert found.status == "solved" and round(found.penalty, 1) == 28.6
    assert found.x == pytest.approx(-0.3422 * direction / (direction @ A[2]), abs=1e-5)


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_no_search_beats_the_optimal_preconditioner(shape):
    P, q, random = quadratic(3, np.geomspace(1, 30, shape[1]))
    A = random.normal(size=shape) * np.geomspace(0.1, 10, shape[0])[:, None]
    gram = A @ np.linalg.solve(P, A.T)

    def condition(scales):
        eigenvalues = np.linalg.eigvalsh(scales[:, None] * gram * scales)
        return eigenvalues[-1] / eigenvalues[-min(shape)]

    scales, exact = solvers.optimal_preconditioner(P, A), solvers.optimal_preconditioner(P, A, floor=0)
    assert shape[0] > shape[1] or condition(scales) == pytest.approx(condition(exact))
    searched = minimize(lambda logs: condition(np.exp(logs)), -np.log(gram.diagonal()) / 2, method="Nelder-Mead")
    assert condition(exact) <= 1.0001 * searched.fun < condition(np.ones(shape[0])) / 10
    plain = solvers.solve_qp(P, q, A, -0.01, 0.01, penalty="ghadimi")
    scaled = solvers.solve_qp(P, q, A, -0.01, 0.01, preconditioner=scales)
    assert scaled.x == pytest.approx(plain.x, abs=1e-4)
    assert shape[0] > shape[1] or scaled.iterations < plain.iterations  # the theory needs independent rows


@given(seeds, st.floats(0.2, 1.618), st.floats(0.1, 10))
def test_the_measure_r_never_grows_up_to_the_golden_ratio(seed, gamma, rho):
    P, q, random = quadratic(seed, [0.01, 0.1, 1, 10])
    A = random.normal(size=(4, 4))
    best = solvers.solve_qp(P, q, A, -0.1, 0.1, tol=1e-10)
    iterates = history(solvers.solve_qp, P, q, A, -0.1, 0.1, steps=30, penalty=rho, dual_step=gamma, relaxation=1)
    errors = [(norm(now.dual - best.dual), norm(now.y - A @ best.x), norm(now.ax - now.y)) for now in iterates]
    measures = [lyapunov_measure(*norms, rho=rho, dual_step=gamma) for norms in errors]
    assert (np.diff(measures) <= 1e-8 * measures[0]).all() and measures[-1] < measures[0]


def test_the_measure_r_is_that_of_the_paper():
    assert lyapunov_measure(1, 2, 3, rho=2, dual_step=1.5) == 1 + 1.5 * 4 * 4 + 0.5 * 4 * 9


@pytest.mark.parametrize("gamma", [1.2, 1.61, 1.63, 2.0])
def test_the_worst_case_leaves_1_at_the_golden_ratio(gamma):
    worst = worst_case(gamma)
    assert worst == pytest.approx(closed_form(gamma), abs=1e-5)
    assert (worst > 1.001) == (gamma > 1.618)
