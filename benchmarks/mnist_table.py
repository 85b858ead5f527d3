"""Huang et al.'s MNIST table beside ours: python -m benchmarks.mnist_table [--width 256] [--seeds 3] [ROW ...]

Every run resumes from its last checkpoint. The row "ours" is the default of `qadmm mnist`, at its own width.
"""

import argparse
import contextlib
import io

import torch

from benchmarks import common
from qadmm.files import atomic_write
from qadmm.recipes import config_files, report
from qadmm.recipes.hardware import open_hardware
from qadmm.recipes.output import Output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.vision import commands
from qadmm.recipes.vision.config import Config
from qadmm.recipes.vision.experiment import Experiment

PAPER = {
    "binary-connect": "98.71",
    "gd-proj": "74.92 ± 4.83",
    "pgd": "92.73 ± 0.23",
    "admm-q": "98.21 ± 0.16",
    "pgd-pretrained": "98.55 ± 0.05",
    "admm-q-pretrained": "98.55 ± 0.04",
    "admm-r-pretrained": "98.61 ± 0.06",
    "admm-s-pretrained": "",
    "ours": "",
}


def weights(width):
    return 784 * width + 2 * width**2 + 10 * width


def pretrained(file, flags, folder):
    """The rows with pre-training all start from the same float run, so it is made once for each seed."""
    path = folder / "float.pt"
    if not path.exists():
        settings, output = config_files.resolve(Config, config_files.read("mnist"), file, flags), Output(folder)
        with open_hardware(settings.device, settings.precision) as hardware:
            saved = Checkpoint.load(output.checkpoint) if output.checkpoint.exists() else None
            run = Experiment(settings, output, hardware, saved)
            run.pretrain()
        with atomic_write(path) as partial:
            torch.save(run.model.state_dict(), partial)
    return {"model.checkpoint": str(path), "pretrain.epochs": [0, 0]}


def measure(row, width, seed):
    root = common.RUNS / "mnist-table"
    file, folder = (None, root / f"ours-{seed}") if row == "ours" else (f"paper/{row}", root / f"{row}-{width}-{seed}")
    flags = {"data.path": str(common.data_folder() / "mnist"), "seed": seed}
    with contextlib.redirect_stdout(io.StringIO()):
        if file:
            flags["model.widths"] = [width] * 3
        if row.startswith("admm-s"):
            beta = config_files.read(file)["quantize"]["soft_weight"]
            flags["quantize.soft_weight"] = beta * (weights(width) / weights(4096)) ** 0.5
        if row.endswith("pretrained"):
            flags |= pretrained(file, flags, root / f"float-{width}-{seed}")
        commands.train("mnist", file, flags, folder, resume=True, overwrite=False)
    return report.read(Output(folder), ["accuracy"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(PAPER), metavar="ROW", help=", ".join(PAPER))
    parser.add_argument("--width", type=int, default=256)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    table = []
    for row in options.rows:
        runs = [measure(row, options.width, seed) for seed in range(options.seeds)]
        scores = [common.spread([run[key] for run in runs]) for key in ("accuracy", "float_accuracy")]
        table.append([row, PAPER[row], *scores, f"{runs[0]['quantized_weights']:,}"])
    common.print_table(["Row", "Paper", "Here", "Float start", "Weights"], table)


if __name__ == "__main__":
    main()
