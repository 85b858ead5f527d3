"""qadmm against STE, PARQ, BinaryRelax and Brevitas: python -m benchmarks.peers [--quick] [--tasks ...] [TABLE ...]

Settings are chosen on validation data, and the tables show test accuracy. Finished runs are kept under runs/peers.
"""

import argparse
import statistics

from benchmarks import common, search
from benchmarks.methods import VARIANTS
from benchmarks.tasks import TASKS

GRIDS = ("binary", "ternary", "int2")
PEERS = ("parq", "binaryrelax", "ste", "brevitas")


def scores(task, grid, method, seeds, setting=None):
    setting = setting or search.tuned(task, grid, method)
    return [search.accuracy(task, grid, method, setting, seed) for seed in range(seeds)]


def accuracy_table(tasks, grids, seeds, setting=None):
    """With a `setting`, every method takes that one and nothing is searched."""
    rows, leads, kept = [], [], []
    for task in tasks:
        for grid in grids:
            methods = ["float", "qadmm", *(peer for peer in PEERS if peer != "brevitas" or task.startswith("mlp"))]
            found = {method: scores(task, grid, method, seeds, setting) for method in methods}
            mean = {method: statistics.mean(values) for method, values in found.items()}
            best = max(mean[peer] for peer in methods[2:])
            leads.append(mean["qadmm"] - best)
            kept.append((mean["float"] - mean["qadmm"], mean["float"] - best))
            cells = [common.spread(found[method]) if method in found else "" for method in ("float", "qadmm", *PEERS)]
            rows.append([task, grid, *cells, f"{leads[-1]:+.2f}"])
    common.print_table(["Task", "Grid", "Float", "qadmm", "PARQ", "BinaryRelax", "STE", "Brevitas", "Lead"], rows)
    ours, theirs = (statistics.mean(column) for column in zip(*kept, strict=True))
    print(f"Lead over each row's best peer: mean {statistics.mean(leads):+.2f}, worst {min(leads):+.2f}.")
    print(f"Mean loss against float: qadmm {ours:.2f}, best peer {theirs:.2f}.\n")


def time_table(tasks, grids, seeds):
    """Timed afresh, with the methods taking turns. Each figure is the median of the turns' ratios."""
    methods, rows = ("float", "qadmm", *PEERS[:3]), []
    setting = search.Setting("adam", 1e-3)
    for task in tasks:
        turns = [
            [search.train(TASKS[task], grids[0], method, setting, seed)[1] for method in methods]
            for seed in range(seeds)
        ]
        ratios = [statistics.median(turn[place] / turn[0] for turn in turns) for place in range(1, len(methods))]
        rows.append([task, f"{statistics.median(turn[0] for turn in turns):.1f}", *(f"{r:.2f}" for r in ratios)])
    common.print_table(["Task", "Float, seconds", "qadmm", "PARQ", "BinaryRelax", "STE"], rows)


def robustness_table(tasks, grids, seeds):
    """Binary, with each optimizer at its best rate, and at the rates on either side."""

    def cell(task, method, optimizer):
        best = search.tuned(task, "binary", method, optimizer)
        found = [scores(task, "binary", method, seeds, best.moved("rate", rungs)) for rungs in (-1, 0, 1)]
        return " / ".join(f"{statistics.mean(values):.1f}" for values in found)

    rows = [
        [task, optimizer, *(cell(task, method, optimizer) for method in ("qadmm", "parq", "ste"))]
        for task in tasks
        for optimizer in search.FIRST_RATE
    ]
    common.print_table(["Task", "Optimizer", "qadmm", "PARQ", "STE"], rows)


def ablation_table(tasks, grids, seeds):
    """Binary, at the learning rate of the default."""

    def cell(task, variant):
        if variant == "no-calibration" and not TASKS[task].pretrained:
            return "n/a"
        return common.spread(scores(task, "binary", variant, seeds, search.tuned(task, "binary", "qadmm")))

    rows = [[variant, *(cell(task, variant) for task in tasks)] for variant in ("qadmm", *VARIANTS)]
    common.print_table(["Variant", *tasks], rows)


def compact_table(tasks, grids, seeds):
    """The default against `compact_state`, at the default's learning rate."""
    rows = []
    for task in tasks:
        for grid in grids:
            setting = search.tuned(task, grid, "qadmm")
            full, compact = (scores(task, grid, method, seeds, setting) for method in ("qadmm", "compact"))
            change = statistics.mean(compact) - statistics.mean(full)
            rows.append([task, grid, common.spread(full), common.spread(compact), f"{change:+.2f}"])
    common.print_table(["Task", "Grid", "Default", "Compact", "Change"], rows)


TABLES = {
    "accuracy": accuracy_table,
    "compact": compact_table,
    "time": time_table,
    "robustness": robustness_table,
    "ablation": ablation_table,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=GRIDS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="the binary MLPs, with one seed and no search")
    options = parser.parse_args()
    if options.quick:
        accuracy_table(["mlp-scratch", "mlp"], ["binary"], 1, search.Setting("adam", 1e-2))
        return
    for table in options.tables:
        TABLES[table](options.tasks, options.grids, options.seeds)


if __name__ == "__main__":
    main()
