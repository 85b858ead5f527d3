"""Reads the files of `torch.save` without running code from them."""

import io
import struct
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.recipes.memory import check_memory
from qadmm.recipes.pickles import Inert, read_inert

CONVERT = (
    "If you trust the file, convert it once in Python: saved = torch.load(PATH, weights_only=False), then "
    "torch.save(saved.state_dict(), NEW_PATH), taking the model or its state_dict out first if `saved` is a dict."
)

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGES = {
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Short": torch.int16,
    "Char": torch.int8,
    "Byte": torch.uint8,
    "Bool": torch.bool,
    "ComplexFloat": torch.complex64,
    "ComplexDouble": torch.complex128,
}


@dataclass(frozen=True)
class PickledModel:
    """Marks the place of a whole `nn.Module` in a file."""

    origin: str


def read_torch_file(path: Path) -> Any:
    """The file's contents. Objects that torch does not trust become dicts of their fields, or `PickledModel`."""
    try:
        check_archive(path)
        try:
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                return torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # it takes only protocol 2 and a few classes
            return _read_zipped(path) if _is_zipped(path) else _read_legacy(path)
    except QadmmError as error:
        raise QadmmError(f"Cannot read {path}: {error}.") from error
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in a reader
        raise QadmmError(f"{path} is truncated, damaged or not a PyTorch checkpoint.") from error


def check_archive(path: Path) -> None:
    """Compare the parts of a zipped file with their checksums. torch writes those, but never reads them."""
    if _is_zipped(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            check_memory(unpacked, "unpacked, it", "Save the model's state_dict alone")
            for member in archive.infolist():
                if member.external_attr & 0x10 and member.file_size:  # torch would take it for a folder, and skip it
                    raise zipfile.BadZipFile(member.filename)
                with archive.open(member) as part:
                    while member.CRC and part.read(1 << 24):  # torch can be told to write zeros instead
                        pass


def _is_zipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _read_zipped(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
        if "constants.pkl" in members:
            raise QadmmError("it is a TorchScript model. Save torch.jit.load(PATH).state_dict()")
        if "data.pkl" not in members:
            raise QadmmError("it is a zip archive that torch.save did not write. Unpack it, or save a state_dict")

        def read(name: str) -> bytes:
            members[name].CRC = None  # type: ignore[assignment]  # check_archive has compared those that are there
            return archive.read(members[name])

        if "byteorder" in members and read("byteorder") != b"little":
            raise QadmmError(f"it is big-endian, and holds more than tensors. {CONVERT.rstrip('.')}")
        return _Rebuilder(lambda key: read(f"data/{key}")).plain(read_inert(io.BytesIO(read("data.pkl")), tuple))


def _read_legacy(path: Path) -> Any:
    """The format before torch 1.6: five pickles, then each storage as its length and its bytes."""
    kinds: dict[str, torch.dtype] = {}

    def note(reference: Any) -> Any:
        if reference[0] == "module":  # a class, with its source code
            return reference[1]
        kinds[reference[2]] = _dtype(reference)
        return reference

    with path.open("rb") as file:
        if read_inert(file) != _LEGACY_MAGIC:
            raise QadmmError("it is a pickle that torch.save did not write. Save the state_dict with torch.save")
        _protocol, _system, saved, keys = (read_inert(file, note) for _ in range(4))
        storages = {key: _read_storage(file, kinds[key], path.stat().st_size) for key in keys}
    return _Rebuilder(storages.pop).plain(saved)


def _read_storage(file: IO[bytes], dtype: torch.dtype, file_size: int) -> bytes:
    length = struct.unpack("<Q", file.read(8))[0] * dtype.itemsize
    if file.tell() + length > file_size:
        raise EOFError
    return file.read(length)


def _dtype(reference: Any) -> torch.dtype:
    return _STORAGES.get(reference[1].origin.rpartition(".")[2].removesuffix("Storage"), torch.uint8)


class _Rebuilder:
    """Turns an inert pickle into dicts, lists and tensors."""

    def __init__(self, read_storage: Callable[[str], bytes]) -> None:
        self._read_storage = read_storage
        self._storages: dict[str, Tensor] = {}
        self._done: dict[int, tuple[Any, Any]] = {}

    def plain(self, value: Any) -> Any:
        if not isinstance(value, Inert | dict | list | tuple):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, None  # ends a cycle, and keeps the id from being used again
            self._done[id(value)] = value, self._convert(value)
        return self._done[id(value)][1]

    def _convert(self, value: Inert | dict[Any, Any] | list[Any] | tuple[Any, ...]) -> Any:
        if isinstance(value, dict):
            return {key: self.plain(item) for key, item in value.items()}
        if not isinstance(value, Inert):
            return [self.plain(item) for item in value]
        name, fields = value.origin.rpartition(".")[2], value.state if isinstance(value.state, dict) else {}
        if name == "_rebuild_from_type_v2":  # a tensor with attributes, or of a subclass
            return self.plain(value.args[0](*value.args[2]))
        if name.startswith("_rebuild_parameter"):
            return self.plain(value.args[0])
        if name in ("_rebuild_tensor", "_rebuild_tensor_v2") and not any(value.args[6:]):
            return self._tensor(*value.args[:4])
        if "_modules" in fields and "_parameters" in fields:
            return PickledModel(value.origin)
        pairs = dict(value.args[0]) if name == "OrderedDict" and value.args else {}  # as Python 2 wrote it
        return self.plain(pairs | value.entries or fields)

    def _tensor(self, reference: Any, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> Tensor:
        key, dtype = reference[2], _dtype(reference)
        if key not in self._storages:
            data = bytearray(self._read_storage(key))
            self._storages[key] = torch.frombuffer(data, dtype=dtype) if data else torch.zeros(0, dtype=dtype)
        view = reference[5] if len(reference) > 5 else None  # the oldest files have views of storages
        return self._storages[key].as_strided(shape, strides, offset + (view[1] if view else 0))
