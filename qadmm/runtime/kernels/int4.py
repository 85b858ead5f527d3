"""torch's int4 kernel for the CPU. It is private, checks little of its input, and is fast only with AVX-512."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.formats.affine import affine_scales, centre, intercepts
from qadmm.grids import Int, Scales
from qadmm.runtime.kernels.base import PaddedKernel, Request, columns, finish, group_sums
from qadmm.runtime.kernels.outliers import outlier_rows
from qadmm.runtime.storage import Parts, Rows, round_up
from qadmm.weights import Layout, QuantizedWeight, Scheme

_SPANS = (256, 128, 64, 32)
_TILINGS = ((64, True), (32, True), (32, False), (64, False), (16, False))


@dataclass(frozen=True)
class NibbleKernel(PaddedKernel, ABC):
    """What torch's int4 kernels share: a weight is (nibble - 8) * scale + offset, from a table entry for `span` inputs.

    They round their inputs, their outputs and the table to bfloat16. The channels are padded to a multiple of `tile`.
    """

    span: int
    tile: int

    @staticmethod
    def _width_and_span(layout: Layout) -> tuple[int, int]:
        span = min(_SPANS, key=lambda span: -(-layout.group // span) * (span // 2 + 4))  # the bytes of a group
        return round_up(layout.group, span), span

    @abstractmethod
    def _run(self, inputs: Tensor, data: Tensor, table: Tensor, tiles: slice | None) -> Tensor:
        """The product with these tiles of `data`, or with all. `table` has only their entries."""

    def _nibbles(self, weight: QuantizedWeight) -> Tensor:
        nibbles = (self._padded_codes(weight) + 8).view(torch.uint8)
        return functional.pad(nibbles, (0, 0, 0, -self.channels % self.tile))

    def _tables(self, weight: QuantizedWeight) -> Parts:
        """A scale that holds for a whole channel is applied afterwards instead, in float32."""
        scales, outer = affine_scales(weight, self.shift), {}
        if scales.scale.shape[1] == 1 and scales.offset is None:
            outer, scales = {"factors": scales.scale.view(-1)}, Scales(torch.ones_like(scales.scale), scales.zero)
        offsets = intercepts(scales)
        table = torch.stack([scales.scale, torch.zeros_like(scales.scale) if offsets is None else offsets], 2)
        table = table.bfloat16().expand(self.channels, -1, -1).repeat_interleave(self.width // self.span, 1)
        table = functional.pad(table.transpose(0, 1), (0, 0, 0, -self.channels % self.tile))
        return {"table": table.contiguous(), **outer}

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        table, factors, tiles = parts["table"], parts.get("factors"), None
        if len(channels) < self.channels:
            tiles = slice(channels.start // self.tile, -(-channels.stop // self.tile))
            table = table[:, tiles.start * self.tile : tiles.stop * self.tile].contiguous()
            factors = factors if factors is None or len(factors) == 1 else factors[channels.start : channels.stop]
        product = self._run(self._pad(inputs.bfloat16()).contiguous(), parts["codes"], table, tiles)
        return finish(columns(product, channels.start % self.tile, len(channels)), factors, bias)


@dataclass(frozen=True)
class Int4Kernel(NibbleKernel):
    """The nibbles lie in tiles of channels, input by input.

    A byte pairs a channel with the one half a tile on if `halves` is set, else with its neighbour. That and the size
    of a tile depend on the CPU.
    """

    halves: bool

    @classmethod
    def offers(cls, request: Request) -> list["Int4Kernel"]:
        shift = centre(request.low, request.high, 4)
        if shift is None or (tiling := _tiling()) is None:
            return []
        return [cls(request.scheme, request.dtype, 4, shift, *cls._width_and_span(request.scheme.layout), *tiling)]

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        tiles = self._nibbles(weight).unflatten(0, (-1, self.tile))
        low, high = tiles.chunk(2, 1) if self.halves else (tiles[:, ::2], tiles[:, 1::2])
        data = (low | high << 4).transpose(1, 2).contiguous()
        return {"codes": data.view(len(tiles) * self.tile, -1), **self._tables(weight)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        half = self.tile // 2
        data = parts["codes"].view(len(parts["codes"]) // self.tile, -1, half)
        if isinstance(rows, Tensor):
            place = rows % self.tile
            byte, side = (place % half, place // half) if self.halves else (place // 2, place % 2)
            nibbles = (data[rows // self.tile, :, byte] >> (4 * side).to(torch.uint8).unsqueeze(1)) & 15
        else:
            start, stop, _ = (rows or slice(None)).indices(self.channels)
            pairs = data[start // self.tile : -(-stop // self.tile)].transpose(1, 2).contiguous()
            nibbles = torch.stack([pairs & 15, pairs >> 4], 1 if self.halves else 2).flatten(0, 2)
            nibbles = nibbles.narrow(0, start % self.tile, stop - start)
        return self._plain_codes(nibbles.to(torch.int8) - 8)

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        """The table rounds scale and offset apart, so a weight of 0 is not quite 0. Under outliers that is undone."""
        product = super().multiply(parts, inputs, channels, bias)
        if "zero_points" in parts and "factors" not in parts and len(rows := outlier_rows(inputs)):
            own = slice(channels.start, channels.stop)
            scales, offsets = parts["table"][:: self.width // self.span, own].float().unbind(2)
            at_zero = offsets.addcmul_(scales, parts["zero_points"][own].T - self.shift)
            product[rows] -= group_sums(inputs[rows].bfloat16(), self.group) @ at_zero
        return product

    def _run(self, inputs: Tensor, data: Tensor, table: Tensor, tiles: slice | None) -> Tensor:
        if tiles is not None:
            data = data[tiles.start * self.tile : tiles.stop * self.tile]
        return torch._weight_int4pack_mm_for_cpu(inputs, data, self.span, table)


@cache
def _tiling() -> tuple[int, bool] | None:
    """The tiling under which this CPU's kernel gives a small matrix back when it is multiplied with the identity."""
    scheme = Scheme(Int(4), Layout((128, 32)))
    codes = torch.randint(-8, 8, (128, 32), generator=torch.Generator().manual_seed(0), dtype=torch.int8, device="cpu")
    weight = QuantizedWeight.from_codes(codes, Scales(codes.new_ones(128, 1)), scheme)
    for tiling in _TILINGS:
        kernel = Int4Kernel(scheme, torch.float32, 4, 0, 32, 32, *tiling)
        try:
            product = kernel.multiply(kernel.pack(weight), torch.eye(32, device="cpu"), range(128), None)
        except (AttributeError, RuntimeError):
            return None
        if torch.equal(product, codes.T.float()):
            return tiling
    return None
