"""Which rules help quantization: on Huang et al.'s discrete problems, and on a small network."""

import itertools
from statistics import geometric_mean, mean, stdev

import torch

import qadmm
from benchmarks import discrete_problems
from benchmarks.common import print_table, remembered
from benchmarks.tasks import TASKS
from qadmm import solvers
from qadmm.admm import Geometric
from qadmm.admm.acceleration import ACCELERATIONS
from qadmm.solvers.tuning import PENALTIES

SIZE, STARTS, ITERATIONS = 16, 32, 300
RATE = 1e-2  # the best of three, for the default setting and another seed
FIRST_PENALTY = {"admm-q": 0.01, "admm-r": 0.1}  # for each method, the best of seven schedules on other instances
GRID = qadmm.Lattice(discrete_problems.STEP)
ROWS = {
    "rising schedule": {},
    "fixed: convergence bound": {"penalty": None},
    "fixed: ghadimi or di_cairano": {"penalty": "ghadimi"},  # equal, for the constraint x = y
    "fixed: acary": {"penalty": "acary"},
    "fixed: normal": {"penalty": 1.0},
    **{f"rule: {name}": {"penalty": name} for name in ("he", "wohlberg", "spectral")},
    **{f"relaxation {value}": {"relaxation": value} for value in (0.5, 1.5)},
    **{f"dual step {value:g}": {"dual_step": value} for value in (0.0, 0.1, 1.0, 1.6)},
    **{f"acceleration: {name}": {"acceleration": name} for name in ACCELERATIONS},
}


def excess(variance, seed, method, options):
    """The median start's objective above the continuous minimum, as a multiple of the exact optimum's."""
    Q, b = discrete_problems.instance(SIZE, variance, seed)
    starts = GRID.project(10 * torch.randn(STARTS, SIZE, dtype=Q.dtype, generator=torch.Generator().manual_seed(seed)))
    unit = Q.logdet().div(SIZE).exp().item()
    options = {"penalty": Geometric(FIRST_PENALTY[method] * unit, unit)} | options
    found = solvers.solve_discrete(
        Q, b, GRID, method=method, starts=starts, iterations=ITERATIONS, **options
    ).objectives
    points = torch.linalg.solve(Q, -b), discrete_problems.exact_optimum(Q, b)
    floor, optimum = (discrete_problems.objective(Q, b, point) for point in points)
    return (found.median().item() - floor) / (optimum - floor)


def discrete_score(method, options):
    return geometric_mean(excess(*case, method, options) for case in itertools.product((10, 30, 50), range(4)))


def accuracy(seed, options, rate=RATE):
    """A binary 784-64-64-10 network on Fashion-MNIST, trained from scratch and scored on held-out training images."""
    task = TASKS["mlp-scratch"]
    model = task.start(seed)
    base = torch.optim.Adam(model.parameters(), rate, fused=True)
    optimizer = qadmm.ADMMQuantizer(model, base, "binary", task.steps, **options)
    task.train(model, optimizer, base, task.steps, seed)
    optimizer.finalize(task.batches(task.refresh_batches, seed))
    return task.score(model, "validation")[0]


def network_score(options):
    if "acceleration" in options or options.get("penalty", 1) in (None, *PENALTIES):
        return "n/a"
    scores = [accuracy(seed, options) for seed in range(3)]
    return f"{mean(scores):.1f} ± {stdev(scores):.1f}"


def row(name, options):
    key = name.replace(":", "").replace(" ", "-")
    scores = remembered("rules", key, lambda: [discrete_score(method, options) for method in ("admm-q", "admm-r")])
    return (
        name,
        *(f"{score:.3g}" for score in scores),
        remembered("rules", f"{key}-network", lambda: network_score(options)),
    )


def main():
    print_table(("setting", "ADMM-Q", "ADMM-R", "network"), [row(name, options) for name, options in ROWS.items()])


if __name__ == "__main__":
    main()
