"""Finds a run's images, splits them, and turns them into the model's batches."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.errors import QadmmError
from qadmm.recipes.vision.config import DataConfig
from qadmm.recipes.vision.sources import Split, read_images

SAMPLE = Path(__file__).parent.parent / "mnist_sample"

_LUMA = (0.299, 0.587, 0.114)
FEWEST_JUDGED = 8
"""On fewer validation images, a run with labels keeps its end."""
_JUDGED_IMAGES = 64
"""A run chooses between its start and its end on the validation images, so a small set gives it more."""


@dataclass(frozen=True)
class Dataset:
    train: Split
    validation: Split | None
    test: Split
    classes: int
    config: DataConfig
    class_names: list[str] = field(default_factory=list)
    digest: str = ""
    notes: list[str] = field(default_factory=list)
    """What the user should be told about the files."""
    pixel_range: dict[str, list[float]] = field(default_factory=dict)
    labelled: bool = True
    """If not, the splits' labels mean nothing, and the classes are the model's."""

    @property
    def input_shape(self) -> tuple[int, ...]:
        channels, *size = self.test.fetch(self.test.index[:1]).shape[1:]
        return self.config.channels or channels, *(self.config.size or size)

    @property
    def batch_size(self) -> int:
        """The images that go through the model together outside training: 128, or fewer if they are large."""
        return max(2, min(128, 2**26 // int(np.prod(self.input_shape))))

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint keeps, to notice other data."""
        counts = [len(self.train), len(self.validation or ()), len(self.test)]
        return {"classes": self.class_names, "images": counts, "digest": self.digest}

    def preparation(self) -> dict[str, Any]:
        """How an image becomes an input, for whoever runs the model later. Steps that are not taken are left out."""
        steps = {
            "pixel_range": self.pixel_range,
            "resize": self.config.resize,
            "stretch": self.config.stretch,
            "interpolation": self.config.interpolation,
            "mean": self.config.mean,
            "std": self.config.std,
            "bgr": self.config.bgr,
        }
        return {key: value for key, value in steps.items() if value}

    def renumbered(self, names: list[str]) -> "Dataset":
        """With each class numbered by its place in `names`."""
        numbers = torch.tensor([names.index(name) for name in self.class_names])

        def renumber(split: Split) -> Split:
            return replace(split, labels=numbers[split.labels])

        train, validation, test = (
            renumber(self.train),
            self.validation and renumber(self.validation),
            renumber(self.test),
        )
        return replace(self, train=train, validation=validation, test=test, classes=len(names), class_names=names)

    def batch(
        self, split: Split, positions: Tensor, device: torch.device, augment: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Normalised inputs and their labels. Augmentation draws on torch's global CPU generator."""
        config, images = self.config, split.fetch(split.index[positions]).to(device)
        if augment and config.shift:
            images = _shift(images, config.shift)
        if augment and config.flip:
            images = images.where((torch.rand(len(images), 1, 1, 1) < 0.5).to(device), images.flip(3))
        inputs = images / 255
        if config.size and inputs.shape[2:] != config.size:
            inputs = functional.interpolate(
                inputs, config.size, mode=config.interpolation or "bilinear", antialias=True
            )
            inputs = inputs.clamp(0, 1) if config.interpolation == "bicubic" else inputs
        if config.channels == 1 and inputs.shape[1] == 3:
            inputs = (inputs * torch.tensor(_LUMA).view(3, 1, 1).to(device)).sum(1, keepdim=True)
        inputs = inputs.expand(-1, config.channels or -1, -1, -1)
        if config.mean:
            inputs = inputs - torch.tensor(config.mean).view(-1, 1, 1).to(device)
        if config.std:
            inputs = inputs / torch.tensor(config.std).view(-1, 1, 1).to(device)
        return (inputs.flip(1) if config.bgr else inputs).contiguous(), split.labels[positions].to(device)

    def sample(self, count: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of the same `count` random training images at every call, not augmented."""
        positions = _shuffled(len(self.train))[:count]
        parts = positions.tensor_split(-(-len(positions) // self.batch_size))
        return (self.batch(self.train, part, device) for part in parts)


def open_dataset(
    config: DataConfig, as_first_version: bool = False, needs_labels: bool = True, judges: bool = False
) -> Dataset:
    """Read the images at `config.path`, or the shipped MNIST sample if there is none.

    If the run `judges` by the validation images, the result's config has the share that was held out for it.
    """
    folder = SAMPLE if config.path is None else Path(config.path)
    if not folder.is_dir():
        raise QadmmError(f"The data folder {folder} does not exist, or is not a folder.")
    source = read_images(folder, config, as_first_version, needs_labels)
    splits, names = source.splits, source.class_names
    train, validation, test = splits["train"], splits.get("validation"), splits.get("test")
    if test is None:
        train, test = _hold_out(train, 0.1) if validation is None else (train, validation)
        validation = None
    if validation is None:
        if not needs_labels or (judges and 0.1 * len(train) >= FEWEST_JUDGED):
            config = config.model_copy(
                update={"validation": max(config.validation, min(0.1, _JUDGED_IMAGES / len(train)))}
            )
        train, validation = _hold_out(train, config.validation)
    if len(train) < 2 or test is None:
        raise QadmmError(f"{folder} has too few images to train and test on.")
    channels = config.channels or test.fetch(test.index[:1]).shape[1]
    for name, values in (("mean", config.mean), ("std", config.std)):
        if values and len(values) not in (1, channels):
            raise QadmmError(f"data.{name} has {len(values)} values, but the images have {channels} channel(s).")
    details = source.digest, source.notes, source.pixel_range
    return Dataset(train, validation, test, len(names), config, names, *details, labelled=bool(names))


def download_mnist(folder: Path) -> None:
    """Fetch MNIST through torchvision, unless the folder has it."""
    from torchvision.datasets import MNIST

    try:
        MNIST(folder, download=True)
    except (RuntimeError, OSError) as error:
        raise QadmmError(f"Could not download MNIST to {folder}: {' '.join(str(error).split())}") from error


def _shuffled(count: int) -> Tensor:
    # NumPy's legacy generator is frozen, so a run holds out the same images under every later version.
    return torch.from_numpy(np.random.RandomState(0).permutation(count)).long()


def _hold_out(split: Split, fraction: float) -> tuple[Split, Split | None]:
    order, count = _shuffled(len(split)), round(fraction * len(split))
    return (split.part(order[count:]), split.part(order[:count])) if count else (split, None)


def _shift(images: Tensor, most: int) -> Tensor:
    """Move each image by up to `most` pixels along both axes, filling with black."""
    count, _, height, width = images.shape
    windows = functional.pad(images, (most,) * 4).unfold(2, height, 1).unfold(3, width, 1)
    down, right = torch.randint(2 * most + 1, (2, count)).to(images.device)
    return windows[torch.arange(count, device=images.device), :, down, right]
