"""The packed file: safetensors with bit-packed codes. docs/reference/file-format.md specifies it."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pydantic
import torch
from pydantic import PositiveInt
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.files import PathLike
from qadmm.formats import bits
from qadmm.formats.container import Container, dtype_name
from qadmm.grids import Grid
from qadmm.weights import ModelWeights, QuantizedWeight, Scheme
from qadmm.weights.ranges import ActivationRange

VERSION = 4
"""The newest version. A file gets the lowest one that can hold it."""

_FIRST_GRIDS = {"sign", "binary", "ternary", "int", "lattice", "codebook"}  # the kinds that version 1 knows
_FOURTH_GRIDS = {"fp8", "nvfp4", "iq4_xs", "iq3_s", "iq3_xxs", "iq2_s", "iq2_xs", "iq2_xxs"}  # new in version 4
_MASK = re.compile(r".*_mask|(.*\.)?parametrizations\.\w+\.\d+\.mask")  # as torch's two pruning modules name them

_FloatName = Literal["float16", "bfloat16", "float32", "float64"]


class _Entry(pydantic.BaseModel, extra="forbid"):
    """The header of one quantized weight: code = first + stride * digit, with digits below `radix`.

    On a codebook of vectors a digit is a whole vector's word.
    """

    grid: dict[str, Any]
    shape: tuple[PositiveInt, ...]
    dtype: _FloatName
    axis: Literal[0, 1, 2]
    blocks: PositiveInt
    group_size: PositiveInt | Literal["tensor"] | None
    first: int = pydantic.Field(ge=-(2**31), lt=2**31)
    stride: Literal[1, 2]
    radix: int = pydantic.Field(ge=1, le=2**32)


class _Mask(pydantic.BaseModel, extra="forbid"):
    """The header of a pruning mask, which is stored in a bit for each entry."""

    shape: tuple[PositiveInt, ...]
    dtype: _FloatName | Literal["bool"]


class _Range(pydantic.BaseModel, extra="forbid"):
    grid: str
    scale: float
    zero_point: float


class _Header(pydantic.BaseModel, extra="forbid"):
    weights: dict[str, _Entry]
    aliases: dict[str, str]
    notes: dict[str, Any]
    masks: dict[str, _Mask] = {}
    activations: dict[str, _Range] = {}

    @property
    def version(self) -> int:
        if any(entry.grid.get("name", entry.grid["kind"]) in _FOURTH_GRIDS for entry in self.weights.values()):
            return 4
        newer = any(entry.axis > 1 or entry.grid["kind"] not in _FIRST_GRIDS for entry in self.weights.values())
        return 3 if self.activations else 2 if newer or self.masks else 1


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
    activations: Mapping[str, ActivationRange] = field(default_factory=dict)

    def model_weights(self) -> ModelWeights:
        """The weights with the ranges of the activations, as an export takes them."""
        weights = ModelWeights(self.weights)
        weights.activations = dict(self.activations)
        return weights

    def shapes(self) -> dict[str, tuple[int, ...]]:
        stored = {name: weight.layout.shape for name, weight in self.weights.items()}
        stored |= {name: tuple(tensor.shape) for name, tensor in self.tensors.items()}
        return stored | {alias: stored[name] for alias, name in self.aliases.items()}

    def value(self, name: str) -> Tensor:
        """The tensor that the saved model had under `name`."""
        name = self.aliases.get(name, name)
        return self.weights[name].dequantize(self.dtypes[name]) if name in self.weights else self.tensors[name]


def write(contents: PackedFile, path: PathLike) -> None:
    """Write the file atomically. Equal contents give equal bytes."""
    header = _Header(weights={}, aliases=dict(contents.aliases), notes=dict(contents.notes))
    tensors: dict[str, Tensor] = {}
    for name, tensor in contents.tensors.items():
        if _is_pruning_mask(name, tensor, contents):
            header.masks[name] = _Mask.model_validate({"shape": tensor.shape, "dtype": dtype_name(tensor.dtype)})
            tensors[f"{name}:mask"] = bits.pack(tensor.detach().to(torch.uint8), 2)
        else:
            tensors[name] = _own_copy(tensor)
    for name, weight in contents.weights.items():
        header.weights[name] = entry = _describe(weight, contents.dtypes[name])
        tensors[f"{name}:codes"] = bits.pack(_digits(weight, entry), entry.radix)
        scales = weight.scheme.pack_scales(weight.placement.map(Tensor.cpu))
        tensors |= {f"{name}:{key}": _own_copy(part) for key, part in scales.items()}
    header.activations = {name: _Range(**limits.to_json()) for name, limits in sorted(contents.activations.items())}
    text = header.model_dump_json(exclude={key for key in ("masks", "activations") if not getattr(header, key)})
    Container.of(header.version, text, tensors).write(path)


def read(path: PathLike) -> PackedFile:
    """Read and check a whole file. Nothing is allocated on a header's word alone."""
    container = Container.read(path, VERSION)
    try:
        return _decode(container)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        raise QadmmError(f"{path} is damaged: header {'.'.join(map(str, fault['loc']))}: {fault['msg']}.") from error
    except KeyError as error:
        raise QadmmError(f"{path} is damaged: it lacks {error}.") from error
    except (ValueError, TypeError) as error:
        raise QadmmError(f"{path} is damaged: {str(error).rstrip('.')}.") from error


def stored_bytes(weight: QuantizedWeight) -> int:
    """The bytes that a weight's codes and scales take in the file."""
    return weight_bytes(weight.scheme, _numbering(weight)[2])


