"""Reads IDX files, the format of MNIST and its relatives."""

import bz2
import gzip
import lzma
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.recipes.memory import check_memory

_SUBFOLDERS = ("", "raw", "MNIST/raw", "*/raw")  # all but the first are torchvision's layout
_PREFIXES = {"train": "train", "test": "(t10k|test)"}


def has_idx(folder: Path) -> bool:
    return _find(folder, "train", "images") is not None


def read_split(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """The "train" or "test" images, as uint8 [count, 1, height, width], and their labels."""
    paths = []
    for kind in ("images", "labels"):
        if (path := _find(folder, split, kind)) is None:
            example = f"{'train' if split == 'train' else 't10k'}-{kind}-idx{3 if kind == 'images' else 1}-ubyte"
            raise QadmmError(f"{folder} has no {split} {kind}: expected a file like {example}, zipped or not.")
        paths.append(path)
    images, labels = read_idx(paths[0], 3), read_idx(paths[1], 1)
    if len(images) != len(labels):
        raise QadmmError(f"{paths[0]} has {len(images)} images, but {paths[1]} has {len(labels)} labels.")
    return images.unsqueeze(1), labels.long()


def read_idx(path: Path, dimensions: int) -> Tensor:
    """Read an array of unsigned bytes. Compression is told by the content, since browsers unzip without renaming."""
    with _opened(path) as file:
        header = file.read(4 + 4 * dimensions)
        if not bytes([0, 0, 8, dimensions]).startswith(header[:4]):
            raise QadmmError(f"{path} is not an IDX file of bytes with {dimensions} dimension(s).")
        if len(header) < 4 + 4 * dimensions:
            raise QadmmError(f"{path} is truncated: it ends inside its header.")
        shape = struct.unpack(f">{dimensions}I", header[4:])
        claimed, data = math.prod(shape), bytearray()
        check_memory(claimed, f"{path}, whose header claims {claimed} bytes of data,", "Is it damaged?")
        while len(data) <= claimed and (chunk := file.read(1 << 20)):
            data += chunk
    if claimed != len(data):
        fault, held = ("truncated", len(data)) if claimed > len(data) else ("damaged", "more")
        raise QadmmError(f"{path} is {fault}: its header claims {claimed} bytes of data, but it holds {held}.")
    if not claimed:
        raise QadmmError(f"{path} holds no data.")
    return torch.frombuffer(data, dtype=torch.uint8).view(shape)


def _find(folder: Path, split: str, kind: str) -> Path | None:
    name = re.compile(rf"(.*-)?{_PREFIXES[split]}-{kind}[-.]idx\d-ubyte(\.(gz|xz|bz2|zip))?", re.IGNORECASE)
    for subfolder in _SUBFOLDERS:
        found = sorted(p for p in folder.glob(str(Path(subfolder, "*"))) if name.fullmatch(p.name) and p.is_file())
        found = [path for path in found if not path.name.startswith(".")]
        if len({(path.parent, path.name.lower().partition(kind)[0]) for path in found}) > 1:
            raise QadmmError(f"{folder} holds several data sets ({found[0]}, {found[-1]}). Name a folder with one.")
        if found:
            return found[0]
    return None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The file's bytes as a stream, unpacked as they are read."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        start = file.peek(8)
        try:
            for magic, module in ((b"\x1f\x8b", gzip), (b"\xfd7zXZ", lzma), (b"BZh", bz2)):
                if start.startswith(magic):
                    file = stack.enter_context(module.open(file))
            if start.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = stack.enter_context(archive.open(max(archive.infolist(), key=lambda member: member.file_size)))
            yield file
        except QadmmError:
            raise
        except (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise QadmmError(f"{path} is truncated or damaged ({error}).") from error
