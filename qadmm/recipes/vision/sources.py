"""Reads labelled images from IDX files, CIFAR's batches or a folder for each class."""

import hashlib
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from qadmm.errors import QadmmError, listed
from qadmm.recipes.memory import check_memory, room_left
from qadmm.recipes.terminal import warn
from qadmm.recipes.vision import cifar, contrast, first_version, folders, idx, images
from qadmm.recipes.vision.config import DataConfig

_CACHE_BYTES = 2 << 30
"""Up to this size, a split's pixels are decoded once and kept, and its files are hashed whole."""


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
class ImageSet:
    splits: dict[str, Split]
    class_names: list[str]
    digest: str
    """Changes with the images, their order or their labels, but not with their place."""
    notes: list[str] = field(default_factory=list)
    """What the user should be told."""
    pixel_range: dict[str, list[float]] = field(default_factory=dict)
    """Black and white in the "integer" and the "float" files with more than 8 bits, if there are any."""


def read_images(folder: Path, config: DataConfig, as_first_version: bool, needs_labels: bool = True) -> ImageSet:
    """Unless it `needs_labels`, a folder without classes is read too, and has no class names."""
    has_class_folders = as_first_version or config.train_folder or (folder / "train").is_dir()
    batches = None if has_class_folders else cifar.find_cifar(folder)
    if idx.has_idx(folder):
        if batches:
            warn(f"{folder} holds IDX files, which are read, and CIFAR. For that, give --data {batches}.")
        return _from_arrays(folder, {split: idx.read_split(folder, split) for split in ("train", "test")}, [])
    if batches:
        if missing := cifar.missing_batches(batches):
            warn(f"{batches} lacks {listed(missing)}, so only a part of the training images is read.")
        arrays = {split: cifar.read_split(batches, split) for split in ("train", "test")}
        return _from_arrays(folder, arrays, cifar.class_names(batches))
    return _from_folders(folder, config, as_first_version, needs_labels)


def _from_arrays(folder: Path, arrays: dict[str, tuple[Tensor, Tensor]], names: list[str]) -> ImageSet:
    if arrays["train"][0].shape[1:] != arrays["test"][0].shape[1:]:
        raise QadmmError(f"The training and test images in {folder} differ in size.")
    digest, splits = hashlib.sha256(), {}
    for name, (pixels, labels) in arrays.items():
        splits[name] = Split(pixels.__getitem__, torch.arange(len(labels)), labels)
        digest.update(pixels.numpy().data)
        digest.update(labels.numpy().data)
    count = 1 + max(int(split.labels.max()) for split in splits.values())
    if count > (len(names) or 256):
        raise QadmmError(f"{folder} is damaged: it has the label {count - 1}, which is that of no class.")
    return ImageSet(splits, names or [str(label) for label in range(count)], digest.hexdigest())


def _from_folders(folder: Path, config: DataConfig, as_first_version: bool, needs_labels: bool) -> ImageSet:
    named = {"train": config.train_folder, "validation": config.validation_folder, "test": config.test_folder}
    listing, notes = (
        (first_version.list_images(folder), [])
        if as_first_version
        else folders.list_images(folder, named, needs_labels)
    )
    names = sorted(listing["train"])
    files = {split: [file for name in names for file in found.get(name, ())] for split, found in listing.items()}
    if as_first_version:
        size = config.size or first_version.usual_size(files["train"])
        reader: images.ImageReader = first_version.Reader(size, config.channels or 3, config.resize)
    else:
        reader = _reader(config, files)
    digest, splits = hashlib.sha256(), {}
    for split in sorted(listing):
        labels = torch.tensor([label for label, name in enumerate(names) for _ in listing[split].get(name, ())])
        splits[split] = Split(_fetcher(reader, files[split], split), torch.arange(len(labels)), labels)
        digest.update(split.encode() + labels.numpy().tobytes() + _digest(files[split]))
    text_names = [os.fsencode(name).decode("utf-8", "backslashreplace") for name in names if name]
    return ImageSet(splits, text_names, digest.hexdigest(), notes, reader.ranges)


def _reader(config: DataConfig, files: dict[str, list[Path]]) -> images.ImageReader:
    size, channels = config.size or images.usual_size(files["train"]), config.channels or 3
    check_memory(16 * channels * math.prod(size), f"One image of {size[0]} x {size[1]} pixels", "Set data.image_size.")
    ranges = contrast.find_ranges([file for split in files.values() for file in split], config.pixel_range)
    return images.ImageReader(
        size, channels, config.resize, config.interpolation or "bilinear", bool(config.stretch), ranges
    )


def _fetcher(reader: images.ImageReader, files: list[Path], label: str) -> Callable[[Tensor], Tensor]:
    """A function from file numbers to images. A set that fits in memory is decoded once, now."""
    shape = (len(files), reader.channels, *reader.size)
    if math.prod(shape) <= min(_CACHE_BYTES, room_left() / 4):
        pixels = np.empty(shape, np.uint8)
        for number, file in enumerate(tqdm(files, f"reading {label} images", leave=False, disable=None)):
            pixels[number] = reader.read(file)
        return torch.from_numpy(pixels).__getitem__

    def fetch(index: Tensor) -> Tensor:
        with ThreadPoolExecutor() as pool:
            return torch.from_numpy(np.stack(list(pool.map(reader.read, (files[i] for i in index.tolist())))))

    return fetch


def _digest(files: list[Path]) -> bytes:
    """Of the files' bytes. For a large set, each file's size and 4 kB from its middle stand for it."""
    digest, sizes = hashlib.sha256(), [file.stat().st_size for file in files]
    whole = sum(sizes) <= _CACHE_BYTES
    for file, size in zip(files, sizes, strict=True):
        with file.open("rb") as stream:
            stream.seek(0 if whole else size // 2)
            digest.update(size.to_bytes(8) + stream.read(size if whole else 4096))
    return digest.digest()
