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
from benchmarks import records
from benchmarks.calibration.tasks import TASKS, SmolLM2
from benchmarks.common import print_table
from qadmm.model import select

GRID = "int3"


class ShortSmolLM2(SmolLM2):
    """With 2,048 tokens to calibrate on and 3,072 to test on, to fit minutes on one core."""

    def batches(self, draw: int):
        return [
            {"input_ids": row[:, :256], "use_cache": False} for row in torch.cat(super().batches(draw))[:8].split(1)
        ]

    def tokens(self, split: str):
        return super().tokens(split)[::3]


def uniform_bits(task) -> float:
    targets = select(task.float_model, GRID, task.group_size)
    total = sum(target.scheme.bits_per_weight * target.parameter.numel() for target in targets)
    return total / sum(target.parameter.numel() for target in targets)


def measure(task, method: str, draw: int, check: bool) -> dict:
    model, batches, quick = task.model(), task.batches(draw), isinstance(task, ShortSmolLM2)
    grid, record = GRID, {"quick": quick}
    if method == "plan":
        start = time.process_time()
        grid = qadmm.plan(model, batches, uniform_bits(task), group_size=task.group_size, check=check, progress=False)
        record |= {"trials": dict(grid.trials)}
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
    parser.add_argument("--unchecked", action="store_true", help="take the predicted best plan without a trial")
    options = parser.parse_args()
    task, rows = (TASKS | {"smollm2": ShortSmolLM2})[options.task](), []
    for draw in range(options.draws):
        scores = {}
        for method in ("plan", "uniform"):
            run = {"task": options.task, "grid": GRID, "method": method, "draw": draw}
            run["code"] = records.fingerprint("qadmm")
            run |= {"checked": not options.unchecked} if method == "plan" else {}
            if not (record := records.find(options.results, **run)):
                record = run | measure(task, method, draw, not options.unchecked) | records.circumstances()
                records.store(options.results, record)
            scores[method] = record["score"]["kl"]
            rows.append([draw, method, f"{record['bits']:.3f}", *(f"{one:.4g}" for one in record["score"].values())])
        for row, method in zip(rows[-2:], scores, strict=True):
            row.append(f"{scores[method] / scores['uniform']:.2f}")
    print_table(["draw", "grids", "bits", *record["score"], "KL over uniform's"], rows)


if __name__ == "__main__":
    main()
