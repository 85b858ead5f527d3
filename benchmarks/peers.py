"""qadmm against STE, PARQ, BinaryRelax and Brevitas: python -m benchmarks.peers [--quick] [--tasks ...] [TABLE ...]

Each method's learning rate is chosen on validation data with seed 0, by walking along a ladder of rates until both
neighbours are worse. The tables show test accuracy over all seeds. Finished runs are kept under runs/peers.
"""

import argparse
import statistics
import time

from benchmarks import common
from benchmarks.methods import METHODS, VARIANTS
from benchmarks.tasks import TASKS
from qadmm.weights.batches import refresh_batch_norm

GRIDS = ("binary", "ternary", "int2")
PEERS = ("parq", "binaryrelax", "ste", "brevitas")
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0)
FIRST_RATE = {"adam": 1e-2, "adamw": 1e-2, "sgd": 0.3}


def run(task_name, grid, method, rate, seed, optimizer="adam", split="test"):
    """Accuracy on `split`, and the processor time of training, calibration included."""
    task = TASKS[task_name]
    grid = "binary" if method == "float" else grid
    key = f"{task_name}-{task.steps}-{grid}-{method}-{optimizer}-{rate}-{seed}"

    def measure():
        model, start = task.start(task.start_seed or seed), time.process_time()
        try:
            (METHODS | VARIANTS)[method](task, model, grid, optimizer, rate, seed)
            refresh_batch_norm(model, task.batches(task.refresh_batches, seed))
        except ValueError as error:  # non-finite weights, at a rate that is far too high
            return {"validation": 0.0, "test": 0.0, "seconds": 0.0, "error": str(error)}
        result = {"seconds": time.process_time() - start}
        return result | {name: task.score(model, name)[0] for name in ("validation", "test")[seed > 0 :]}

    result = common.remembered("peers", key, measure)
    return result[split], result["seconds"]


def tuned_rate(task, grid, method, optimizer="adam"):
    def score(place):
        return run(task, grid, method, RATES[place], 0, optimizer, "validation")[0]

    place = RATES.index(FIRST_RATE[optimizer]) - (task in ("resnet20", "transformer", "mlp-plain"))
    while (best := max([place, *(p for p in (place - 1, place + 1) if 0 <= p < len(RATES))], key=score)) != place:
        place = best
    return RATES[place]


def scores(task, grid, method, seeds, rate=None, optimizer="adam"):
    rate = rate or tuned_rate(task, grid, method, optimizer)
    return [run(task, grid, method, rate, seed, optimizer)[0] for seed in range(seeds)]


def spread(values):
    return f"{statistics.mean(values):.2f}" + (f" ± {statistics.stdev(values):.2f}" if len(values) > 1 else "")


def accuracy_table(tasks, grids, seeds):
    rows, leads, kept = [], [], []
    for task in tasks:
        for grid in grids:
            methods = ["float", "qadmm", *(peer for peer in PEERS if peer != "brevitas" or task.startswith("mlp"))]
            found = {method: scores(task, grid, method, seeds) for method in methods}
            mean = {method: statistics.mean(values) for method, values in found.items()}
            best = max(mean[peer] for peer in methods[2:])
            leads.append(mean["qadmm"] - best)
            kept.append((mean["float"] - mean["qadmm"], mean["float"] - best))
            cells = [spread(found[method]) if method in found else "" for method in ("float", "qadmm", *PEERS)]
            rows.append([task, grid, *cells, f"{leads[-1]:+.2f}"])
    common.print_table(["Task", "Grid", "Float", "qadmm", "PARQ", "BinaryRelax", "STE", "Brevitas", "Lead"], rows)
    ours, theirs = (statistics.mean(column) for column in zip(*kept, strict=True))
    print(f"Lead over each row's best peer: mean {statistics.mean(leads):+.2f}, worst {min(leads):+.2f}.")
    print(f"Mean loss against float: qadmm {ours:.2f}, best peer {theirs:.2f}.\n")


def time_table(tasks, grids, seeds):
    def seconds(task, method):
        return sum(run(task, grids[0], method, tuned_rate(task, grids[0], method), seed)[1] for seed in range(seeds))

    methods = ("qadmm", *PEERS[:3])
    rows = [[task, *(f"{seconds(task, m) / seconds(task, 'float'):.2f}" for m in methods)] for task in tasks]
    common.print_table(["Time against float", *methods], rows)


def robustness_table(tasks, grids, seeds):
    """Binary, with each optimizer at its best rate, and at the rates on either side."""
    rows = []
    for task in tasks:
        for optimizer in FIRST_RATE:
            row = [task, optimizer]
            for method in ("qadmm", "parq", "ste"):
                place = RATES.index(tuned_rate(task, "binary", method, optimizer))
                found = [
                    scores(task, "binary", method, seeds, rate, optimizer) for rate in RATES[place - 1 : place + 2]
                ]
                row.append(" / ".join(f"{statistics.mean(values):.1f}" for values in found))
            rows.append(row)
    common.print_table(["Task", "Optimizer", "qadmm", "PARQ", "STE"], rows)


def ablation_table(tasks, grids, seeds):
    """Binary, at the learning rate of the default."""
    rows = [
        [variant, *(spread(scores(t, "binary", variant, seeds, tuned_rate(t, "binary", "qadmm"))) for t in tasks)]
        for variant in ("qadmm", *VARIANTS)
    ]
    common.print_table(["Variant", *tasks], rows)


TABLES = {"accuracy": accuracy_table, "time": time_table, "robustness": robustness_table, "ablation": ablation_table}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=GRIDS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="accuracy on the binary MLPs, with one seed")
    options = parser.parse_args()
    if options.quick:
        accuracy_table(["mlp-scratch", "mlp"], ["binary"], 1)
        return
    for table in options.tables:
        TABLES[table](options.tasks, options.grids, options.seeds)


if __name__ == "__main__":
    main()
