"""Performance profiles of Acary et al.'s twelve algorithms, from each of their four initial penalties.

As in their Section 7, a run ends by the residual rule, at a relative 1e-3 and an absolute 1e-6, and it costs CPU time.
"""

import itertools
import math
import time

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import RUNS, data_folder, print_table, remembered
from qadmm import solvers
from qadmm.solvers.tuning import PENALTIES, initial_penalty

RULES = {None: "tab:gray", "he": "tab:blue", "wohlberg": "tab:orange", "spectral": "tab:green"}
ACCELERATIONS = {None: "-", "nesterov": ":", "restart": "--"}
ALGORITHMS = list(itertools.product(RULES, ACCELERATIONS))
LIMIT = 1000


def seconds(problem, penalty, rule, acceleration):
    options = {"rule": rule, "rule_period": 2 if rule == "spectral" else 1, "acceleration": acceleration}
    began = time.process_time()
    found = solvers.solve_contact(
        problem, penalty=penalty, stopping="residuals", tol=1e-3, max_iterations=LIMIT, **options
    )
    return time.process_time() - began if found.status == "solved" else math.inf


def measure(path):
    problem = solvers.read_fclib(path)
    penalties = [initial_penalty(name, problem.M, problem.H.T) for name in PENALTIES]  # once, and not timed
    return [[seconds(problem, penalty, *algorithm) for algorithm in ALGORITHMS] for penalty in penalties]


def draw(times, path):
    """For each algorithm, the share of problems that it solves within a ratio τ of the best time of all 48."""
    with np.errstate(invalid="ignore"):
        ratios = times / times.min(axis=(1, 2), keepdims=True)
    taus, figure = np.geomspace(1, 100, 400), Figure(figsize=(9, 5.5), layout="constrained")
    for panel, axes in enumerate(figure.subplots(2, 2, sharex=True, sharey=True).flat):
        for index, (rule, acceleration) in enumerate(ALGORITHMS):
            share = (ratios[:, panel, index, None] <= taus).mean(axis=0)
            label = f"{rule or 'fixed'}, {acceleration or 'plain'}"
            axes.semilogx(taus, share, ACCELERATIONS[acceleration], color=RULES[rule], label=label)
        axes.set(title=PENALTIES[panel], xlabel="time / best time", ylabel="share of problems solved")
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def main():
    paths = sorted((data_folder() / "fclib").glob("*.hdf5"))
    times = np.array([remembered("contact_profiles", path.stem, lambda path=path: measure(path)) for path in paths])
    solved = np.isfinite(times).sum(axis=0).T
    rows = [(rule or "fixed", kind or "none", *row) for (rule, kind), row in zip(ALGORITHMS, solved, strict=True)]
    print(f"Problems solved, of {len(paths)}, within {LIMIT} iterations\n")
    print_table(("rule", "acceleration", *PENALTIES), rows)
    draw(times, RUNS / "contact_profiles.png")
    print(f"Wrote {RUNS / 'contact_profiles.png'}")


if __name__ == "__main__":
    main()
