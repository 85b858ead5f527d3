"""Gu and Yang's performance-estimation SDP: the most that one iteration can multiply their measure Rᵏ by."""

import itertools
import math

import cvxpy
import numpy as np

from benchmarks.common import print_table
from qadmm.admm.updates import GOLDEN_RATIO


def worst_case(gamma):
    """Maximise Rᵏ⁺¹ over all convex problems with Rᵏ = 1, through the Gram matrix of five vectors (their (3.18))."""
    gram = cvxpy.Variable((5, 5), PSD=True)
    ax, by, next_ax, next_by, dual = np.eye(5)  # each measured from the solution
    residual, next_residual, zero = ax + by, next_ax + next_by, np.zeros(5)

    def measure(dual, by, residual):
        return dual @ gram @ dual + gamma * (by @ gram @ by) + (gamma - 1) * (residual @ gram @ residual)

    def convex(*pairs):
        """A convex function has these pairs of point and subgradient just if every cycle through them is monotone."""
        for length in range(2, len(pairs) + 1):
            for cycle in itertools.permutations(range(len(pairs)), length):
                if cycle[0] == min(cycle):
                    steps = itertools.pairwise((*cycle, cycle[0]))
                    yield sum((pairs[i][0] - pairs[j][0]) @ gram @ pairs[i][1] for i, j in steps) >= 0

    constraints = [
        measure(dual, by, residual) == 1,
        *convex((zero, zero), (next_ax, dual - next_ax - by)),
        *convex((zero, zero), (by, dual + (gamma - 1) * residual), (next_by, dual - next_residual)),
    ]
    after = measure(dual - gamma * next_residual, next_by, next_residual)
    return cvxpy.Problem(cvxpy.Maximize(after), constraints).solve(solver="CLARABEL")


def closed_form(gamma):
    """1 up to the golden ratio, and their (4.2) beyond it."""
    if gamma <= GOLDEN_RATIO:
        return 1.0
    return 1 / (1 + 2 * (1 + gamma - gamma**2) / ((gamma - 1) * (gamma + math.sqrt(gamma**2 - 1))))


def main():
    steps = 1.0, 1.5, GOLDEN_RATIO, 1.65, 1.8, 2.0
    rows = [
        (name, *(f"{f(step):.6f}" for step in steps)) for name, f in (("SDP", worst_case), ("closed form", closed_form))
    ]
    print_table(("dual step", *(f"{step:.4g}" for step in steps)), rows)


if __name__ == "__main__":
    main()
