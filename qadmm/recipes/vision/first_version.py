"""How a run whose checkpoint has version 1 reads its images. It must go on as it began, faults included."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from qadmm.errors import QadmmError
from qadmm.recipes.vision.folders import Listing
from qadmm.recipes.vision.images import ImageReader, opened, spread

_SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".tif", ".tiff", ".webp"}
_SPLITS = {"train": ("train", "training"), "validation": ("val", "valid", "validation"), "test": ("test", "testing")}


def torchvision_inputs(name: str) -> dict[str, Any]:
    size = 299 if name == "inception_v3" else 224
    return {"image_size": size, "resize": round(size / 0.875)}


def list_images(folder: Path) -> Listing:
    children = {child.name.lower(): child for child in folder.iterdir() if child.is_dir()}
    roots = {split: children[name] for split, names in _SPLITS.items() for name in names if name in children}
    found = {split: _by_class(root) for split, root in (roots if "train" in roots else {"train": folder}).items()}
    if len(found["train"]) < 2 or any(classes.keys() - found["train"].keys() for classes in found.values()):
        raise QadmmError(f"{folder} does not hold the class folders that this run began with, so it cannot resume.")
    return {split: classes for split, classes in found.items() if classes}


def usual_size(files: Sequence[Path]) -> tuple[int, int]:
    sizes: Counter[tuple[int, int]] = Counter()
    for file in spread(files):
        with opened(file) as image:
            sizes[image.height, image.width] += 1
    return sizes.most_common(1)[0][0]


class Reader(ImageReader):
    def _in_eight_bits(self, file: Path, stored: Image.Image) -> Image.Image:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):
            return Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        return image.convert("RGBA") if image.mode == "P" else image

    def _scaled(self, image: Image.Image) -> Image.Image:
        if not self.resize:
            return super()._scaled(image)
        (height, width), side = self.size, max(self.resize, *self.size)
        left, top = (side - width) // 2, (side - height) // 2
        return ImageOps.fit(image, (side, side), Image.Resampling.BILINEAR).crop(
            (left, top, left + width, top + height)
        )


def _by_class(root: Path) -> dict[str, list[Path]]:
    def visible(path: Path) -> bool:
        return not any(part.startswith(".") or part == "__MACOSX" for part in path.parts[len(root.parts) :])

    found = {
        child.name: sorted(file for file in child.rglob("*") if file.suffix.lower() in _SUFFIXES and visible(file))
        for child in root.iterdir()
        if child.is_dir()
    }
    return {name: files for name, files in found.items() if files}
