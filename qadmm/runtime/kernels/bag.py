"""A product as an embedding bag: the sum of the weight's columns, each weighted by its input. Nothing is rounded."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.grids import Scales
from qadmm.runtime.bags import LARGEST_BIAS, sum_rows, tail
from qadmm.runtime.kernels.base import Kernel, Request, columns, finish, group_sums
from qadmm.runtime.storage import (
    SCALE_PARTS,
    Parts,
    Rows,
    digit_bits,
    pack_neighbours,
    round_up,
    to_digits,
    unpack_neighbours,
)
from qadmm.weights import QuantizedWeight

_LARGEST_TILE = 512
_FEW_ROWS = 3  # with more rows of inputs it is quicker to dequantize each tile once


@dataclass(frozen=True)
class BagKernel(Kernel):
    """The channels are cut into tiles. A tile has a row of digits for each input, with code = first + stride * digit.

    Scales, zero points and offsets are [tiles, groups, tile]. "factors" is a view of scales that hold for a channel.
    """

    name: ClassVar[str] = "fbgemm"

    first: int
    tile: int

    @classmethod
    def offers(cls, request: Request) -> list["BagKernel"]:
        scheme, channels = request.scheme, request.scheme.layout.channels
        widths = (4, 8) if request.policy.lean else (2, 4, 8)  # 4 bits are quicker than 2 while they fit the cache
        bits = digit_bits(request.low, request.high, scheme.grid.code_stride, widths)
        if bits is None or abs(request.low) > LARGEST_BIAS:
            return []
        tiles = -(-channels // _LARGEST_TILE)
        return [
            cls(
                scheme,
                request.dtype,
                bits,
                request.low,
                round_up(-(-channels // tiles), 16 if tiles > 1 else 8 // bits),
            )
        ]

    @cached_property
    def _affine(self) -> tuple[float, float]:
        assert self.scheme.grid.affine is not None
        return self.scheme.grid.affine

    def _tiled(self, matrix: Tensor) -> Tensor:
        """From [channels, n] to [tiles, n, tile]."""
        matrix = functional.pad(matrix.expand(self.channels, -1), (0, 0, 0, -self.channels % self.tile))
        return matrix.unflatten(0, (-1, self.tile)).transpose(1, 2).contiguous()

    def _untiled(self, tiles: Tensor, start: int, stop: int) -> Tensor:
        """The rows from `start` to `stop`, out of the tiles that hold them."""
        return tiles.transpose(1, 2).flatten(0, 1).narrow(0, start % self.tile, stop - start)

    def _tiles_of(self, part: Tensor, start: int, stop: int) -> Tensor:
        return part if stop - start == self.channels else part[start // self.tile : -(-stop // self.tile)]

    def pack(self, weight: QuantizedWeight) -> Parts:
        parts = super().pack(weight)
        parts = {name: self._tiled(part) if name in SCALE_PARTS else part for name, part in parts.items()}
        if self.group == self.inputs and self._affine[0] == 1 and set(parts) == {"codes", "scales"}:
            parts["factors"] = parts["scales"].view(-1)[: self.channels]
        return parts

    def _data(self, parts: Parts) -> Tensor:
        return parts["codes"].unflatten(0, (-1, self.inputs))

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        stride = weight.grid.code_stride
        digits = to_digits(weight.layout.to_matrix(weight.codes), self.first, stride)
        data = pack_neighbours(self._tiled(digits), self.bits)
        tails = torch.from_numpy(tail(self.bits, stride, self.first + self._affine[1]))
        return {"codes": torch.cat([data, tails.expand(*data.shape[:2], -1)], 2).flatten(0, 1)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        data, count = self._data(parts)[:, :, : self.tile * self.bits // 8], 8 // self.bits
        if isinstance(rows, Tensor):
            shifts = (rows % count * self.bits).to(torch.uint8).unsqueeze(1)
            digits = (data[rows // self.tile, :, rows % self.tile // count] >> shifts) & 2**self.bits - 1
        else:
            start, stop, _ = (rows or slice(None)).indices(self.channels)
            digits = self._untiled(unpack_neighbours(self._tiles_of(data, start, stop), self.bits), start, stop)
        grid = self.scheme.grid
        return digits.contiguous().to(grid.code_dtype).mul_(grid.code_stride).add_(self.first)

    def scales(self, parts: Parts, rows: Rows) -> Scales:
        tiled = super().scales(parts, None)
        if isinstance(rows, Tensor):
            return tiled.map(lambda part: part[rows // self.tile, :, rows % self.tile])
        start, stop, _ = (rows or slice(None)).indices(self.channels)
        return tiled.map(lambda part: self._untiled(self._tiles_of(part, start, stop), start, stop))

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        inputs = inputs.float()
        if "factors" in parts and self.channels == len(channels) <= self.tile:
            return finish(self._single_tile(parts["codes"], inputs), parts["factors"], bias)
        data, scales = self._data(parts), Kernel.scales(self, parts, None)
        if len(channels) < self.channels:
            data = self._tiles_of(data, channels.start, channels.stop)
            scales = scales.map(lambda part: self._tiles_of(part, channels.start, channels.stop))
        if inputs.shape[0] == 1:
            product = self._one_row(data, scales, inputs)
        elif inputs.shape[0] <= _FEW_ROWS:
            product = torch.cat([self._one_row(data, scales, row) for row in inputs.split(1)])
        else:
            product = self._many_rows(data, scales, inputs)
        return finish(columns(product, channels.start % self.tile, len(channels)), None, bias)

    def _single_tile(self, data: Tensor, inputs: Tensor) -> Tensor:
        """The product before its scales. The general way would double the time of a layer as small as this."""
        if inputs.shape[0] > 1:
            return columns(inputs @ sum_rows(data, self.bits, None, None), 0, self.channels)
        sums = sum_rows(data, self.bits, _group_starts(1, self.inputs, self.inputs), inputs.contiguous())
        return sums if self.channels == self.tile else sums.resize_(1, self.channels)

    def _one_row(self, data: Tensor, scales: Scales, row: Tensor) -> Tensor:
        """There is a bag for each group of each tile."""
        tiles, step = data.shape[0], self._affine[0]
        weights = (row.expand(tiles, -1) if tiles > 1 else row).contiguous().view(-1)
        starts = _group_starts(tiles, self.inputs, self.group)
        sums = sum_rows(data.flatten(0, 1), self.bits, starts, weights if step == 1 else weights * step)
        sums = sums.view_as(scales.scale)
        if scales.zero is None and scales.offset is None:
            sums.mul_(scales.scale)
        else:
            totals = group_sums(row, self.group).unsqueeze(2)
            (sums if scales.zero is None else sums.sub_(scales.zero * totals)).mul_(scales.scale)
            if scales.offset is not None:
                sums.addcmul_(scales.offset, totals)
        return (sums if self.group == self.inputs else sums.sum(1)).view(1, -1)

    def _many_rows(self, data: Tensor, scales: Scales, inputs: Tensor) -> Tensor:
        if (step := self._affine[0]) != 1:
            inputs = inputs * step
        product = inputs.new_empty(inputs.shape[0], data.shape[0] * self.tile)
        scale_outputs = self.group == self.inputs and scales.zero is None and scales.offset is None
        for index, target in enumerate(product.split(self.tile, 1)):
            levels = sum_rows(data[index], self.bits, None, None)
            if not scale_outputs:
                self._place_tile(levels, scales, index)
            torch.mm(inputs, levels, out=target)
        return product.mul_(scales.scale.view(-1)) if scale_outputs else product

    def _place_tile(self, levels: Tensor, scales: Scales, index: int) -> None:
        """Turn the [inputs, tile] levels of one tile into values: the full groups, then a short one if there is one."""
        count = self.inputs // self.group
        full, rest = levels[: count * self.group].view(count, self.group, -1), levels[count * self.group :]
        scales.map(lambda part: part[index, :count, None]).to_values(full, out=full)
        if len(rest):
            scales.map(lambda part: part[index, count]).to_values(rest, out=rest)


@lru_cache(maxsize=256)
def _group_starts(tiles: int, inputs: int, group: int) -> Tensor:
    starts = np.arange(tiles)[:, None] * inputs + np.arange(0, inputs, group)
    return torch.from_numpy(starts.astype(np.int32).ravel())
