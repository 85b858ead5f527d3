"""How a packed weight lies in memory, and the layout that suits every grid and device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.grids import Scales
from qadmm.weights import QuantizedWeight, Scheme

Parts = dict[str, Tensor]
"""The tensors of one packed weight, "codes" among them. They are never written to, so copies share them."""

Rows = slice | Tensor | None
"""Some rows of the [channels, inputs] matrix, or None for all."""

SCALE_PARTS = ("scales", "zero_points", "offsets")

_PIECE = 1 << 19  # weights that a CPU dequantizes at a time for a product: few enough to stay in the cache


@dataclass(frozen=True)
class Storage(ABC):
    """Describes the parts of a packed weight. It holds no tensor itself, so torch.compile can guard on it."""

    traceable: ClassVar[bool] = False
    """Whether its methods also run on the tensors without data that torch.compile traces with."""

    scheme: Scheme
    dtype: torch.dtype
    """The dtype of the saved model, to which the values were rounded."""

    @cached_property
    def channels(self) -> int:
        return self.scheme.layout.channels

    @cached_property
    def inputs(self) -> int:
        return self.scheme.layout.inputs

    @cached_property
    def group(self) -> int:
        return self.scheme.layout.group

    @cached_property
    def whole(self) -> Callable[[Parts], Tensor]:
        """A function that gives the weight in its own shape and in `dtype`. Convolutions call it on every use."""
        return lambda parts: self.scheme.layout.from_matrix(self.values(parts, None)).contiguous()

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached properties, for torch.compile's caches."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @abstractmethod
    def _pack_codes(self, weight: QuantizedWeight) -> Parts: ...

    @abstractmethod
    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        """These rows of the matrix of codes."""

    def pack(self, weight: QuantizedWeight) -> Parts:
        """The parts of a weight that is on the CPU."""
        scales = zip(SCALE_PARTS, (weight.scales, weight.zero_points, weight.offsets), strict=True)
        return {name: part for name, part in scales if part is not None} | self._pack_codes(weight)

    def deliver(self, parts: Parts, device: torch.device) -> Parts:
        """Bring the result of `pack` to the device that it is to run on."""
        return {name: part.to(device) for name, part in parts.items()}

    def unpack(self, parts: Parts) -> QuantizedWeight:
        """The inverse of `pack`."""
        layout = self.scheme.layout
        scales = self.scales(parts, None).map(lambda part: part[: layout.scale_shape[0]].contiguous())
        return QuantizedWeight.from_codes(layout.from_matrix(self.codes(parts, None)).contiguous(), scales, self.scheme)

    def nbytes(self, parts: Parts) -> int:
        """The memory that the weight takes."""
        storages = [part.untyped_storage() for part in parts.values()]
        return sum({storage._cdata: storage.nbytes() for storage in storages}.values())

    def scales(self, parts: Parts, rows: Rows) -> Scales:
        """The scales of these rows, or one row of scales that holds for all."""
        scales = Scales(parts["scales"], parts.get("zero_points"), parts.get("offsets"))
        return scales if rows is None or len(scales.scale) == 1 else scales.map(lambda part: pick(part, rows))

    def values(self, parts: Parts, rows: Rows) -> Tensor:
        """These rows of the weight's matrix, in `dtype`."""
        levels = self.scheme.grid.decode(self.codes(parts, rows))
        return self._place(levels, self.scales(parts, rows))

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        """inputs @ matrix[channels]ᵀ + bias for 2-D inputs, as a new tensor of float32 or the inputs' dtype."""
        step = max(64, _PIECE // self.inputs) if inputs.is_cpu else len(channels)
        if step >= len(channels):
            return functional.linear(inputs, self.values(parts, self._rows(channels)).to(inputs.dtype), bias)
        pieces = (self._rows(channels[start : start + step]) for start in range(0, len(channels), step))
        product = torch.cat([inputs @ self.values(parts, rows).to(inputs.dtype).T for rows in pieces], 1)
        return product if bias is None else product.add_(bias)

    def multiply_batches(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        """`multiply` for inputs with any number of axes."""
        product = self.multiply(parts, inputs.reshape(-1, self.inputs), channels, bias)
        return product.view(*inputs.shape[:-1], -1)

    def _rows(self, channels: range) -> Rows:
        return None if len(channels) == self.channels else slice(channels.start, channels.stop)

    def _place(self, levels: Tensor, scales: Scales) -> Tensor:
        """Turn rows of float32 levels into values in `dtype`, in place where that is float32."""
        if self.inputs % self.group:
            self.scheme.layout.expand(scales).to_values(levels, out=levels)
        elif self.group == self.inputs:
            scales.to_values(levels, out=levels)
        else:
            groups = levels.unflatten(1, (-1, self.group))
            levels = scales.map(lambda part: part.unsqueeze(2)).to_values(groups, out=groups).flatten(1)
        return levels.to(self.dtype)


@dataclass(frozen=True)
class PlainStorage(Storage, ABC):
    """A storage that dequantizes in order to multiply. code = first + stride * digit, with digits of `bits` bits."""

    first: int
    stride: int
    bits: int | None
    """None for codes of more than 8 bits, which are kept as they are."""
    reason: str
    """Why the weight is on no kernel."""


@dataclass(frozen=True)
class BitStorage(PlainStorage):
    """Digits of 1 to 8 bits, which any device unpacks with torch's ordinary operators. Pickles hold this layout.

    A row has a plane for each power of two in `bits`, the widest first, which takes the digits' lowest bits. In a plane
    of w bits, the row is cut into 8 / w pieces that lie on top of each other, so that unpacking runs in sequence.
    """

    traceable: ClassVar[bool] = True

    def _planes(self) -> list[tuple[int, int]]:
        """The bits of each plane, and its bytes in a row."""
        return [(width, -(-self.inputs * width // 8)) for width in (8, 4, 2, 1) if width & (self.bits or 0)]

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        codes = weight.layout.to_matrix(weight.codes)
        if self.bits is None:
            return {"codes": codes.contiguous()}
        digits, planes = to_digits(codes, self.first, self.stride), []
        for width, size in self._planes():
            pieces = functional.pad(digits & 2**width - 1, (0, size * 8 // width - self.inputs)).split(size, 1)
            planes.append(overlay(pieces, width))
            digits = digits >> width
        return {"codes": torch.cat(planes, 1)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        data = pick(parts["codes"], rows)
        if self.bits is None:
            return data
        digits, start, shift = None, 0, 0
        for width, size in self._planes():
            plane = data[:, start : start + size]
            plane = torch.cat([plane >> place for place in range(0, 8, width)], 1).bitwise_and_(2**width - 1)
            plane = plane[:, : self.inputs]
            digits = plane if digits is None else digits | plane << shift
            start, shift = start + size, shift + width
        assert digits is not None
        return digits.to(self.scheme.grid.code_dtype).mul_(self.stride).add_(self.first)


def pick(matrix: Tensor, rows: Rows) -> Tensor:
    if rows is None:
        return matrix
    return matrix[rows] if isinstance(rows, slice) else matrix.index_select(0, rows)


def digit_bits(first: int, last: int, stride: int, widths: tuple[int, ...] = (1, 2, 4, 8)) -> int | None:
    """The first of `widths` that holds a digit for each code from `first` to `last`."""
    return next((bits for bits in widths if (last - first) // stride < 2**bits), None)


def to_digits(codes: Tensor, first: int, stride: int = 1) -> Tensor:
    digits = (codes - first).to(torch.uint8)  # int8 wraps around to the right byte
    return digits if stride == 1 else digits // stride


def overlay(pieces: tuple[Tensor, ...], bits: int) -> Tensor:
    """Join uint8 tensors of digits into one, with the first in the lowest bits."""
    data = pieces[0].clone(memory_format=torch.contiguous_format)
    for index, piece in enumerate(pieces[1:], 1):
        data |= piece << index * bits
    return data


def pack_neighbours(digits: Tensor, bits: int) -> Tensor:
    """Put neighbouring digits of the last axis into one byte, the first in the lowest bits."""
    count = 8 // bits
    return overlay(functional.pad(digits, (0, -digits.shape[-1] % count)).unflatten(-1, (-1, count)).unbind(-1), bits)


def unpack_neighbours(data: Tensor, bits: int) -> Tensor:
    """The inverse of `pack_neighbours`, but for its padding."""
    return torch.stack([data >> shift for shift in range(0, 8, bits)], -1).bitwise_and_(2**bits - 1).flatten(-2)


def round_up(number: int, multiple: int) -> int:
    return number + -number % multiple
