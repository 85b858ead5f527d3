import itertools
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy import sparse

from benchmarks.contact import errors, nearest_in_cone, read_dense, slip_norm
from qadmm import QadmmError, solvers
from qadmm.solvers.cones import project_cone, project_dual_cone

VARIANTS = list(itertools.product(["global", "reduced"], ["internal", "external"]))


def random_problem(seed=0, contacts=4, mu=0.4):
    random = np.random.default_rng(seed)
    root, H = random.normal(size=(15, 15)), random.normal(size=(15, 3 * contacts))
    f, w = random.normal(size=15), 0.05 * random.normal(size=3 * contacts)
    return solvers.ContactProblem(root @ root.T + np.eye(15), H, f, w, np.full(contacts, mu))


def worst_error(problem, found):
    return max(errors(problem.M, problem.H, problem.f, problem.w, problem.mu, found.v, found.r))


@given(st.lists(st.integers(-3, 3).map(float), min_size=3, max_size=3), st.sampled_from([0, 0.3, 1, 4]))
def test_cone_projections(point, mu):
    point, friction = np.array(point), np.array([mu], dtype=float)
    assert project_cone(point, friction) == pytest.approx(nearest_in_cone(point, mu))
    velocity = project_dual_cone(point, friction)
    reaction = velocity - point
    assert mu * norm(velocity[1:]) <= velocity[0] + 1e-12 and norm(reaction[1:]) <= mu * reaction[0] + 1e-12
    assert velocity @ reaction == pytest.approx(0)


@pytest.mark.parametrize(("form", "s_update"), VARIANTS)
@pytest.mark.parametrize(
    ("f", "mu", "v", "r"),
    [
        ([-10, 3, 4], 0.6, [0, 0, 0], [10, -3, -4]),  # sticks
        ([-10, 3, 4], 0.25, [0, 0.75, 1], [10, -1.5, -2]),  # slides, and does not lift off as the convex problem would
        ([-10, 3, 4], 0, [0, 1.5, 2], [10, 0, 0]),
        ([2, 30, 40], 0.6, [1, 15, 20], [0, 0, 0]),  # leaves
        ([0, 0, 0], 0.6, [0, 0, 0], [0, 0, 0]),
    ],
)
def test_a_mass_on_a_plane(form, s_update, f, mu, v, r):
    problem = solvers.ContactProblem(2 * np.eye(3), np.eye(3), f, np.zeros(3), [mu])
    found = solvers.solve_contact(problem, form=form, s_update=s_update)
    assert found.status == "solved"
    assert np.r_[found.v, found.u, found.r] == pytest.approx(v + v + r, abs=1e-4)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.3, 0.8]), st.integers(-6, 6))
def test_random_problems_are_solved_in_any_unit_of_mass(seed, mu, exponent):
    problem, unit = random_problem(seed, mu=mu), 10.0**exponent
    found = solvers.solve_contact(replace(problem, M=unit * problem.M, f=unit * problem.f))
    assert found.status == "solved"
    assert max(errors(problem.M, problem.H, problem.f, problem.w, problem.mu, found.v, found.r / unit)) < 1e-5


@pytest.mark.parametrize("rule", [None, "he", "wohlberg", "spectral"])
@pytest.mark.parametrize("acceleration", [None, "nesterov", "restart"])
@pytest.mark.parametrize("form", ["global", "reduced"])
def test_the_twelve_algorithms(rule, acceleration, form):
    problem = random_problem()
    tol = 1e-2 if acceleration == "nesterov" else 1e-6  # without restarts, momentum need not converge on a cone
    found = solvers.solve_contact(problem, penalty="ghadimi", rule=rule, acceleration=acceleration, form=form, tol=tol)
    assert found.status == "solved" and worst_error(problem, found) <= tol


@pytest.mark.parametrize(
    "options", [{"dual_step": 1.6}, {"penalty": "spectral"}, {"penalty": 1.0, "relaxation": 1.5}], ids=str
)
def test_the_shared_options(options):
    problem = random_problem()
    assert worst_error(problem, solvers.solve_contact(problem, **options)) <= 1e-6


def test_algorithm_6_in_lockstep_with_the_report():
    """He's rule with restarted acceleration, written with the report's scaled dual, up to its stopping rule."""
    problem, iterates = random_problem(mu=0), []
    options = {"rule": "he", "rule_period": 1, "acceleration": "restart", "stopping": "residuals", "tol": 1e-3}
    solvers.solve_contact(problem, penalty=100.0, callback=iterates.append, **options)
    M, A, rho, alpha, last = problem.M.toarray(), problem.H.toarray().T, 100.0, 1, np.inf
    y = z = y_hat = z_hat = np.zeros(12)
    for now in iterates:
        u = A @ np.linalg.solve(M + rho * A.T @ A, problem.f + rho * A.T @ (y_hat - problem.w - z_hat)) + problem.w
        new_y = np.maximum(u + z_hat, np.tile([0, -np.inf, -np.inf], 4))
        new_z = z_hat + u - new_y
        assert np.r_[now.penalty, now.y, now.dual] == pytest.approx(np.r_[rho, new_y, rho * new_z], abs=1e-9)
        primal, dual = norm(u - new_y), rho * norm(A.T @ (new_y - y_hat))
        primal_met = primal <= 12**0.5 * 1e-6 + 1e-3 * max(norm(u), norm(new_y))
        assert (primal_met and dual <= 15**0.5 * 1e-6 + 1e-3 * rho * norm(A.T @ new_z)) == (now is iterates[-1])
        combined = rho * (norm(new_z - z_hat) ** 2 + norm(new_y - y_hat) ** 2)
        following = (1 + (1 + 4 * alpha**2) ** 0.5) / 2
        weight, alpha, last = (
            ((alpha - 1) / following, following, combined) if combined < 0.999 * last else (0, 1, last / 0.999)
        )
        factor = 2 if primal > 10 * dual else 0.5 if dual > 10 * primal else 1
        y_hat, z_hat = new_y + weight * (new_y - y), (new_z + weight * (new_z - z)) / factor
        y, z, rho = new_y, new_z / factor, rho * factor
    assert rho < 100 and len(iterates) > 10


