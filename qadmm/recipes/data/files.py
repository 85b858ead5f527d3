"""One way to read a file, whether it lies on a disk or in an archive, and whatever compresses it."""

import bz2
import gzip
import io
import lzma
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from qadmm.errors import QadmmError, require

_COMPRESSED = (".gz", ".gzip", ".zst", ".zstd", ".xz", ".bz2")
_TARS = (".tar", ".tgz", ".txz", ".tbz2")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_LFS_POINTER = b"version https://git-lfs"


@dataclass(frozen=True)
class DataFile:
    path: Path
    """For a member of an archive, the archive's path followed by the member's."""
    size: int
    opener: Callable[[], Any]
    """Gives a stream of the stored bytes."""

    @classmethod
    def on_disk(cls, path: Path) -> "DataFile":
        return cls(path, path.stat().st_size if path.exists() else 0, partial(path.open, "rb"))

    @classmethod
    def in_memory(cls, path: Path, data: bytes) -> "DataFile":
        return cls(path, len(data), lambda: io.BufferedReader(io.BytesIO(data)))

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        """In lower case, and without that of a compression."""
        name = Path(self.path.name.lower())
        return Path(name.stem).suffix if name.suffix in _COMPRESSED else name.suffix

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. A fault in reading them becomes an error that names the file."""
        with self._naming_faults(), ExitStack() as stack:
            yield self._stream(stack)

    def loaded(self) -> "LoadedFile":
        with self.open() as stream:
            return LoadedFile(self.path, stream.read())

    def members(self) -> list["DataFile"] | None:
        """The files in an archive, which stays open while any of them is in use. None if this is no archive."""
        if self.suffix not in (".zip", *_TARS):
            return None
        with self._naming_faults(), ExitStack() as stack:
            stream = self._stream(stack)
            stream = stream if stream.seekable() else stack.enter_context(spooled(stream))
            archive = zipfile.ZipFile(stream) if self.suffix == ".zip" else tarfile.TarFile(fileobj=stream)
            weakref.finalize(archive, stack.pop_all().close)
            return self._zipped(archive) if isinstance(archive, zipfile.ZipFile) else self._tarred(archive)

    def _zipped(self, archive: zipfile.ZipFile) -> list["DataFile"]:
        entries = sorted((entry for entry in archive.infolist() if not entry.is_dir()), key=lambda one: one.filename)
        return [self._member(entry.filename, entry.file_size, partial(_unzip, archive, entry)) for entry in entries]

    def _tarred(self, archive: tarfile.TarFile) -> list["DataFile"]:
        """In the archive's order, since a compressed one can only be read forward."""
        return [self._member(one.name, one.size, partial(archive.extractfile, one)) for one in archive if one.isfile()]

    def _member(self, name: str, size: int, opener: Callable[[], Any]) -> "DataFile":
        return DataFile(self.path / name.replace("\\", "/").lstrip("/"), size, opener)

    def _stream(self, stack: ExitStack) -> IO[bytes]:
        stored = stack.enter_context(self.opener())
        start = stored.peek(len(_LFS_POINTER))
        if start.startswith(_LFS_POINTER):
            raise QadmmError(f"{self} is only a Git LFS pointer. Fetch the data with: git lfs pull")
        return stack.enter_context(_decompressed(stored, start))

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({one_line(error)})"
            raise QadmmError(f"Cannot read {self}: {cause}.") from error


@dataclass(frozen=True)
class LoadedFile:
    """A copy in memory for decoders, which seek. It opens and prints like a path."""

    path: Path
    data: bytes

    def __str__(self) -> str:
        return str(self.path)

    def open(self, mode: str = "rb") -> IO[bytes]:
        return io.BytesIO(self.data)


@contextmanager
def spooled(stream: IO[bytes], start: bytes = b"") -> Iterator[IO[bytes]]:
    """`start` and the rest of a stream as a temporary file, in which a reader can seek."""
    with tempfile.TemporaryFile() as copy:
        copy.write(start)
        shutil.copyfileobj(stream, copy)
        copy.seek(0)
        yield copy


def one_line(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")


def _decompressed(stream: IO[bytes], start: bytes) -> Any:
    """By the signature and not the suffix, since browsers unpack a download without renaming it."""
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(stream)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open(stream)
    if start.startswith(b"BZh") and start[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return bz2.open(stream)
    if start.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return io.BufferedReader(require("pyarrow", "data").CompressedInputStream(stream, "zstd"))
    return stream


def _unzip(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    try:
        return archive.open(entry)
    except RuntimeError as error:
        raise QadmmError(
            f"{archive.filename} has a password, or a compression that Python lacks. Unpack it first."
        ) from error
