"""The shared core's initial penalties and acceleration, as solve_discrete offers them."""

import pytest
import torch
from scipy import sparse

from qadmm import Lattice, solvers
from qadmm.solvers.tuning import PENALTIES, initial_penalty

GRID = Lattice(8)


def problem():
    root = torch.randn(6, 6, dtype=torch.float64)
    return root.T @ root, 20 * torch.randn(6, dtype=torch.float64), GRID.project(20 * torch.randn(6).double())


def lagrangian(Q, b, start, **options):
    settings = {"method": "admm-q", "starts": start, "iterations": 12, "history": True}
    return solvers.solve_discrete(Q, b, GRID, **settings, **options).lagrangian[0]


@pytest.mark.parametrize("name", PENALTIES)
def test_named_penalties_are_those_of_the_convex_solvers(name):
    Q, b, start = problem()
    rho = initial_penalty(name, sparse.csr_array(Q.numpy()), sparse.eye_array(6, format="csr"))
    torch.testing.assert_close(lagrangian(Q, b, start, penalty=name), lagrangian(Q, b, start, penalty=rho))


def test_nesterov_against_a_plain_reference():
    (Q, b, x), rho, alpha, expected = problem(), 3.0, 1.0, []
    found = lagrangian(Q, b, x, penalty=rho, acceleration="nesterov")
    dual = -(Q @ x + b)
    last_x, last_dual = x, dual
    for _ in range(12):
        y = GRID.project(x + dual / rho)
        new_x = torch.linalg.solve(Q + rho * torch.eye(6), rho * y - dual - b)
        new_dual, next_alpha = dual + rho * (new_x - y), (1 + (1 + 4 * alpha**2) ** 0.5) / 2
        weight, alpha = (alpha - 1) / next_alpha, next_alpha
        x, dual = new_x + weight * (new_x - last_x), new_dual + weight * (new_dual - last_dual)
        last_x, last_dual = new_x, new_dual
        expected.append(x @ Q @ x / 2 + b @ x + dual @ (x - y) + rho / 2 * (x - y).square().sum())
    torch.testing.assert_close(found[1:], torch.stack(expected))
