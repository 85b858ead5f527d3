"""Finds a run's images, splits them, and turns them into the model's batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.errors import QadmmError
from qadmm.recipes.vision import folders, idx
from qadmm.recipes.vision.config import DataConfig

SAMPLE = Path(__file__).parent.parent / "mnist_sample"


@dataclass(frozen=True)
class Split:
    """Labelled images. `fetch` maps entries of `index` to uint8 [count, channels, height, width]."""

    fetch: Callable[[Tensor], Tensor]
    index: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def part(self, positions: Tensor) -> "Split":
        return replace(self, index=self.index[positions], labels=self.labels[positions])


@dataclass(frozen=True)
class Dataset:
    train: Split
    validation: Split | None
    test: Split
    classes: int
    config: DataConfig

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(self.batch(self.test, torch.tensor([0]), torch.device("cpu"))[0].shape[1:])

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
        if config.image_size and inputs.shape[2:] != (config.image_size,) * 2:
            inputs = functional.interpolate(inputs, config.image_size, mode="bilinear", antialias=True)
        inputs = inputs.expand(-1, config.channels or -1, -1, -1)
        if config.mean:
            inputs = inputs - torch.tensor(config.mean).view(-1, 1, 1).to(device)
        if config.std:
            inputs = inputs / torch.tensor(config.std).view(-1, 1, 1).to(device)
        return inputs.contiguous(), split.labels[positions].to(device)

    def sample(self, count: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of the same `count` random training images at every call, not augmented."""
        positions = _shuffled(len(self.train))[:count]
        return (self.batch(self.train, part, device) for part in positions.tensor_split(-(-len(positions) // 128)))


def open_dataset(config: DataConfig) -> Dataset:
    """Read IDX files or image folders at `config.path`, or the shipped MNIST sample if there is none."""
    folder = SAMPLE if config.path is None else Path(config.path)
    if not folder.is_dir():
        raise QadmmError(f"The data folder {folder} does not exist, or is not a folder.")
    splits, classes = _idx_splits(folder) if idx.has_idx(folder) else _folder_splits(folder, config)
    train, validation, test = splits["train"], splits.get("validation"), splits.get("test")
    if test is None:
        train, test = _hold_out(train, 0.1) if validation is None else (train, validation)
        validation = None
    if validation is None:
        train, validation = _hold_out(train, config.validation)
    if len(train) < 2 or test is None:
        raise QadmmError(f"{folder} has too few images to train and test on.")
    channels = config.channels or test.fetch(test.index[:1]).shape[1]
    for name, values in (("mean", config.mean), ("std", config.std)):
        if values and len(values) not in (1, channels):
            raise QadmmError(f"data.{name} has {len(values)} values, but the images have {channels} channel(s).")
    return Dataset(train, validation, test, classes, config)


def download_mnist(folder: Path) -> None:
    """Fetch MNIST through torchvision, unless the folder has it."""
    from torchvision.datasets import MNIST

    try:
        MNIST(folder, download=True)
    except (RuntimeError, OSError) as error:
        raise QadmmError(f"Could not download MNIST to {folder}: {' '.join(str(error).split())}") from error


def _idx_splits(folder: Path) -> tuple[dict[str, Split], int]:
    arrays = {name: idx.read_split(folder, name) for name in ("train", "test")}
    if arrays["train"][0].shape[1:] != arrays["test"][0].shape[1:]:
        raise QadmmError(f"The training and test images in {folder} differ in size.")
    splits = {
        name: Split(images.__getitem__, torch.arange(len(labels)), labels) for name, (images, labels) in arrays.items()
    }
    return splits, 1 + max(int(split.labels.max()) for split in splits.values())


def _folder_splits(folder: Path, config: DataConfig) -> tuple[dict[str, Split], int]:
    listing, classes = folders.list_images(folder)
    size = (config.image_size,) * 2 if config.image_size else folders.usual_size(listing["train"][0])
    reader = folders.ImageReader(size, config.channels or 3, config.resize)
    splits = {
        name: Split(reader.open_all(files, name), torch.arange(len(files)), torch.tensor(labels))
        for name, (files, labels) in listing.items()
    }
    return splits, len(classes)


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
