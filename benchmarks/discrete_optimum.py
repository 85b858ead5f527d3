"""How often `solve_discrete` finds the optimum of the paper's problems: python -m benchmarks.discrete_optimum"""

import statistics
import time
from dataclasses import replace
from functools import partial

import torch

from benchmarks.common import print_table, remembered
from benchmarks.discrete_problems import STEP, exact_optimum, instance, objective
from qadmm import Lattice
from qadmm.solvers import solve_discrete
from qadmm.solvers.discrete.problem import Problem
from qadmm.solvers.discrete.search import Effort, search

INSTANCES = {8: 100, 16: 100, 32: 100, 64: 20}
VARIANCE = 30


def without_branching(Q, b) -> float:
    problem = Problem.read(Q, b, Lattice(STEP))
    x, _ = search(problem, replace(Effort.suited_to(problem, torch.Generator().manual_seed(0)), width=0))
    return objective(Q, b, x[0, 0])


def references(size: int, seed: int) -> dict:
    Q, b = instance(size, VARIANCE, seed)
    return {
        "continuous": objective(Q, b, torch.linalg.solve(Q, -b)),
        "exact": objective(Q, b, exact_optimum(Q, b, pruned=size > 48)),
        "admm": without_branching(Q, b),
        "rounding": solve_discrete(Q, b, Lattice(STEP), method="gd-proj").objective,
    }


def default(size: int, seed: int) -> dict:
    Q, b = instance(size, VARIANCE, seed)
    start = time.perf_counter()
    solution = solve_discrete(Q, b, Lattice(STEP))
    return {"default": solution.objective, "proved": solution.optimal, "seconds": time.perf_counter() - start}


def results(measure, size: int) -> list[dict]:
    key = f"{measure.__name__}-{size}"
    return [remembered("discrete", f"{key}-{seed}", partial(measure, size, seed)) for seed in range(INSTANCES[size])]


def row(size: int) -> list:
    runs = [a | b for a, b in zip(results(references, size), results(default, size), strict=True)]

    def excess(method):
        """The objective above the optimum, as a share of the optimum's height above the continuous minimum."""
        return [(run[method] - run["exact"]) / (run["exact"] - run["continuous"]) for run in runs]

    if min(excess("default")) < -1e-6:
        print(f"At d = {size} the default beat the reference, which therefore is not exact.")
    hits = [sum(gap < 1e-6 for gap in excess(method)) for method in ("default", "admm", "rounding")]
    proved, seconds = sum(run["proved"] for run in runs), [run["seconds"] for run in runs]
    times = f"{statistics.median(seconds):.2f} / {max(seconds):.2f}"
    return [size, len(runs), hits[0], proved, *hits[1:], f"{statistics.mean(excess('default')):z.1%}", times]


if __name__ == "__main__":
    header = ["d", "instances", "optimal", "proved", "without branching", "rounding", "mean excess", "seconds"]
    print_table(header, [row(size) for size in INSTANCES])
