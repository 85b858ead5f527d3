"""Atomic writes, and the files from which a run resumes."""

import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qadmm.errors import QadmmError, is_out_of_memory, listed, refuse_newer

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it only if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise QadmmError(f"Cannot write {target}: it is a folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.touch()
        mode = partial.stat().st_mode
        yield partial
        partial.chmod(mode)  # a writer that replaces the file may have ignored the umask
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class StateFormat:
    """A kind of file to resume from: a dict of tensors and plain values, versioned, checksummed and written atomically.

    Reading one never runs code from it.
    """

    tag: str | None
    """Stored under "format". None for a kind that has never had that key."""
    version: int
    description: str
    """For errors, such as "a checkpoint of qadmm.distill"."""
    advice: str = "Delete it to start anew, or give another path."

    def write(self, path: PathLike, contents: Mapping[str, Any]) -> None:
        import torch

        header = {"version": self.version} if self.tag is None else {"format": self.tag, "version": self.version}
        with atomic_write(path) as partial, partial.open("wb") as file:
            try:
                torch.save(header | dict(contents), file)
            except RuntimeError as error:  # how torch reports a full disk
                number = getattr(error.__context__, "errno", None)
                message = f"Cannot write {path}: {error.__context__ or error}"
                raise (OSError(number, message) if number else OSError(message)) from error

    def read(self, path: PathLike, *, mmap: bool = False) -> dict[str, Any]:
        """The contents, on the CPU, and their "version". With `mmap`, tensors stay on disk until they are used."""
        import torch

        foreign = QadmmError(f"{path} is damaged, or is not {self.description}. {self.advice}")
        try:
            _verify_checksums(path)
            stored = torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
        except Exception as error:  # a damaged file can fail anywhere in a reader
            if is_out_of_memory(error) or isinstance(error, PermissionError | FileNotFoundError):
                raise
            raise foreign from error
        if not (isinstance(stored, dict) and stored.get("format") == self.tag and type(stored.get("version")) is int):
            raise foreign
        refuse_newer(f"{path} has version", stored["version"], self.version)
        return stored

    def check_identity(self, path: PathLike, stored: Mapping[str, Any], expected: Mapping[str, Any]) -> None:
        """Refuse to resume another run. The keys name what a run depends on, such as "float model"."""
        if other := [key for key, value in expected.items() if stored.get(key) != value]:
            raise QadmmError(f"{path} belongs to a run that differs in its {listed(other)}. {self.advice}")


def _verify_checksums(path: PathLike) -> None:
    """torch writes a CRC for each member of its archive, but never reads it."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            is_skipped = member.external_attr & 0x10 and member.file_size  # torch would take it for a folder
            if is_skipped or member.compress_type != zipfile.ZIP_STORED:
                raise zipfile.BadZipFile(member.filename)
            with archive.open(member) as part:
                while member.CRC and part.read(1 << 24):  # torch can be told to write zeros instead
                    pass
