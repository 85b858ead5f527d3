"""Reads CIFAR-10 and CIFAR-100 as torchvision downloads them, or in their binary version."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed
from qadmm.recipes.pickles import as_bytes, as_integers, read_inert

_FOLDERS = ("cifar-10-batches-py", "cifar-100-python", "cifar-10-batches-bin", "cifar-100-binary")
_PIXELS = 3 * 32 * 32


def find_cifar(folder: Path) -> Path | None:
    """The folder with the batches: this one, or the one in it that CIFAR's archives unpack to."""
    found = [place for place in (folder, *(folder / name for name in _FOLDERS)) if _batches(place, "train")]
    if len({bool(list(place.glob("data_batch_*"))) for place in found}) > 1:
        raise QadmmError(f"{folder} holds several data sets ({listed(map(str, found))}). Name a folder with one.")
    return found[0] if found else None


def read_split(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """The "train" or "test" images, as uint8 [count, 3, 32, 32], and their labels."""
    files = _batches(folder, split)
    if not files:
        raise QadmmError(f"{folder} has CIFAR's training images, but no {split} file.")
    images, labels = zip(*map(_read_batch, files), strict=True)
    return torch.from_numpy(np.concatenate(images)).view(-1, 3, 32, 32), torch.from_numpy(np.concatenate(labels)).long()


def class_names(folder: Path) -> list[str]:
    """In the order of their labels, or none if the file with them is not there."""
    for name in ("batches.meta.txt", "fine_label_names.txt"):
        if (folder / name).is_file():
            return (folder / name).read_text("utf-8-sig", "replace").split()
    for name in ("batches.meta", "meta"):
        if (folder / name).is_file():
            try:
                names = _field(_read_pickle(folder / name), "label_names", "fine_label_names")
                return [name if isinstance(name, str) else as_bytes(name).decode() for name in names]
            except Exception as error:
                raise _damaged(folder / name, error) from error
    return []


def missing_batches(folder: Path) -> list[str]:
    """Those of CIFAR-10's five training batches that are not there."""
    present = {file.stem for file in _batches(folder, "train")}
    return [] if "train" in present else sorted({f"data_batch_{number}" for number in range(1, 6)} - present)


def _batches(folder: Path, split: str) -> list[Path]:
    stems = [f"data_batch_{number}" for number in range(1, 6)] if split == "train" else ["test_batch"]
    if folder.name in _FOLDERS or (folder / "meta").is_file() or (folder / "fine_label_names.txt").is_file():
        stems.append(split)  # CIFAR-100's, but too common a name to go by alone
    found = ([file for stem in stems if (file := folder / f"{stem}{suffix}").is_file()] for suffix in ("", ".bin"))
    return next(filter(None, found), [])


def _read_batch(file: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        if file.suffix == ".bin":  # each image follows its label, which in CIFAR-100 follows a coarse one
            rows = np.fromfile(file, np.uint8).reshape(-1, _PIXELS + (1 if "batch" in file.name else 2))
            return rows[:, -_PIXELS:], rows[:, -_PIXELS - 1]
        batch = _read_pickle(file)
        images, labels = as_integers(_field(batch, "data")), as_integers(_field(batch, "labels", "fine_labels"))
        if images.dtype != np.uint8 or images.shape != (len(labels), _PIXELS) or labels.min() < 0:
            raise ValueError(f"it has {len(labels)} labels and {images.dtype} pixels of shape {list(images.shape)}")
        return np.ascontiguousarray(images), labels
    except Exception as error:  # a damaged pickle can fail in any way
        raise _damaged(file, error) from error


def _read_pickle(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return {as_bytes(key).decode(): value for key, value in read_inert(file).items()}


def _field(batch: dict[str, Any], *names: str) -> Any:
    if found := [batch[name] for name in names if name in batch]:
        return found[0]
    raise ValueError(f"it has no {names[0]}")


def _damaged(file: Path, error: Exception) -> QadmmError:
    return QadmmError(f"{file} is truncated, damaged or not one of CIFAR's files: {str(error) or 'it ends early'}.")
