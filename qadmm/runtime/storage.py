"""How a packed weight lies in memory. This file has the form that suits every weight; kernels.py has the fast ones."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.grids import Grid, Scales
from qadmm.weights import Layout, QuantizedWeight

Parts = dict[str, Tensor]
"""The tensors of one packed weight. They are never written to, so copies of the weight share them."""


@dataclass(frozen=True)
class Storage(ABC):
    """Describes the parts of a packed weight. It holds no tensor itself, so torch.compile can guard on it."""

    path: ClassVar[str] = "dequantize"

    grid: Grid
    layout: Layout
    dtype: torch.dtype
    """The dtype of the saved model, to which the values were rounded."""

    @abstractmethod
    def _pack_codes(self, weight: QuantizedWeight) -> Parts: ...

    @abstractmethod
    def _unpack_codes(self, data: Tensor, rows: Tensor | None) -> Tensor:
        """The [channels, inputs] matrix of codes, or the given rows of it."""

    def pack(self, weight: QuantizedWeight) -> Parts:
        zero_points = {} if weight.zero_points is None else {"zero_points": weight.zero_points}
        return {**self._pack_codes(weight), "scales": weight.scales, **zero_points}

    def unpack(self, parts: Parts) -> QuantizedWeight:
        codes = self.layout.from_matrix(self._unpack_codes(parts["codes"], None))
        return QuantizedWeight(codes, parts["scales"], self.grid, self.layout, parts.get("zero_points"))

    def channels(self, parts: Parts, rows: Tensor) -> Tensor:
        """Dequantize only these rows of the [channels, inputs] matrix."""

        def pick(values: Tensor) -> Tensor:
            return values.expand(self.layout.channels, -1).index_select(0, rows).float()

        scales = Scales(pick(parts["scales"]), pick(parts["zero_points"]) if "zero_points" in parts else None)
        levels = self.grid.decode(self._unpack_codes(parts["codes"], rows))
        return self.layout.expand(scales).to_values(levels, out=levels).to(self.dtype)


@dataclass(frozen=True)
class BitStorage(Storage):
    """code = first + stride * digit, with digits of 1, 2, 4 or 8 bits. Wider codes are kept as they are.

    A row is cut into 8 / bits pieces that lie on top of each other, so that unpacking reads and writes in sequence.
    """

    first: int
    stride: int
    bits: int | None
    reason: str
    """Why the weight is on no kernel."""

    @classmethod
    def of(cls, weight: QuantizedWeight, dtype: torch.dtype, reason: str) -> "BitStorage":
        first, last = weight.scheme.code_range(weight.codes)
        stride = weight.grid.code_stride
        bits = next((bits for bits in (1, 2, 4, 8) if (last - first) // stride < 2**bits), None)
        return cls(weight.grid, weight.layout, dtype, first, stride, bits, reason)

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        codes = self.layout.to_matrix(weight.codes)
        if self.bits is None:
            return {"codes": codes.contiguous()}
        digits = (codes - self.first).to(torch.uint8) // self.stride  # int8 wraps around to the right byte
        count = 8 // self.bits
        pieces = functional.pad(digits, (0, -self.layout.inputs % count)).chunk(count, 1)
        data = torch.zeros_like(pieces[0], memory_format=torch.contiguous_format)
        for index, piece in enumerate(pieces):
            data |= piece << index * self.bits
        return {"codes": data}

    def _unpack_codes(self, data: Tensor, rows: Tensor | None) -> Tensor:
        if rows is not None:
            data = data.index_select(0, rows)
        if self.bits is None:
            return data
        digits = torch.cat([data >> shift for shift in range(0, 8, self.bits)], 1).bitwise_and_(2**self.bits - 1)
        return digits[:, : self.layout.inputs].to(self.grid.code_dtype).mul_(self.stride).add_(self.first)
