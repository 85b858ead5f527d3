"""Reads and writes the packed file, a safetensors file with bit-packed codes. docs/file-format.md specifies it."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pydantic
import safetensors.torch
import torch
from pydantic import PositiveInt
from torch import Tensor

from qadmm.errors import QadmmError, refuse_newer
from qadmm.files import PathLike, atomic_write
from qadmm.formats import bits
from qadmm.grids import grid_from_json
from qadmm.weights import Layout, QuantizedWeight

VERSION = 1


class _Entry(pydantic.BaseModel, extra="forbid"):
    """The header of one quantized weight: code = first + stride * digit, with digits below `radix`."""

    grid: dict[str, Any]
    shape: tuple[PositiveInt, ...]
    dtype: Literal["float16", "bfloat16", "float32", "float64"]
    axis: Literal[0, 1]
    blocks: PositiveInt
    group_size: PositiveInt | Literal["tensor"] | None
    first: int = pydantic.Field(ge=-(2**31), lt=2**31)
    stride: Literal[1, 2]
    radix: int = pydantic.Field(ge=1, le=2**32)


class _Header(pydantic.BaseModel, extra="forbid"):
    weights: dict[str, _Entry]
    aliases: dict[str, str]
    notes: dict[str, Any]


@dataclass(frozen=True)
class PackedFile:
    """The contents of a packed file."""

    weights: Mapping[str, QuantizedWeight]
    dtypes: Mapping[str, torch.dtype]
    """The dtype that each quantized weight had in the saved model."""
    tensors: Mapping[str, Tensor]
    """Every other parameter and buffer."""
    aliases: Mapping[str, str]
    """Each further name of a tied tensor, and the name that it is stored under."""
    notes: Mapping[str, Any]
    """JSON from whoever wrote the file. The commands record the architecture here."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        stored = {name: weight.layout.shape for name, weight in self.weights.items()}
        stored |= {name: tuple(tensor.shape) for name, tensor in self.tensors.items()}
        return stored | {alias: stored[name] for alias, name in self.aliases.items()}

    def value(self, name: str) -> Tensor:
        """The tensor that the saved model had under `name`."""
        name = self.aliases.get(name, name)
        return self.weights[name].dequantize(self.dtypes[name]) if name in self.weights else self.tensors[name]


def write(contents: PackedFile, path: PathLike) -> None:
    tensors = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in contents.tensors.items()}
    entries = {}
    for name, weight in contents.weights.items():
        entries[name] = entry = _describe(weight, contents.dtypes[name])
        wide = torch.int64 if weight.codes.dtype == torch.int32 else torch.int16
        digits = (weight.codes.cpu().to(wide) - entry.first) // entry.stride
        tensors[f"{name}:codes"] = bits.pack(digits, entry.radix)
        tensors[f"{name}:scales"] = weight.scales.to("cpu", copy=True).contiguous()
        if weight.zero_points is not None:
            tensors[f"{name}:zero_points"] = weight.zero_points.to("cpu", copy=True).contiguous()
    header = _Header(weights=entries, aliases=dict(contents.aliases), notes=dict(contents.notes)).model_dump_json()
    metadata = {"format": "qadmm", "version": str(VERSION), "header": header, "crc32": _checksum(header, tensors)}
    with atomic_write(path) as partial:
        try:
            safetensors.torch.save_file(tensors, partial, metadata)
        except safetensors.SafetensorError as error:
            raise OSError(f"Cannot write {path}: {error}") from error


