"""Distils pretrained models, and scores the calibrated start and the end on test data.

python -m benchmarks.distillation TASK [--grid G] [--steps N]
"""

import argparse
import itertools
import time
from functools import partial

import torch
from torchvision.transforms import v2

import qadmm
from benchmarks.calibration.tasks import TASKS, shuffled
from benchmarks.common import cifar, normalize, print_table, remembered


def resnet20(task):
    """32 images a step, from the training set."""
    images = cifar("train")[0]
    return map(normalize, images[1024:-1000].split(32)), [normalize(images[-256:])]


def lite0(task):
    """16 random crops a step, from the even images but for 32 that are held out."""
    images = task._images(2 * shuffled(500, 0))
    crop = v2.Compose([v2.RandomResizedCrop(224, scale=(0.4, 1.0)), v2.RandomHorizontalFlip()])
    batches = (torch.stack([crop(images[i]) for i in torch.randint(468, (16,))]) for _ in itertools.count())
    return map(task.inputs, batches), task.inputs(images[468:]).split(16)


def smollm2(task):
    """One window of 512 tokens a step."""
    windows = task._windows("valid")
    return windows[shuffled(len(windows), 0)[task.windows : -4]].split(1), task.tokens("validation").split(1)


DATA = {"resnet20": resnet20, "lite0": lite0, "smollm2": smollm2}
"""Each task's training and held-out batches. Calibration gets those of the calibration benchmark."""


def measure(name: str, grid: str, steps: int) -> dict:
    """Without steps, this calibrates only."""
    torch.manual_seed(0)
    task = TASKS[name]()
    model, calibration, (batches, held_out) = task.model(), task.batches(0), DATA[name](task)
    options = {"grid": dict.fromkeys(task.quantized, grid), "group_size": task.group_size}
    began = time.process_time()
    if steps:
        print(qadmm.distill(model, batches, steps=steps, calibration=calibration, held_out=held_out, **options))
    else:
        qadmm.calibrate(model, calibration, **options)
    return {"seconds": time.process_time() - began} | task.score(model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=DATA)
    parser.add_argument("--grid", default="int2")
    parser.add_argument("--steps", type=int, default=120)
    given = parser.parse_args()
    rows = {
        steps: remembered(
            "distillation", f"{given.task}-{given.grid}-{steps}", partial(measure, given.task, given.grid, steps)
        )
        for steps in (given.steps, 0)
    }
    print_table(["steps", *rows[0]], [[steps, *(f"{x:.3f}" for x in row.values())] for steps, row in rows.items()])


if __name__ == "__main__":
    main()
