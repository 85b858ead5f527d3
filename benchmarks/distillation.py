"""Distils pretrained models, and scores the calibrated start and the end on test data.

python -m benchmarks.distillation TASK [--grid G] [--steps N] [--methods distill scales parq ste]

All methods begin at one calibration, which is kept under runs/distillation until its code changes.
"""

import argparse
import time
from functools import cache, partial
from pathlib import Path

import torch

import qadmm
from benchmarks import records
from benchmarks.common import RUNS, print_table
from benchmarks.distillation_peers import distill_from, tuned_peer
from benchmarks.distillation_tasks import TASKS
from qadmm.calibration.metric import has_fast_bfloat16
from qadmm.files import atomic_write

RESULTS = Path(__file__).parent / "results" / "distillation.jsonl"
PEERS = "parq", "ste"
_IDENTITY = "task", "grid", "method", "steps"


@cache
def load(name: str):
    return TASKS[name]()


def float_model(name: str) -> torch.nn.Module:
    return load(name).model().to(memory_format=torch.channels_last)


def mixed_precision(name: str):
    return torch.autocast("cpu", torch.bfloat16, enabled=load(name).is_mixed and has_fast_bfloat16(torch.device("cpu")))


def calibration(name: str, grid: str, batches) -> dict:
    """The start of all methods, and its own record."""
    path = RUNS / "distillation" / f"{name}-{grid}-{records.fingerprint('calibrate')}.pt"
    if not path.exists():
        task, model, began = load(name), float_model(name), time.process_time()
        weights = qadmm.calibrate(model, batches, task.grids(grid), group_size=task.group_size, keep_zeros=False)
        record = {"seconds": time.process_time() - began, "score": task.score(model)}
        with atomic_write(path) as file:
            torch.save({"weights": weights, "record": record}, file)
    return torch.load(path, weights_only=False)


def run(name: str, grid: str, train: str, steps: int) -> tuple[torch.nn.Module, dict, float]:
    torch.manual_seed(0)
    model, (first, batches, held_out) = float_model(name), load(name).data()
    start = calibration(name, grid, first)
    options = {"steps": steps, "train": train, "calibration": first, "held_out": held_out}
    began = time.process_time()
    with mixed_precision(name):
        weights = distill_from(start["weights"], model, batches, **options)
    record = {
        "seconds": time.process_time() - began,
        "held_out": [weights.start_distance, weights.end_distance],
        "rate": weights.learning_rate,
        "kept steps": len(weights.losses),
        "calibration": start["record"],
    }
    return model, record, weights.end_distance


def measure(name: str, grid: str, method: str, steps: int) -> dict:
    """`distill` runs once, with its defaults. Of a peer's runs, the one with the best held-out end is scored."""
    once = partial(run, name, grid, "scales" if method == "scales" else "all", steps)
    model, record, _ = tuned_peer(method, steps, once) if method in PEERS else once()
    identity = dict(zip(_IDENTITY, (name, grid, method, steps), strict=True))
    return identity | {"score": load(name).score(model)} | record | records.circumstances()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--grid", default="int2")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--methods", nargs="+", choices=["distill", "scales", *PEERS], default=["distill"])
    parser.add_argument("--results", type=Path, default=RESULTS)
    given = parser.parse_args()
    rows = []
    for method in given.methods:
        record = measure(given.task, given.grid, method, given.steps or load(given.task).steps)
        records.store(given.results, record, _IDENTITY)
        rows.append((method, record))
    rows.insert(0, ("calibration", record["calibration"]))
    if "accuracy" in record["score"]:
        rows.insert(0, ("float", {"score": load(given.task).score(float_model(given.task)), "seconds": 0}))
    cells = [[name, *(f"{x:.3f}" for x in row["score"].values()), round(row["seconds"])] for name, row in rows]
    print_table(["method", *record["score"], "CPU seconds"], cells)


if __name__ == "__main__":
    main()
