"""`qadmm.plan` against uniform int3 of the same size: python -m benchmarks.plan {resnet20,lite0,smollm2}

Every weight is quantized, embeddings included, and both models are calibrated on the batches that the plan saw.
A run is repeated only if the code has changed since its record was made.
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import torch

import qadmm
from benchmarks.calibration import records
from benchmarks.calibration.tasks import TASKS
from benchmarks.common import print_table
from qadmm.model import select

GRID = "int3"
LANGUAGE_WINDOWS = 8


def uniform_bits(task) -> float:
    targets = select(task.float_model, GRID, task.group_size)
    total = sum(target.scheme.bits_per_weight * target.parameter.numel() for target in targets)
    return total / sum(target.parameter.numel() for target in targets)


def measure(name: str, task, method: str, draw: int) -> dict:
    """The language model takes fewer tokens and calibration's quick setting, to fit minutes on one core."""
    model, batches, quick = task.model(), task.batches(draw), name == "smollm2"
    if quick:
        batches = list(torch.cat(batches)[:LANGUAGE_WINDOWS].split(1))
    grid, record = GRID, {"quick": quick}
    if method == "plan":
        start = time.process_time()
        grid = qadmm.plan(model, batches, uniform_bits(task), group_size=task.group_size, progress=False)
        record["plan_seconds"] = round(time.process_time() - start, 1)
    start = time.process_time()
    weights = qadmm.calibrate(model, batches, grid, group_size=task.group_size, quick=quick, progress=False)
    record["calibration_seconds"] = round(time.process_time() - start, 1)
    shares: Counter[str] = Counter()
    for weight in weights.values():
        shares[weight.grid.name] += weight.codes.numel()
    return record | {"bits": weights.bits, "weights_on": dict(shares), "score": task.score(model)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("resnet20", "lite0", "smollm2"))
    parser.add_argument("--draws", type=int, default=1, choices=(1, 2, 3), help="of the calibration data")
    parser.add_argument("--results", type=Path, default=records.RESULTS.with_name("plan.jsonl"))
    options = parser.parse_args()
    task, rows = TASKS[options.task](), []
    for draw in range(options.draws):
        scores = {}
        for method in ("plan", "uniform"):
            run = {"task": options.task, "grid": GRID, "method": method, "draw": draw}
            run["code"] = records.fingerprint("qadmm")
            if not (record := records.find(options.results, **run)):
                record = run | measure(options.task, task, method, draw) | records.circumstances()
                records.store(options.results, record)
            scores[method] = record["score"]["kl"]
            rows.append([draw, method, f"{record['bits']:.3f}", *(f"{one:.4g}" for one in record["score"].values())])
        for row, method in zip(rows[-2:], scores, strict=True):
            row.append(f"{scores[method] / scores['uniform']:.2f}")
    print_table(["draw", "grids", "bits", *record["score"], "KL over uniform's"], rows)


if __name__ == "__main__":
    main()