def test_the_four_initial_penalties():
    problem = solvers.ContactProblem(np.diag([1, 4, 16]), np.diag([1, 8, 4]), [-1, 0, 0], np.zeros(3), [0.3])
    for name, expected in {"ghadimi": 0.25, "di_cairano": 4, "acary": 2, "normal": 1}.items():
        assert solvers.solve_contact(problem, penalty=name).penalty == pytest.approx(expected)


def test_every_fclib_file_is_solved_by_default(data_dir):
    paths = sorted((data_dir / "fclib").glob("*.hdf5"))
    assert paths
    for path in paths:
        found = solvers.solve_contact(solvers.read_fclib(path))
        assert found.status == "solved" and max(errors(*read_dense(path), found.v, found.r)) <= 1e-6, path.name


@pytest.mark.parametrize(("form", "s_update"), VARIANTS)
def test_table_3(data_dir, form, s_update):
    problem = solvers.read_fclib(data_dir / "fclib/Box_Stacks-i1000-352-6.hdf5")
    assert round(slip_norm(replace(problem, f=-problem.f), form=form, s_update=s_update), 4) == 0.0710


def test_an_impossible_problem_is_not_solved():
    squeezed = solvers.ContactProblem(np.eye(3), np.c_[np.eye(3), -np.eye(3)], np.zeros(3), [-1, 0, 0] * 2, [0.3] * 2)
    assert solvers.solve_contact(squeezed, max_iterations=500).status == "iteration_limit"


def write(path, problem, storage="coo", **changes):
    entries = {"spacedim": [3], "vectors/f": problem.f, "vectors/w": problem.w, "vectors/mu": problem.mu}
    for name in "MH":
        matrix = getattr(problem, name).asformat(storage)
        count = {"csc": -1, "csr": -2, "coo": matrix.nnz}[storage]
        p, i = (matrix.col, matrix.row) if storage == "coo" else (matrix.indptr, matrix.indices)
        parts = {"m": matrix.shape[:1], "n": matrix.shape[1:], "nz": [count], "p": p, "i": i, "x": matrix.data}
        entries |= {f"{name}/{key}": value for key, value in parts.items()}
    with h5py.File(path, "w") as file:
        for key, value in (entries | changes).items():
            if value is not None:
                file[f"fclib_global/{key}"] = value
    return path


@pytest.mark.parametrize("storage", ["coo", "csc", "csr"])
@pytest.mark.parametrize("contacts", [0, 4])
def test_files_in_every_storage_with_and_without_contacts(tmp_path, storage, contacts):
    problem = random_problem(contacts=contacts)
    found = solvers.solve_contact(solvers.read_fclib(write(tmp_path / "p.hdf5", problem, storage)))
    assert found.status == "solved" and found.r.shape == found.u.shape == (3 * contacts,)
    assert problem.M @ found.v == pytest.approx(problem.H @ found.r + problem.f, abs=1e-5)


@pytest.mark.parametrize(
    ("storage", "changes", "message"),
    [
        ("coo", {"vectors/f": None}, "vectors/f is missing"),
        ("coo", {"vectors/mu": [0.3]}, "mu must have 4 entries"),
        ("coo", {"vectors/f": np.full(15, np.nan)}, "f holds NaN"),
        ("coo", {"spacedim": [2]}, "three dimensions"),
        ("coo", {"G/m": [1]}, "equality constraints"),
        ("coo", {"H/m": [10**12]}, "H has shape"),
        ("coo", {"H/nz": [999]}, "fewer than the 999"),
        ("coo", {"H/nz": [-7]}, "storage code"),
        ("coo", {"H/i": np.full(180, 99)}, "damaged"),
        ("csc", {"H/i": np.full(180, 10**6)}, "damaged"),
        ("csr", {"M/x": -np.ones(225)}, "M is singular or indefinite"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, storage, changes, message):
    with pytest.raises(QadmmError, match=f"bad.hdf5.*{message}"):
        solvers.read_fclib(write(tmp_path / "bad.hdf5", random_problem(), storage, **changes))


def test_other_files_are_refused(tmp_path):
    whole = write(tmp_path / "whole", random_problem()).read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text").write_text("not HDF5")
    with h5py.File(tmp_path / "local", "w") as file:
        file.create_group("fclib_local")
    for name, message in {"cut": "damaged", "text": "damaged", "local": "a local problem", "no": "no such"}.items():
        with pytest.raises(QadmmError, match=message):
            solvers.read_fclib(tmp_path / name)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: replace(p, mu=-p.mu), "negative"),
        (lambda p: replace(p, H=p.H.T), "H must have 15 rows"),
        (lambda p: replace(p, M=sparse.csr_array((15, 15))), "positive definite"),
        (lambda p: solvers.solve_contact(p, form="reduce"), "Did you mean 'reduced'"),
        (lambda p: solvers.solve_contact("file.hdf5"), "read_fclib"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(QadmmError, match=message):
        call(random_problem())
