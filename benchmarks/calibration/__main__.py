"""`qadmm.calibrate` against its peers: python -m benchmarks.calibration TASK

A run is repeated only if the code has changed since its record was made. A run that raises ends the benchmark.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import torch

from benchmarks import records
from benchmarks.calibration.methods import METHODS
from benchmarks.calibration.tasks import TASKS
from benchmarks.common import print_table


def tuned(task, method: str, grid: str) -> dict:
    """The settings that do best on validation data, and the loss of each that was tried."""
    quantize, candidates = METHODS[method]
    if len(candidates) == 1:
        return {"settings": candidates[0]}
    trials = []
    for settings in candidates:
        model = task.model()
        quantize(task, model, task.batches(0), grid, task.tuned, **settings)
        score = task.score(model, "validation")
        trials.append({"settings": settings, "loss": score["kl"] if "kl" in score else 1 - score["cosine"]})
    return {"settings": min(trials, key=lambda trial: trial["loss"])["settings"], "tuned_on": grid, "trials": trials}


def measure(task, method: str, grid: str, draw: int, settings: dict) -> dict:
    model, batches = task.model(), task.batches(draw)
    start = time.process_time()
    METHODS[method][0](task, model, batches, grid, task.quantized, **settings)
    result = {"seconds": round(time.process_time() - start, 2), "score": task.score(model)}
    if task.is_forward_timed:
        start = time.process_time()
        with torch.no_grad():
            for batch in batches:
                task.float_model(batch)
        result["forward_seconds"] = round(time.process_time() - start, 2)
    return result


def run(path: Path, name: str, task, method: str, grid: str, draw: int, tuning_grid: str, given=None) -> None:
    common = {"task": name, "method": method, "code": records.fingerprint(method)}
    if records.find(path, grid=grid, draw=draw, **common):
        return
    earlier = records.find(path, tuned_on=tuning_grid, **common)
    choice = earlier and {key: earlier[key] for key in ("settings", "tuned_on")}
    choice = {"settings": given} if given else choice or tuned(task, method, tuning_grid)
    result = measure(task, method, grid, draw, choice["settings"])
    records.store(path, common | {"grid": grid, "draw": draw} | result | choice | records.circumstances())


def summary(values: list[float]) -> str:
    return f"{statistics.mean(values):.4g}" + (f" ± {statistics.stdev(values):.2g}" if len(values) > 1 else "")


def show(path: Path, name: str) -> None:
    runs: dict[tuple, list[dict]] = {}
    for record in records.read(path):
        if record["task"] == name:
            figures = record["score"] | {"CPU seconds": record["seconds"]}
            runs.setdefault((record["grid"], record["method"], record["commit"]), []).append(figures)
    columns = list(dict.fromkeys(column for draws in runs.values() for column in draws[0]))
    rows = [[*key, len(draws), *(summary([one[c] for one in draws]) for c in columns)] for key, draws in runs.items()]
    print_table(["grid", "method", "commit", "draws", *columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--grids", nargs="+")
    parser.add_argument("--methods", nargs="*", choices=METHODS, help="with none, only print the table")
    parser.add_argument("--draws", type=int, default=1, choices=(1, 2, 3), help="of the calibration data")
    parser.add_argument("--tune-on", metavar="GRID", help="choose settings once, on this grid, not for each")
    parser.add_argument("--settings", type=json.loads, metavar="JSON", help="of one method, in place of a choice")
    parser.add_argument("--results", type=Path, default=records.RESULTS)
    options = parser.parse_args()
    task = TASKS[options.task]()
    is_llama = options.task == "smollm2"  # the blocks that AutoRound is given are found by Llama's names
    usual = [method for method in METHODS if method != "release" and (method != "autoround" or is_llama)]
    for draw in range(options.draws):
        for grid in options.grids or task.grids:
            for method in usual if options.methods is None else options.methods:
                run(options.results, options.task, task, method, grid, draw, options.tune_on or grid, options.settings)
    show(options.results, options.task)


if __name__ == "__main__":
    main()
