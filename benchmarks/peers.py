"""qadmm against STE, PARQ, BinaryRelax and Brevitas: python -m benchmarks.peers [TABLE ...] [--tasks ...]

Settings are chosen on validation data, and the tables show test accuracy. Every run and each chosen setting is kept in
benchmarks/results/training.jsonl, and is not repeated until the code changes.
"""

import argparse
import statistics

from benchmarks import common, search
from benchmarks.methods import VARIANTS
from benchmarks.records import NotRun
from benchmarks.tasks import OPTIMIZERS, TASKS

GRIDS = ("binary", "ternary", "int2")
PEERS = {
    "parq": "PARQ",
    "binaryrelax": "BinaryRelax",
    "ste": "STE",
    "brevitas": "Brevitas",
    "parq-calibrated": "PARQ, our start",
    "ste-calibrated": "STE, our start",
}
NAMES = {"float": "Float", "qadmm": "qadmm", **PEERS}


def scores(task, grid, method, seeds, setting=None, length=1):
    """Each seed's test accuracy, with None where it diverged."""
    setting = setting or search.tuned(task, grid, method)
    return [search.accuracy(task, grid, method, setting, seed, length=length) for seed in range(seeds)]


def cell(found):
    """A mean over the runs that survived would flatter a method, so one divergence leaves the cell without a score."""
    return f"{found.count(None)} of {len(found)} diverged" if None in found else common.spread(found)


def applies(method, task):
    if method == "brevitas":
        return task.startswith("mlp")
    return TASKS[task].pretrained or not method.endswith(("-calibrated", "no-calibration"))


def best_peer(found):
    """The peer with the highest mean, among those that never diverged."""
    finished = [method for method in found if method in PEERS and None not in found[method]]
    return max(finished, key=lambda method: statistics.mean(found[method]), default=None)


def accuracy_table(options, setting=None):
    """With a `setting`, every method takes that one and nothing is searched."""
    methods, rows, losses = ["float", "qadmm", *options.peers], [], []
    for task in options.tasks:
        for grid in options.grids:
            found = {one: scores(task, grid, one, options.seeds, setting) for one in methods if applies(one, task)}
            rows.append([task, grid, *(cell(found[one]) if one in found else "" for one in methods), ""])
            if (peer := best_peer(found)) and None not in found["float"] + found["qadmm"]:
                exact, ours, theirs = (statistics.mean(found[one]) for one in ("float", "qadmm", peer))
                rows[-1][-1] = f"{ours - theirs:+.2f}"
                losses.append((exact - ours, exact - theirs))
    common.print_table(["Task", "Grid", *map(NAMES.get, methods), "Lead"], rows)
    if losses:
        ours, theirs = (statistics.mean(column) for column in zip(*losses, strict=True))
        print(
            f"Mean loss against float in {len(losses)} of {len(rows)} rows: qadmm {ours:.2f}, best peer {theirs:.2f}.\n"
        )


def length_table(options):
    """qadmm and the best peer in longer runs, each with the setting that it chose for the usual length."""
    rows = []
    for task in options.tasks:
        for grid in options.grids:
            peer = best_peer(
                {one: scores(task, grid, one, options.seeds) for one in options.peers if applies(one, task)}
            )
            for method in filter(None, ("qadmm", peer)):
                found = [scores(task, grid, method, options.seeds, length=length) for length in options.lengths]
                rows.append([task, grid, NAMES[method], *map(cell, found)])
    common.print_table(["Task", "Grid", "Method", *(f"{length}× the steps" for length in options.lengths)], rows)


def time_table(options):
    """Timed afresh, with the methods taking turns. Each figure is the median of the turns' ratios."""
    methods, rows = ("float", "qadmm", "parq", "binaryrelax", "ste"), []
    setting = search.Setting("adam", 1e-3)
    for task in options.tasks:
        turns = [
            [search.train(TASKS[task], options.grids[0], method, setting, seed)[1] for method in methods]
            for seed in range(options.seeds)
        ]
        ratios = [statistics.median(turn[place] / turn[0] for turn in turns) for place in range(1, len(methods))]
        rows.append([task, f"{statistics.median(turn[0] for turn in turns):.1f}", *(f"{r:.2f}" for r in ratios)])
    common.print_table(["Task", "Float, seconds", *map(NAMES.get, methods[1:])], rows)


def robustness_table(options):
    """Binary, with each optimizer at its best rate, and at the rates on either side."""

    def row(task, optimizer, method):
        best = search.tuned(task, "binary", method, optimizer)
        found = [scores(task, "binary", method, options.seeds, best.moved("rate", rungs)) for rungs in (-1, 0, 1)]
        return [task, optimizer, NAMES[method], best.rate, *map(cell, found)]

    rows = [
        row(task, optimizer, method)
        for task in options.tasks
        for optimizer in options.optimizers
        for method in ("qadmm", *options.peers)
        if applies(method, task)
    ]
    common.print_table(["Task", "Optimizer", "Method", "Best rate", "At a third", "At it", "At three times"], rows)


def ablation_table(options):
    """Binary, at the learning rate of the default."""

    def entry(task, variant):
        if not applies(variant, task):
            return "n/a"
        return cell(scores(task, "binary", variant, options.seeds, search.tuned(task, "binary", "qadmm")))

    rows = [[variant, *(entry(task, variant) for task in options.tasks)] for variant in ("qadmm", *options.variants)]
    common.print_table(["Variant", *options.tasks], rows)


def compact_table(options):
    """The default against `compact_state`, at the default's learning rate."""
    rows = []
    for task in options.tasks:
        for grid in options.grids:
            setting = search.tuned(task, grid, "qadmm")
            rows.append(
                [task, grid, *(cell(scores(task, grid, one, options.seeds, setting)) for one in ("qadmm", "compact"))]
            )
    common.print_table(["Task", "Grid", "Default", "Compact"], rows)


TABLES = {
    "accuracy": accuracy_table,
    "length": length_table,
    "compact": compact_table,
    "time": time_table,
    "robustness": robustness_table,
    "ablation": ablation_table,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), metavar="TABLE", help=", ".join(TABLES))
    lists = {"tasks": TASKS, "grids": GRIDS, "peers": PEERS, "optimizers": OPTIMIZERS, "variants": VARIANTS}
    for name, choices in lists.items():
        parser.add_argument(f"--{name}", nargs="*", choices=list(choices), default=list(choices))
    parser.add_argument("--lengths", nargs="+", type=int, default=(1, 2, 5, 10), help="multiples of a task's steps")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="the binary MLPs, with one seed and no search")
    search.RECORDS.add_options(parser)
    options = parser.parse_args(arguments)
    search.RECORDS.configure(options)
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"There is no table {min(unknown)!r}. Choose from: {', '.join(TABLES)}.")
    try:
        if options.quick:
            options.tasks, options.grids, options.seeds = ["mlp-scratch", "mlp"], ["binary"], 1
            return accuracy_table(options, search.Setting("adam", 1e-2))
        for table in options.tables:
            TABLES[table](options)
    except NotRun as error:
        parser.error(f"{options.results} lacks the run {error}. Ask for less, or leave out --stored.")


if __name__ == "__main__":
    main()
