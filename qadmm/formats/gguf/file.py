"""Reads and writes GGUF files, with one tensor in memory at a time.

The gguf package does this too, but it refuses the newest block types, takes seconds to open a large vocabulary, and
loses the cause of a failed write.
"""

import errno
import math
import mmap
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.files import PathLike, atomic_write
from qadmm.formats.gguf.metadata import Cursor, Value, packed_string
from qadmm.formats.gguf.tensor_types import PLAIN_TYPES, TYPE_IDS, TYPES, byte_count, decode

_MAGIC, _VERSION, _ALIGNMENT = b"GGUF", 3, 32
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_TYPE_NAMES = {number: name for name, number in TYPE_IDS.items()}


@dataclass(frozen=True)
class Entry:
    """A tensor of a file."""

    name: str
    shape: tuple[int, ...]
    type_name: str
    """A block grid's name, or a dtype's."""
    bits: float
    data: Callable[[], Tensor]
    """Makes a CPU tensor that holds its bytes."""

    @classmethod
    def of(cls, name: str, values: Tensor) -> "Entry":
        return cls(name, tuple(values.shape), "float32", 32, values.float)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def is_quantized(self) -> bool:
        return self.type_name not in PLAIN_TYPES

    def values(self) -> Tensor:
        return decode(self.data(), self.type_name, self.shape)


@dataclass(frozen=True)
class Contents:
    architecture: str
    metadata: dict[str, Any]
    """What `Value.of` takes."""
    entries: list[Entry]


@dataclass(frozen=True)
class Header:
    """A file's metadata and its list of tensors, whose bytes are read on demand."""

    path: Path
    metadata: dict[str, Value]
    tensors: dict[str, Entry]

    def value(self, key: str, default: Any = None) -> Any:
        return self.metadata[key].decoded() if key in self.metadata else default

    @property
    def architecture(self) -> str:
        return self.value("general.architecture", "")


def write(contents: Contents, path: PathLike) -> None:
    try:
        with atomic_write(path) as partial_path, partial_path.open("wb") as file:
            file.writelines(_pieces(contents))
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        message = f"Cannot write {path}, which takes {file_size(contents):,} bytes: {error.strerror}"
        raise OSError(error.errno, message) from error


def _pieces(contents: Contents) -> Iterator[bytes | memoryview]:
    yield _header(contents)
    for entry in contents.entries:
        data = entry.data().contiguous().view(-1).view(torch.uint8)
        assert len(data) == byte_count(entry.type_name, entry.shape), entry.name
        yield data.numpy().data
        yield bytes(-len(data) % alignment_of(contents.metadata))


def file_size(contents: Contents) -> int:
    """The bytes that `write` writes. No tensor is made."""
    return len(_header(contents)) + _offsets(contents.entries, alignment_of(contents.metadata))[-1]


def alignment_of(metadata: Mapping[str, Any]) -> int:
    """Each tensor is padded to a multiple of this many bytes."""
    return Value.of(metadata.get("general.alignment", _ALIGNMENT)).decoded()


def _offsets(entries: Iterable[Entry], alignment: int) -> list[int]:
    """Where each tensor starts, and where the last ends."""
    offsets = [0]
    for entry in entries:
        size = byte_count(entry.type_name, entry.shape)
        offsets.append(offsets[-1] + size + -size % alignment)
    return offsets


def _header(contents: Contents) -> bytes:
    metadata, alignment = (
        {"general.architecture": contents.architecture} | contents.metadata,
        alignment_of(contents.metadata),
    )
    parts = [_MAGIC, struct.pack("<IQQ", _VERSION, len(contents.entries), len(metadata))]
    parts += [packed_string(key) + Value.of(value).data for key, value in metadata.items()]
    for entry, offset in zip(contents.entries, _offsets(contents.entries, alignment), strict=False):
        numbers = len(entry.shape), *reversed(entry.shape), TYPE_IDS[entry.type_name], offset
        parts += [packed_string(entry.name), struct.pack(f"<I{len(entry.shape)}QIQ", *numbers)]
    header = b"".join(parts)
    return header + bytes(-len(header) % alignment)


def read_header(path: PathLike) -> Header:
    """Open a GGUF file without reading its tensors.

    Raises:
        QadmmError: If it is missing, no GGUF file, truncated or damaged, or one shard of several.
    """
    path = Path(path)
    if not path.is_file():
        raise QadmmError(f"There is no GGUF file {path}.")
    with path.open("rb") as file:
        if file.read(4) != _MAGIC:
            raise QadmmError(f"{path} is no GGUF file.")
        try:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as buffer:
                header = _parse(path, buffer)
        except (struct.error, KeyError, TypeError, ZeroDivisionError, RecursionError) as error:
            raise QadmmError(f"{path} is truncated or damaged. Download or copy it again.") from error
    if header.value("split.count", 0) > 1:
        raise QadmmError(f"{path} is one shard of a GGUF model. Join them first, with llama-gguf-split --merge.")
    return header


def check_file(path: PathLike) -> None:
    """Raise the QadmmError that `read_header` would."""
    read_header(path)


def _parse(path: Path, buffer: Any) -> Header:
    cursor = Cursor(buffer)
    if (version := cursor.numbers("I", 2)[1]) not in (2, _VERSION):
        raise QadmmError(f"{path} is damaged, or of GGUF version {version}. qadmm reads versions 2 and 3.")
    tensor_count, key_count = cursor.numbers("Q", 2)
    metadata = {cursor.string(): cursor.value() for _ in range(key_count)}
    listing = [
        (cursor.string(), cursor.numbers("Q", cursor.number("I"))[::-1], cursor.number("I"), cursor.number("Q"))
        for _ in range(tensor_count)
    ]
    start, tensors = cursor.position + -cursor.position % alignment_of(metadata), {}
    for name, shape, number, offset in listing:
        if (kind := _TYPE_NAMES.get(number)) is None:
            raise QadmmError(f"{path} is damaged, or newer than this qadmm: {name} has the unknown type {number}.")
        size = byte_count(kind, shape)
        if start + offset + size > len(buffer) or not shape or shape[-1] % TYPES[kind].block_size:
            raise struct.error(f"{name} does not fit")
        read = partial(_read, path.resolve(), _stamp(path), start + offset, size)
        tensors[name] = Entry(name, shape, kind, TYPES[kind].bits, read)
    return Header(path, metadata, tensors)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _read(path: Path, stamp: tuple[int, int], start: int, size: int) -> Tensor:
    if not path.is_file() or _stamp(path) != stamp:
        raise QadmmError(f"{path} was changed or removed while it was in use.")
    return torch.from_numpy(np.fromfile(path, np.uint8, size, offset=start))
