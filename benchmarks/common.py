"""What the benchmarks share: data, the pretrained ResNet-20 and tables."""

import itertools
import os
import statistics
import tarfile
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from benchmarks.records import RUNS
from benchmarks.records import remembered as remembered
from qadmm.files import atomic_write
from qadmm.recipes.networks import CifarResNet

MEAN, DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def data_folder() -> Path:
    if "QADMM_DATA" not in os.environ:
        raise SystemExit("Set QADMM_DATA to the data folder that docs/development.md describes.")
    return Path(os.environ["QADMM_DATA"])


def cifar(split: str) -> tuple[torch.Tensor, torch.Tensor]:
    """CIFAR-10 (JPEG) as uint8 images and labels, in a fixed shuffled order. Decoded once, then cached."""
    cache = RUNS / f"cifar10-jpeg-{split}.pt"
    if not cache.exists():
        folder = data_folder() / "cifar10-jpeg"
        if not (folder / split).is_dir():
            with tarfile.open(folder / "images.tar.xz") as archive:
                folder = RUNS / "cifar10-jpeg"
                archive.extractall(folder, (m for m in archive if m.name.startswith(split)), filter="data")
        files = sorted((folder / split).glob("*/*.jpg"))
        classes = sorted({file.parent.name for file in files})
        images = torch.from_numpy(np.stack([np.asarray(Image.open(file).convert("RGB")) for file in files]))
        labels = torch.tensor([classes.index(file.parent.name) for file in files])
        order = torch.randperm(len(files), generator=torch.Generator().manual_seed(0))
        with atomic_write(cache) as partial:
            torch.save((images[order].permute(0, 3, 1, 2), labels[order]), partial)
    return torch.load(cache, weights_only=True)


def normalize(images: torch.Tensor) -> torch.Tensor:
    """The ResNet-20's inputs, from uint8 images."""
    return (images / 255 - torch.tensor(MEAN).view(3, 1, 1)) / torch.tensor(DEVIATION).view(3, 1, 1)


def resnet20() -> CifarResNet:
    from qadmm.recipes.torch_files import read_torch_file  # the release that calibration is compared with has none

    saved = read_torch_file(data_folder() / "checkpoints/resnet20-12fca82f.th")  # newer torch refuses its old format
    model = CifarResNet(20)
    model.load_state_dict({name.removeprefix("module."): value for name, value in saved["state_dict"].items()})
    return model.eval()


def cpu_seconds(function, *arguments) -> float:
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def spread(values) -> str:
    """Mean ± standard deviation, or nothing if a value is missing."""
    if None in values:
        return ""
    return f"{statistics.mean(values):.2f}" + (f" ± {statistics.stdev(values):.2f}" if len(values) > 1 else "")


def print_table(header, rows) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def stored(path, make):
    """The tensors that `make` returns, which are kept in this file."""
    if not path.exists():
        made = make()
        with atomic_write(path) as partial:
            torch.save(made, partial)
    return torch.load(path, weights_only=True, mmap=True)