def read(path: PathLike) -> PackedFile:
    """Read and check a whole file. Nothing is allocated on a header's word alone."""
    if not Path(path).is_file():
        raise QadmmError(f"There is no file at {path}.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_version(metadata, path)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
    except safetensors.SafetensorError as error:
        raise QadmmError(f"{path} is truncated, damaged or not a safetensors file ({error}).") from error
    try:
        return _decode(metadata, tensors)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        raise QadmmError(f"{path} is damaged: header {'.'.join(map(str, fault['loc']))}: {fault['msg']}.") from error
    except KeyError as error:
        raise QadmmError(f"{path} is damaged: it lacks {error}.") from error
    except (ValueError, TypeError) as error:
        raise QadmmError(f"{path} is damaged: {str(error).rstrip('.')}.") from error


def stored_bytes(weight: QuantizedWeight) -> int:
    """The bytes that a weight's codes, scales and zero points take in the file."""
    zero_points = 0 if weight.zero_points is None else weight.zero_points.nbytes
    return bits.packed_size(weight.codes.numel(), _digits(weight)[2]) + weight.scales.nbytes + zero_points


def _check_version(metadata: dict[str, str], path: PathLike) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != "qadmm" or not version.isdecimal():
        raise QadmmError(f"{path} is a safetensors file, but not one that qadmm.save wrote.")
    refuse_newer(f"{path} has format version", int(version), VERSION)


def _digits(weight: QuantizedWeight) -> tuple[int, Literal[1, 2], int]:
    """first, stride and radix of the weight's codes."""
    if weight.grid.code_stride == 2:
        return -1, 2, 2
    first, last = int(weight.codes.min()), int(weight.codes.max())
    return first, 1, last - first + 1


def _describe(weight: QuantizedWeight, dtype: torch.dtype) -> _Entry:
    first, stride, radix = _digits(weight)
    fields = {**weight.scheme.to_json(), "dtype": str(dtype).removeprefix("torch.")}
    return _Entry(**fields, first=first, stride=stride, radix=radix)


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    crc = zlib.crc32(header.encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, crc)
    return f"{crc:08x}"


def _decode(metadata: dict[str, str], tensors: dict[str, Tensor]) -> PackedFile:
    header = _Header.model_validate(json.loads(metadata["header"]))
    rest = dict(tensors)
    weights = {name: _decode_weight(name, entry, rest) for name, entry in header.weights.items()}
    if _checksum(metadata["header"], tensors) != metadata["crc32"]:
        raise ValueError("its checksum does not match its contents")
    dtypes = {name: getattr(torch, entry.dtype) for name, entry in header.weights.items()}
    contents = PackedFile(weights, dtypes, rest, header.aliases, header.notes)
    contents.shapes()  # every alias must lead somewhere
    return contents


def _decode_weight(name: str, entry: _Entry, tensors: dict[str, Tensor]) -> QuantizedWeight:
    """Take one weight's tensors out of `tensors`."""
    grid, count = grid_from_json(entry.grid), math.prod(entry.shape)
    data, scales = tensors.pop(f"{name}:codes"), tensors.pop(f"{name}:scales")
    zero_points = tensors.pop(f"{name}:zero_points") if grid.has_zero_points else None
    needed = bits.packed_size(count, entry.radix)
    if data.dtype != torch.uint8 or data.shape != (needed,):
        raise ValueError(f"the header claims {needed} bytes of codes for {name}, but the file holds {data.nbytes}")
    if (entry.blocks > 1 or entry.axis) and not (entry.axis and entry.shape[1:] and entry.shape[0] % entry.blocks == 0):
        raise ValueError(f"the layout of {name} does not fit its shape")
    layout = Layout(entry.shape, entry.axis, entry.group_size, entry.blocks)
    if any(part is not None and part.shape != layout.scale_shape for part in (scales, zero_points)):
        raise ValueError(f"the scales of {name} do not fit its shape")
    if scales.dtype != torch.float32 or not scales.isfinite().all():
        raise ValueError(f"the scales of {name} are not finite float32 numbers")
    digits = bits.unpack(data, entry.radix, count)
    ends = entry.first + entry.stride * torch.tensor([int(digits.min()), int(digits.max())])
    if not grid.holds(ends).all() or entry.stride < grid.code_stride:
        raise ValueError(f"{name} has codes outside its grid")
    codes = digits.to(grid.code_dtype).mul_(entry.stride).add_(entry.first)  # wraps around to the right value
    return QuantizedWeight(codes.view(entry.shape), scales, grid, layout, zero_points)
