"""Reads images from a folder per class."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from tqdm.auto import tqdm

from qadmm.errors import QadmmError, listed

_SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".tif", ".tiff", ".webp"}
_SPLITS = {"train": ("train", "training"), "validation": ("val", "valid", "validation"), "test": ("test", "testing")}
_CACHE_BYTES = 2 << 30


def list_images(folder: Path) -> tuple[dict[str, tuple[list[Path], list[int]]], list[str]]:
    """Each split's files and labels, and the classes in alphabetical order. Stray and hidden files are passed over."""
    children = {child.name.lower(): child for child in folder.iterdir() if child.is_dir()}
    roots = {split: children[name] for split, names in _SPLITS.items() for name in names if name in children}
    found = {split: _by_class(root) for split, root in (roots if "train" in roots else {"train": folder}).items()}
    classes = sorted(found["train"])
    if len(classes) < 2:
        raise QadmmError(
            f"{folder} has neither IDX files (train-images-idx3-ubyte and its three companions) "
            "nor images in two or more class folders (train/CLASS/*.jpg, test/CLASS/*.jpg)."
        )
    listing = {}
    for split, files in found.items():
        if strangers := sorted(files.keys() - set(classes)):
            raise QadmmError(f"{roots[split]} has classes that the training images lack: {listed(strangers)}.")
        if files:
            labels = [label for label, name in enumerate(classes) for _ in files.get(name, ())]
            listing[split] = ([file for name in classes for file in files.get(name, ())], labels)
    return listing, classes


def usual_size(files: list[Path]) -> tuple[int, int]:
    """The commonest width and height among a spread of the files."""
    sizes: Counter[tuple[int, int]] = Counter()
    for file in files[:: max(1, len(files) // 200)]:
        with _opened(file) as image:
            sizes[image.size] += 1
    return sizes.most_common(1)[0][0]


@dataclass(frozen=True)
class ImageReader:
    """Decodes images to one size and channel count: scaled to cover `size` (or a square of `resize`), centre cut."""

    size: tuple[int, int]
    channels: int
    resize: int | None

    def open_all(self, files: list[Path], label: str) -> Callable[[Tensor], Tensor]:
        """Return a function from file numbers to images. A set that fits in memory is decoded once, now."""
        progress = tqdm(files, f"reading {label} images", leave=False, disable=None)
        if len(files) * self.channels * self.size[0] * self.size[1] <= _CACHE_BYTES:
            return torch.from_numpy(np.stack([self.read(file) for file in progress])).__getitem__
        for file in progress:
            with _opened(file):  # the header alone: it finds most bad files before training starts
                pass

        def fetch(index: Tensor) -> Tensor:
            with ThreadPoolExecutor() as pool:
                return torch.from_numpy(np.stack(list(pool.map(self.read, (files[i] for i in index.tolist())))))

        return fetch

    def read(self, file: Path) -> np.ndarray:
        with _opened(file) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip to white
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            if image.mode == "P":
                image = image.convert("RGBA")
            image = image.convert("RGB" if self.channels == 3 else "L")
        if self.resize or image.size != self.size:
            cover = (max(self.resize, *self.size),) * 2 if self.resize else self.size
            image = ImageOps.fit(image, cover, Image.Resampling.BILINEAR)
            left, top = (cover[0] - self.size[0]) // 2, (cover[1] - self.size[1]) // 2
            image = image.crop((left, top, left + self.size[0], top + self.size[1]))
        return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


@contextmanager
def _opened(file: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(file) as image:
            yield image
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise QadmmError(f"Cannot read the image {file}: {error}") from error


def _by_class(root: Path) -> dict[str, list[Path]]:
    def visible(path: Path) -> bool:
        return not any(part.startswith(".") or part == "__MACOSX" for part in path.parts[len(root.parts) :])

    found = {
        child.name: sorted(file for file in child.rglob("*") if file.suffix.lower() in _SUFFIXES and visible(file))
        for child in root.iterdir()
        if child.is_dir()
    }
    return {name: files for name, files in found.items() if files}
