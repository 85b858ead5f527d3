"""Distils pretrained models, and scores the calibrated start and the end on test data.

python -m benchmarks.distillation TASK [--grid G] [--steps N] [--methods distill parq ste]

All methods begin at one calibration, which is kept under runs/distillation until its code changes.
"""

import argparse
import time
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest import mock

import torch

import qadmm
from benchmarks.calibration import records
from benchmarks.calibration.tasks import TASKS, shuffled
from benchmarks.common import RUNS, cifar, normalize, print_table
from benchmarks.distillation_peers import training_with
from qadmm.calibration.metric import has_fast_bfloat16
from qadmm.files import atomic_write
from qadmm.training.distill import checkpoint, start, trainer

RESULTS = Path(__file__).parent / "results" / "distillation.jsonl"
_IDENTITY = "task", "grid", "method", "steps"


def resnet20(task):
    """8 images a step, from the training set."""
    images = cifar("train")[0]
    return task.batches(0), map(normalize, images[1024:-1000].split(8)), [normalize(images[-256:])]


def lite0(task):
    """2 images a step, from the even images but for 32 that are held out. Calibration takes 128 of them."""
    images = task.inputs(task._images(2 * shuffled(500, 0))).contiguous(memory_format=torch.channels_last)
    return images[:128].split(16), list(images[:468].flip(0).split(2)), images[468:].split(16)


def smollm2(task):
    """One window of 512 tokens a step."""
    windows = task._windows("valid")
    training = windows[shuffled(len(windows), 0)[task.windows : -4]]
    return task.batches(0), training.split(1), task.tokens("validation").split(1)


DATA = {"resnet20": resnet20, "lite0": lite0, "smollm2": smollm2}
"""Each task's batches: to calibrate on, to train on, and held out."""
STEPS = {"resnet20": 240, "lite0": 1500, "smollm2": 120}


@cache
def load(name: str):
    return TASKS[name]()


class KeptCalibration:
    """Stands in for the first stage of `distill`, and runs it only if no earlier run has."""

    def __init__(self, task, path: Path):
        self._task, self._path, self._calibrate = task, path, start.calibrated
        self.record, self.seconds = {}, 0.0
        """The calibration's own record, and the time that this run has spent here."""

    def __call__(self, student, *arguments):
        began = time.process_time()
        if not self._path.exists():
            weights = checkpoint.store_weights(self._calibrate(student, *arguments))
            record = {"seconds": time.process_time() - began, "commit": records.circumstances()["commit"]}
            with torch.autocast("cpu", enabled=False):
                record["score"] = self._task.score(student.model)
            floats = [tensor.detach() for tensor in student.floats]
            with atomic_write(self._path) as partial:
                torch.save({"weights": weights, "floats": floats, "record": record}, partial)
        saved = torch.load(self._path, weights_only=True)
        trainer.assign_all(student.floats, saved["floats"])
        self.record, self.seconds = saved["record"], time.process_time() - began
        return checkpoint.restore_weights(saved["weights"], student)


def run(name: str, grid: str, method: str, steps: int, factor: float) -> tuple[torch.nn.Module, dict]:
    torch.manual_seed(0)
    task = load(name)
    model, (first, batches, held_out) = task.model().to(memory_format=torch.channels_last), DATA[name](task)
    options = {"grid": dict.fromkeys(task.quantized, grid), "group_size": task.group_size, "keep_zeros": False}
    calibration = KeptCalibration(task, RUNS / "distillation" / f"{name}-{grid}-{records.fingerprint('calibrate')}.pt")
    is_mixed = name == "smollm2" and has_fast_bfloat16(torch.device("cpu"))  # depthwise kernels are slower with it
    began = time.process_time()
    with (
        mock.patch.object(start, "calibrated", calibration),
        nullcontext() if method == "distill" else training_with(method, grid, factor),
        torch.autocast("cpu", torch.bfloat16, enabled=is_mixed),
    ):
        print(weights := qadmm.distill(model, batches, steps=steps, calibration=first, held_out=held_out, **options))
    return model, {
        "seconds": time.process_time() - began - calibration.seconds,
        "held_out": [weights.start_distance, weights.end_distance],
        "losses": [round(float(part.mean()), 4) for part in torch.tensor(weights.losses).chunk(20)],
        "calibration": calibration.record,
    }


def measure(name: str, grid: str, method: str, steps: int, factors: list[float]) -> dict:
    """`distill` runs once, with its defaults. Of a peer's runs, the one with the best held-out end is scored."""
    runs = {factor: run(name, grid, method, steps, factor) for factor in ([1.0] if method == "distill" else factors)}
    ends = {factor: record["held_out"][1] for factor, (_, record) in runs.items()}
    model, record = runs[min(ends, key=ends.get)]
    identity = dict(zip(_IDENTITY, (name, grid, method, steps), strict=True))
    return identity | {"score": load(name).score(model), "ends_by_factor": ends} | record | records.circumstances()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=DATA)
    parser.add_argument("--grid", default="int2")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--methods", nargs="+", choices=["distill", "parq", "ste"], default=["distill"])
    parser.add_argument("--factors", nargs="+", type=float, default=[1.0, 0.3, 0.1], help="on a peer's rate")
    parser.add_argument("--results", type=Path, default=RESULTS)
    given = parser.parse_args()
    rows = []
    for method in given.methods:
        record = measure(given.task, given.grid, method, given.steps or STEPS[given.task], given.factors)
        records.store(given.results, record, _IDENTITY)
        rows.append((method, record))
    rows.insert(0, ("calibration", record["calibration"]))
    cells = [[name, *(f"{x:.3f}" for x in row["score"].values()), round(row["seconds"])] for name, row in rows]
    print_table(["method", *record["score"], "CPU seconds"], cells)


if __name__ == "__main__":
    main()
