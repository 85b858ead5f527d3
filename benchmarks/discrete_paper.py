"""Section 7 and Appendix E of Huang et al., with the default method added: python -m benchmarks.discrete_paper

Each method keeps, for each instance, the setting with the best median over the starts. All settings and starts of a
method run as one batch. `--full` takes the paper's whole grids and iteration counts, which costs hours.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import RUNS, print_table, remembered
from benchmarks.discrete_problems import STEP, exact_optimum, instance, objective
from qadmm import Lattice
from qadmm.errors import require
from qadmm.solvers import solve_discrete
from qadmm.solvers.discrete import published
from qadmm.solvers.discrete.problem import Problem

TABLE_1 = [(8, 30), (16, 30), (32, 30), (64, 30), (16, 10), (16, 50), (16, 70)]
INSTANCES, STARTS = 5, 50
ITERATIVE = {"pgd": "PGD", "admm-q": "ADMM-Q", "admm-s": "ADMM-S", "admm-r": "ADMM-R"}
LABELS = {"gd-proj": "GD+Proj", **ITERATIVE, "auto": "default"}
PAIRS = [("admm-q", "admm-s"), ("admm-q", "admm-r"), ("admm-s", "admm-r"), ("pgd", "admm-q"), ("admm-r", "auto")]


def settings(method: str, full: bool) -> list[tuple[float, float]]:
    """Table 2, as pairs of ρ (in units of Q's largest eigenvalue) and ADMM-S's β or ADMM-R's p."""
    second = {
        "admm-s": np.logspace(-5, 5, 21 if full else 11),
        "admm-r": (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99),
    }
    return list(itertools.product(10.0 ** np.arange(-2, 7 if full else 2), second.get(method, (1.0,))))


def tuned_objectives(problem: Problem, starts: torch.Tensor, method: str, full: bool) -> list[float]:
    grid = torch.tensor(settings(method, full))
    rho, second = grid.repeat_interleave(STARTS, 0).split(1, 1)
    iterations = (30_000, 100_000)[method == "pgd"] // (1 if full else 10)
    generator = torch.Generator().manual_seed(0)
    options = published.Settings(
        method, rho * problem.lipschitz, iterations, generator, probability=second, softness=second
    )
    runs = published.run(problem, starts.repeat(1, len(grid), 1), options)
    values = problem.f(runs.points).masked_fill(runs.diverged, torch.inf).view(len(grid), STARTS)
    return values[values.median(1).values.argmin()].tolist()


def measure(size: int, variance: int, seed: int, full: bool) -> dict:
    (Q, b), lattice = instance(size, variance, seed), Lattice(STEP)
    noise = torch.randn(1, STARTS, size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    problem, starts = Problem.read(Q, b, lattice), lattice.project(10 * noise)
    return {
        **{method: tuned_objectives(problem, starts, method, full) for method in ITERATIVE},
        **{method: [solve_discrete(Q, b, lattice, method=method).objective] * STARTS for method in ("gd-proj", "auto")},
        "exact": objective(Q, b, exact_optimum(Q, b, pruned=size > 48)),
        "continuous": objective(Q, b, torch.linalg.solve(Q, -b)),
    }


def heights(runs: list[dict], method: str) -> np.ndarray:
    """[instances, starts] heights above the continuous minimum, as multiples of the exact optimum's."""
    return np.array([(np.array(run[method]) - run["continuous"]) / (run["exact"] - run["continuous"]) for run in runs])


def differences(runs: list[dict], first: str, second: str) -> np.ndarray:
    return np.concatenate([np.subtract(run[first], run[second]) for run in runs]).round(4)


def print_tables(results: dict) -> None:
    def cell(runs, method):
        medians = np.median(heights(runs, method), axis=1)
        return f"{np.exp(np.log(medians).mean()):.2f} ({(medians < 1 + 1e-6).sum()})"

    rows = [[*key, *(cell(runs, method) for method in LABELS)] for key, runs in results.items()]
    print_table(["d", "σ²", *LABELS.values()], rows)
    everything, rows = [run for runs in results.values() for run in runs], []
    for first, second in [*PAIRS, ("gd-proj", "admm-q")]:
        gaps = differences(everything, first, second)
        shares = [f"{side.mean():.0%}" for side in (gaps > 0, gaps == 0, gaps < 0)]
        rows.append([f"{LABELS[second]} against {LABELS[first]}", *shares])
    print_table(["same start", "better", "equal", "worse"], rows)


def plot_quartiles(plt, results: dict, path: Path) -> None:
    figure, grid = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")
    for axes, ((size, variance), runs) in zip(grid.flat, results.items(), strict=False):
        for index, (method, label) in enumerate(LABELS.items()):
            lower, median, upper = np.quantile(heights(runs, method), (0.25, 0.5, 0.75), axis=1)
            where = np.arange(1, INSTANCES + 1) + 0.12 * (index - 2.5)
            axes.errorbar(where, median, (median - lower, upper - median), fmt="o", ms=4, capsize=2, label=label)
        axes.axhline(1, color="black", linewidth=0.8, label="exact optimum")
        axes.set(title=f"d = {size}, σ² = {variance}", xlabel="instance", yscale="log", xticks=range(1, INSTANCES + 1))
    figure.supylabel("height above the continuous minimum / the optimum's")
    grid.flat[-1].axis("off")
    grid.flat[-1].legend(*grid.flat[0].get_legend_handles_labels(), loc="center", title="median and quartiles")
    figure.savefig(path, dpi=75)


def plot_differences(plt, runs: list[dict], path: Path) -> None:
    figure, row = plt.subplots(1, len(PAIRS), figsize=(13, 2.7), layout="constrained")
    for axes, (first, second) in zip(row, PAIRS, strict=True):
        axes.hist(differences(runs, first, second), bins=25)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_xlabel(f"f({LABELS[first]}) - f({LABELS[second]})")
    row[0].set_ylabel("runs")
    figure.savefig(path, dpi=75)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--images", type=Path, default=RUNS / "discrete", help="where the two plots go")
    arguments = parser.parse_args()

    def result(size, variance, seed):
        key = f"paper-{size}-{variance}-{seed}" + "-full" * arguments.full
        return remembered("discrete", key, partial(measure, size, variance, seed, arguments.full))

    results = {row: [result(*row, seed) for seed in range(INSTANCES)] for row in TABLE_1}
    print_tables(results)
    plt = require("matplotlib.pyplot", "plot")
    arguments.images.mkdir(parents=True, exist_ok=True)
    plot_quartiles(plt, results, arguments.images / "discrete-quartiles.png")
    plot_differences(plt, results[16, 30], arguments.images / "discrete-differences.png")


if __name__ == "__main__":
    main()
