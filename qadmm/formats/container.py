"""The safetensors file around a packed model: its version, its checksums, and the order of its bytes."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from qadmm.errors import QadmmError, refuse_newer
from qadmm.files import PathLike, atomic_write


@dataclass(frozen=True)
class Container:
    """The metadata and the tensors of a file."""

    metadata: dict[str, str]
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, version: int, header: str, tensors: dict[str, Tensor]) -> "Container":
        unchecked = cls({"format": "qadmm", "version": str(version), "header": header}, tensors)
        return cls(unchecked.metadata | unchecked._checksums(), tensors)

    @classmethod
    def read(cls, path: PathLike, newest: int) -> "Container":
        """Read a file of a version up to `newest`. `verify` has not been called on the result."""
        if not Path(path).is_file():
            raise QadmmError(f"There is no file at {path}.")
        try:
            with safetensors.safe_open(path, framework="pt") as file:
                metadata = file.metadata() or {}
                version = metadata.get("version", "")
                if metadata.get("format") != "qadmm" or not version.isdecimal():
                    raise QadmmError(f"{path} is a safetensors file, but not one that qadmm.save wrote.")
                refuse_newer(f"{path} has format version", int(version), newest)
                return cls(metadata, {name: file.get_tensor(name).clone() for name in file.keys()})  # noqa: SIM118
        except safetensors.SafetensorError as error:
            raise QadmmError(f"{path} is truncated, damaged or not a safetensors file ({error}).") from error

    def write(self, path: PathLike) -> None:
        with atomic_write(path) as partial:
            try:
                safetensors.torch.save_file(self.tensors, partial, self.metadata)
            except safetensors.SafetensorError as error:
                raise OSError(f"Cannot write {path}: {error}") from error
            _sort_metadata(partial)

    def verify(self) -> None:
        """Raise a ValueError unless the checksums match. Early files of version 1 have none for their index."""
        found = self._checksums()
        if self.metadata["version"] == "1" and "index_crc32" not in self.metadata:
            del found["index_crc32"]
        if any(self.metadata[key] != checksum for key, checksum in found.items()):
            raise ValueError("its checksum does not match its contents")

    def _checksums(self) -> dict[str, str]:
        data, index = zlib.crc32(self.metadata["header"].encode()), zlib.crc32(self.metadata["version"].encode())
        for name, tensor in sorted(self.tensors.items()):
            data = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, data)
            index = zlib.crc32(f"\n{name} {dtype_name(tensor.dtype)} {list(tensor.shape)}".encode(), index)
        return {"crc32": f"{data:08x}", "index_crc32": f"{index:08x}"}


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _sort_metadata(path: Path) -> None:
    """safetensors writes the metadata's keys in a random order. Sorting them leaves the index its length."""
    with path.open("rb+") as file:
        length = int.from_bytes(file.read(8), "little")
        index = json.loads(file.read(length))
        index["__metadata__"] = dict(sorted(index["__metadata__"].items()))
        text = json.dumps(index, ensure_ascii=False, separators=(",", ":")).encode()
        assert len(text) <= length
        file.seek(8)
        file.write(text.ljust(length))
