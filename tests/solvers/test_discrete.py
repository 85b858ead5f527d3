import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.discrete_problems import exact_optimum, instance, objective
from qadmm import Codebook, Lattice, QadmmError
from qadmm.admm.penalty import Balanced, Geometric
from qadmm.solvers import is_stationary, solve_discrete
from qadmm.solvers.discrete.reduction import reduced_basis

METHODS = ["auto", "admm-q", "i-admm-q", "admm-r", "admm-s", "pgd", "gd-proj"]
FINITE = [
    ("sign", [-1, 1]),
    ("ternary", [-1, 0, 1]),
    ("int2", [-1.5, -0.5, 0.5, 1.5]),
    (Codebook([-2, 0.25, 0.5, 3]), [-2, 0.25, 0.5, 3]),
    (Lattice(0.5, 0, 2), [0, 0.5, 1, 1.5, 2]),
    (Lattice(2, 1, 3), [2]),
]
seeds = st.integers(0, 10**6)


def random_problem(seed, size, kind="definite"):
    random = np.random.default_rng(seed)
    factor = random.standard_normal((size // 2 if kind == "singular" else size, size))
    return factor + factor.T if kind == "indefinite" else factor.T @ factor, 3 * random.standard_normal(size)


def brute_force(Q, b, levels):
    points = np.array(list(itertools.product(levels, repeat=len(b))), dtype=float)
    return ((points @ Q / 2 + b) * points).sum(1).min()


# The default


@given(seeds, st.sampled_from(FINITE), st.sampled_from(["definite", "singular", "indefinite"]), st.booleans())
def test_default_matches_brute_force(seed, grid_and_levels, kind, lazy):
    """With one iteration from one start, branch and bound has to do the work."""
    (grid, levels), (Q, b) = grid_and_levels, random_problem(seed, 6, kind)
    solution = solve_discrete(Q, b, grid, **({"starts": 1, "iterations": 1} if lazy else {}))
    assert set(solution.x) <= set(levels)
    assert solution.objective == pytest.approx(objective(Q, b, solution.x))
    assert solution.objective == pytest.approx(brute_force(Q, b, levels))
    assert solution.optimal is True


@pytest.mark.parametrize("size", [8, 16, 32])
def test_default_finds_the_optimum_of_the_papers_instances(size):
    pytest.importorskip("fpylll")
    for seed in range(500, 504):
        Q, b = instance(size, 30, seed)
        best = objective(Q, b, exact_optimum(Q, b))
        assert solve_discrete(Q, b, Lattice(8)).objective == pytest.approx(best, abs=1e-4)


def test_default_is_no_worse_than_zero():
    """On this instance, zero beats everything that annealing and branching find."""
    assert solve_discrete(*instance(64, 30, 3), Lattice(8)).objective <= 0


def test_a_run_that_is_about_to_overflow_has_diverged():
    solution = solve_discrete([[11.0]], [0.0], Lattice(1), method="pgd", penalty=1.0, starts=[1.0], iterations=150)
    assert (solution.status, solution.x.tolist()) == ("diverged", [1])  # x is multiplied by -10 at each step


def test_optimal_is_claimed_only_when_true():
    pytest.importorskip("fpylll")
    from qadmm.solvers.discrete.problem import Problem
    from qadmm.solvers.discrete.search import Effort, search

    outcomes = set()
    for seed, width in itertools.product(range(6), (1, 30, 1000)):
        Q, b = instance(20, 30, seed)
        x, optimal = search(Problem.read(Q, b, Lattice(8)), Effort(1, 1, width, torch.Generator()))
        outcomes.add((bool(optimal), torch.equal(x[0, 0], exact_optimum(Q, b))))
    assert {(True, True), (False, False)} <= outcomes
    assert (True, False) not in outcomes


@given(seeds, st.sampled_from([Lattice(0.3), Lattice(1, low=0), Lattice(1, -50, 50), "int4"]), st.integers(1, 20))
def test_default_is_never_worse_than_rounding(seed, grid, size):
    Q, b = random_problem(seed, size)
    rounding = solve_discrete(Q, b, grid, method="gd-proj").objective
    assert solve_discrete(Q, b, grid, starts=1, iterations=2).objective <= rounding + 1e-9 * abs(rounding)


@pytest.mark.parametrize("grid", [Lattice(1, low=0), Lattice(1, high=1), Lattice(1, -9, 9)], ids=repr)
def test_lattices_with_bounds(grid):
    for seed in range(4):
        Q, b = random_problem(seed, 3)
        Q += np.eye(3)
        levels = [level for level in range(-12, 13) if grid.bounds[0] <= level <= grid.bounds[1]]
        assert solve_discrete(Q, b, grid).objective == pytest.approx(brute_force(Q, b, levels))


def test_maximum_cut_of_the_petersen_graph():
    adjacency = np.array([[not a & b for a in PAIRS] for b in PAIRS], dtype=float)
    solution = solve_discrete(adjacency, np.zeros(10), "sign")
    assert (15 - solution.objective) / 2 == 12


PAIRS = [set(pair) for pair in itertools.combinations(range(5), 2)]


def test_singular_but_bounded_problems():
    assert solve_discrete([[1, 1], [1, 1]], [-3.2, -3.2], Lattice(1)).objective == pytest.approx(4.5 - 9.6)
    assert solve_discrete([[1, 0], [0, 0]], [-2, 5], Lattice(1, low=-1)).x.tolist() == [2, -1]
    assert solve_discrete([[1, 1], [1, 1]], [-3, -1], Lattice(1, low=0)).x.tolist() == [3, 0]
    assert solve_discrete(np.zeros((2, 2)), [1, -1], "ternary").x.tolist() == [-1, 1]
    factor, x = torch.randn(3, 6), torch.randn(6)
    Q = factor.T @ factor  # singular only up to float32's rounding
    assert solve_discrete(Q, -Q @ x, Lattice(0.1)).objective == pytest.approx(float(-x @ Q @ x / 2), abs=0.01)


def test_reduction_is_unimodular_and_meets_the_conditions():
    Q, _ = instance(16, 30, 0)
    basis = reduced_basis(Q)
    assert torch.equal(basis, basis.round())
    assert abs(float(basis.det())) == pytest.approx(1)
    lower = torch.linalg.cholesky(basis @ Q @ basis.T)
    diagonal = lower.diagonal()
    assert (lower / diagonal).tril(-1).abs().max() < 0.52
    assert (lower.diagonal(-1) ** 2 + diagonal[1:] ** 2 >= 0.98 * diagonal[:-1] ** 2).all()


# The published methods


def reference(method, Q, b, start, rho, iterations, beta=None, relaxation=1.0, dual_step=1.0):
    """Algorithms 1 and 4 and PGD on the integers, line by line. Returns the augmented Lagrangians."""
    x, y, dual, values = start, start, -(Q @ start + b), [objective(Q, b, start)]
    for _ in range(iterations):
        if method == "pgd":
            x = y = np.rint(x - (Q @ x + b) / rho)
        else:
            z = x + dual / rho
            y, distance = np.rint(z), np.linalg.norm(np.rint(z) - z)
            if method == "admm-s" and beta / rho <= distance:
                y = z + beta / rho * (y - z) / distance
            mixed = relaxation * y + (1 - relaxation) * x
            x = np.linalg.solve(Q + rho * np.eye(len(b)), rho * mixed - dual - b)
            dual = dual + dual_step * rho * (x - mixed)
        soft = beta * np.linalg.norm(np.rint(y) - y) if beta else 0
        values.append(objective(Q, b, x) + dual @ (x - y) + rho / 2 * (x - y) @ (x - y) + soft)
    return values


@pytest.mark.parametrize(
    ("method", "rho", "ours", "theirs"),
    [
        ("admm-q", 2.0, {}, {}),
        ("admm-q", 2.0, *[{"relaxation": 1.4, "dual_step": 0.6}] * 2),
        ("admm-r", 2.0, {"probability": 1.0}, {}),
        ("i-admm-q", 2.0, {"inexactness": 1e-9}, {}),
        ("admm-s", 2.0, {"softness": 1.3}, {"beta": 1.3}),
        ("pgd", 20.0, {}, {}),
    ],
)
def test_methods_follow_the_papers_algorithms(method, rho, ours, theirs):
    (Q, b), start = random_problem(3, 8), np.arange(8.0) * 3
    solution = solve_discrete(
        Q, b, Lattice(1), method=method, penalty=rho, starts=start, iterations=20, history=True, **ours
    )
    np.testing.assert_allclose(solution.lagrangian[0], reference(method, Q, b, start, rho, 20, **theirs), atol=1e-5)


def test_admm_r_updates_a_share_of_the_coordinates():
    options = {"method": "admm-r", "penalty": 1.0, "starts": np.zeros((40, 50)), "iterations": 1, "probability": 0.2}
    assert solve_discrete(np.eye(50), -np.ones(50), Lattice(1), **options).points.mean() == pytest.approx(0.2, abs=0.03)


@given(seeds, st.sampled_from(["admm-q", "i-admm-q", "admm-r", "admm-s", "pgd"]), st.booleans())
def test_above_the_bound_the_lagrangian_falls_to_a_stationary_point(seed, method, convex):
    Q, b = random_problem(seed, 6, "definite" if convex else "indefinite")
    grid = Lattice(1) if convex else Lattice(1, -20, 20)
    rho = {"i-admm-q": 6, "pgd": 1}.get(method, 1.42 if convex else 2.2) * np.linalg.norm(Q, 2)
    starts = np.random.default_rng(seed).integers(-20, 21, (4, 6))
    solution = solve_discrete(Q, b, grid, method=method, penalty=rho, starts=starts, history=True, iterations=500)
    slack = 1e-9 * np.abs(solution.lagrangian).max()
    if method != "i-admm-q":  # its proof adds a multiple of the last step to the Lagrangian
        assert np.diff(solution.lagrangian).max() <= slack
    if method != "admm-s":  # its limit need not be on the grid
        assert solution.status == "solved"
        assert is_stationary(Q, b, grid, solution.points, rho).all()
        assert (solution.objectives <= solution.lagrangian[:, 0] + slack).all()


def test_stationarity():
    Q, b = [[2.0]], [-6.0]  # the gradient at 0 is -6, so 0 stays put once 6/ρ ≤ ½
    assert [is_stationary(Q, b, Lattice(1), [0], rho) for rho in (11.9, 12, 50)] == [False, True, True]
    assert is_stationary(Q, b, Lattice(1), [[3], [2], [3.2]], 2).tolist() == [True, False, False]
    assert is_stationary(Q, b, Lattice(1, high=0), [0], 1) is True
    assert is_stationary(Q, [[-6.0], [0.0]], Lattice(1), [[3], [3]], 2).tolist() == [True, False]


@pytest.mark.parametrize("penalty", [Geometric(0.5, 500), "he", "wohlberg", "spectral", Balanced(5, 1.5)], ids=str)
def test_a_schedule_or_a_rule_beats_the_safe_penalty(penalty):
    Q, b = instance(12, 30, 0)
    options = {"method": "admm-q", "starts": 10 * torch.randn(20, 12), "iterations": 400}
    safe, ours = (solve_discrete(Q, b, Lattice(8), penalty=rho, **options).objectives for rho in (None, penalty))
    assert ours.median() < safe.median()


def test_statuses():
    Q, b = instance(8, 30, 0)
    assert solve_discrete(Q, b, Lattice(8), method="admm-q", penalty=0.1, iterations=30).status == "iteration_limit"
    diverged = solve_discrete(Q, b, Lattice(8), method="pgd", penalty=1.0, starts=torch.full((8,), 8.0))
    assert (diverged.status, diverged.x.tolist()) == ("diverged", [8] * 8)


# Inputs and outputs


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_gives_what_its_problems_give_alone(method):
    Q, b = torch.from_numpy(random_problem(0, 6)[0]).float(), 4 * torch.randn(3, 6)
    options = {"method": method} | ({"probability": 1.0} if method == "admm-r" else {})
    batch = solve_discrete(Q, b, Lattice(0.5), **options)
    assert (batch.x.dtype, batch.objective.shape) == (torch.float32, (3,))
    torch.testing.assert_close(batch.x, torch.stack([solve_discrete(Q, row, Lattice(0.5), **options).x for row in b]))


def test_kinds_of_array():
    sparse = pytest.importorskip("scipy.sparse")
    Q, b = random_problem(0, 5)
    expected = solve_discrete(Q, b, Lattice(1)).x
    assert isinstance(expected, np.ndarray)
    for matrix in (sparse.csr_array(Q), Q.tolist(), 2 * np.triu(Q) - np.diag(np.diag(Q)), torch.tensor(Q).to_sparse()):
        assert solve_discrete(matrix, b, Lattice(1)).x.tolist() == expected.tolist()


def test_seed_decides_and_the_global_generator_is_left_alone():
    (Q, b), state = instance(8, 30, 0), torch.get_rng_state()
    options = {"method": "admm-r", "penalty": 1.0, "starts": 8, "iterations": 30}
    first, again, other = (solve_discrete(Q, b, Lattice(8), seed=seed, **options).points for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": np.ones((2, 3))}, "square"),
        ({"Q": "text"}, "array of numbers"),
        ({"Q": np.eye(2) * 1j}, "real"),
        ({"b": [1, 2, 3]}, r"b must have the shape \(2,\)"),
        ({"b": [1, np.nan]}, "Non-finite.* b"),
        ({"Q": np.diag([1, -1])}, "is unbounded"),
        ({"Q": np.diag([1, 0])}, "is unbounded"),
        ({"Q": np.diag([1, 0]), "grid": Lattice(1, high=3)}, "is unbounded"),
        ({"Q": np.diag([1, -1]), "grid": Lattice(1, low=0)}, "may be unbounded"),
        ({"Q": np.diag([1, -1]), "grid": "sign", "method": "gd-proj"}, "unbounded without"),
        ({"Q": np.diag([1, -3]), "grid": "sign", "method": "admm-q", "penalty": 2}, "above 3"),
        ({"grid": "int1"}, "Unknown grid"),
        ({"method": "admm_q"}, "Did you mean 'admm-q'"),
        ({"penalty": 1.0}, "'auto' has no use for `penalty`"),
        ({"method": "admm-q", "penalty": 0}, "penalty must be"),
        ({"method": "admm-q", "penalty": "fast"}, "Unknown penalty rule"),
        ({"method": "pgd", "penalty": "he"}, "no residuals"),
        ({"method": "admm-q", "relaxation": 3}, "relaxation"),
        ({"method": "admm-r", "probability": 0}, "probability"),
        ({"iterations": 0}, "iterations must be"),
        ({"starts": 2.5}, "starts must be"),
        ({"starts": np.zeros((4, 3))}, "starts must have the shape"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(QadmmError, match=message):
        solve_discrete(**{"Q": np.eye(2), "b": [1.0, 1.0], "grid": Lattice(1)} | change)