def weight_bytes(scheme: Scheme, radix: int | None = None) -> int:
    """The bytes that any weight of this scheme takes at most, or that one with digits below `radix` takes."""
    scales = sum(dtype.itemsize * math.prod(shape) for dtype, shape in scheme.stored_scales.values())
    return code_bytes(scheme, radix) + scales


def code_bytes(scheme: Scheme, radix: int | None = None) -> int:
    """The part of `weight_bytes` that the codes take."""
    return bits.packed_size(math.prod(scheme.layout.shape) // scheme.grid.vector_size, radix or _radix(scheme.grid))


def _radix(grid: Grid) -> int:
    if grid.vector_size > 1:
        return 2 ** round(grid.code_bits * grid.vector_size)
    low, high = grid.code_range or (torch.iinfo(grid.code_dtype).min, torch.iinfo(grid.code_dtype).max)
    return (high - low) // grid.code_stride + 1


def _own_copy(tensor: Tensor) -> Tensor:
    """safetensors takes only contiguous tensors that share no memory."""
    return tensor.detach().to("cpu", copy=True).contiguous()


def _is_pruning_mask(name: str, tensor: Tensor, contents: PackedFile) -> bool:
    """Whether `name` is the mask of a pruned tensor, and holds only zeros and ones."""
    if not _MASK.fullmatch(name) or not tensor.numel():
        return False
    pruned = f"{name.removesuffix('_mask')}_orig" if name.endswith("_mask") else f"{name.rsplit('.', 2)[0]}.original"
    if not any(pruned in names for names in (contents.weights, contents.tensors, contents.aliases)):
        return False
    if tensor.dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        return tensor.dtype == torch.bool
    return bool(((tensor == 0) | (tensor == 1)).all())


def _numbering(weight: QuantizedWeight) -> tuple[int, Literal[1, 2], int]:
    """first, stride and radix of the weight's codes."""
    if weight.grid.vector_size > 1:
        return 0, 1, _radix(weight.grid)
    if weight.grid.code_stride == 2:
        return -1, 2, 2
    first, last = int(weight.codes.min()), int(weight.codes.max())
    return first, 1, last - first + 1


def _digits(weight: QuantizedWeight, entry: _Entry) -> Tensor:
    if weight.grid.vector_size > 1:
        return weight.grid.to_words(weight.layout.to_matrix(weight.codes.cpu()))
    wide = torch.int64 if weight.codes.dtype == torch.int32 else torch.int16
    return (weight.codes.cpu().to(wide) - entry.first) // entry.stride


def _describe(weight: QuantizedWeight, dtype: torch.dtype) -> _Entry:
    first, stride, radix = _numbering(weight)
    fields = {**weight.scheme.to_json(), "dtype": dtype_name(dtype)}
    return _Entry(**fields, first=first, stride=stride, radix=radix)


def _decode(container: Container) -> PackedFile:
    header = _Header.model_validate(json.loads(container.metadata["header"]))
    tensors = dict(container.tensors)
    weights = {name: _decode_weight(name, entry, tensors) for name, entry in header.weights.items()}
    container.verify()
    for name, mask in header.masks.items():
        digits = _unpack(tensors.pop(f"{name}:mask"), 2, mask.shape, name)
        tensors[name] = digits.to(getattr(torch, mask.dtype))
    dtypes = {name: getattr(torch, entry.dtype) for name, entry in header.weights.items()}
    ranges = {name: ActivationRange.from_json(entry.model_dump()) for name, entry in header.activations.items()}
    contents = PackedFile(weights, dtypes, tensors, header.aliases, header.notes, ranges)
    contents.shapes()  # every alias must lead somewhere
    return contents


def _unpack(data: Tensor, radix: int, shape: tuple[int, ...], name: str) -> Tensor:
    needed = bits.packed_size(math.prod(shape), radix)
    if data.dtype != torch.uint8 or data.shape != (needed,):
        raise ValueError(f"the header claims {needed} bytes for {name}, but the file holds {data.nbytes}")
    return bits.unpack(data, radix, math.prod(shape)).view(shape)


def _decode_weight(name: str, entry: _Entry, tensors: dict[str, Tensor]) -> QuantizedWeight:
    """Take one weight's tensors out of `tensors`."""
    data = tensors.pop(f"{name}:codes")
    try:
        scheme = Scheme.from_json(entry.model_dump())
        digits = _unpack(data, entry.radix, (math.prod(entry.shape) // scheme.grid.vector_size,), name)
        scales = scheme.unpack_scales({key: tensors.pop(f"{name}:{key}") for key in scheme.stored_scales})
    except QadmmError as error:
        raise ValueError(f"{name}: {error}") from error
    grid, layout = scheme.grid, scheme.layout
    if grid.vector_size > 1:
        if (entry.first, entry.stride, entry.radix) != (0, 1, _radix(grid)):
            raise ValueError(f"{name} has codes outside its grid")
        return QuantizedWeight.from_matrix(
            grid.from_words(digits.int().view(layout.channels, -1)), scales, grid, layout
        )
    ends = entry.first + entry.stride * torch.tensor([int(digits.min()), int(digits.max())])
    if not grid.holds(ends).all() or entry.stride < grid.code_stride:
        raise ValueError(f"{name} has codes outside its grid")
    codes = digits.to(grid.code_dtype).mul_(entry.stride).add_(entry.first)  # wraps around to the right value
    return QuantizedWeight.from_codes(codes.view(entry.shape), scales, scheme)
