"""One weight whose codes are packed into bits and stay fixed, and whose scales can be trained."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.grids import Scales
from qadmm.weights import QuantizedWeight, Scheme
from qadmm.weights.fitting import multiplied
from qadmm.weights.scale_numbers import nearest_float16

_CPU_PIECE, _DEVICE_PIECE = 1 << 18, 1 << 24  # weights that are unpacked at a time
_FACTOR_BYTES = 16  # a logarithm, its gradient, and Adam's two moments


class PackedCodes:
    """Training multiplies the scales by a factor for each block, and by one for each channel, which has less noise.

    A block is a group, or in a format with two levels all the groups that share a float16 unit. The small integers
    under that unit are too coarse to train.
    """

    def __init__(self, weight: QuantizedWeight, device: torch.device, trains: bool) -> None:
        self.scheme, self.device = weight.scheme, device
        self._bytes, self._table = _pack(weight.layout.to_matrix(weight.codes).to(device))
        self._first = weight.placement.map(lambda part: part.to(device))
        self._final: Scales | None = None
        rows, blocks = _factor_shape(self.scheme)
        shapes = [(rows, blocks), (rows, 1)][: 1 + (blocks > 1)] if trains and weight.grid.scaled else []
        self.logarithms = [torch.zeros(one, dtype=torch.float32, device=device, requires_grad=True) for one in shapes]

    def differentiable(self, dtype: torch.dtype) -> Tensor:
        """`dequantize`, with a gradient for the factors."""
        values: Tensor = _Dequantize.apply(self, dtype, *self.logarithms)
        return values

    @torch.no_grad()
    def dequantize(self, dtype: torch.dtype) -> Tensor:
        layout = self.scheme.layout
        matrix = torch.empty(layout.channels, layout.inputs, dtype=dtype, device=self.device)
        for rows, values in self._pieces():
            matrix[rows] = values
        return layout.from_matrix(matrix).contiguous().detach()

    def gradients(self, gradient: Tensor) -> list[Tensor]:
        """Those of the logarithms, from that of the values."""
        layout, shape = self.scheme.layout, self.logarithms[0].shape
        matrix = layout.to_matrix(gradient.to_dense())
        sums = torch.cat([layout.sum_groups(values.mul_(matrix[rows])) for rows, values in self._pieces()])
        sums = sums.view(*shape, -1).sum(2)
        return [sums, sums.sum(1, keepdim=True)][: len(self.logarithms)]

    @torch.no_grad()
    def round_scales(self) -> None:
        """Fix the scales at numbers that their format can store."""
        if self.logarithms:
            scale_format, factor = self.scheme.scale_format, self._factor()
            parts = scale_format.pack(self._first)
            halves = {
                key: nearest_float16(one * factor).half() for key, one in parts.items() if one.dtype == torch.half
            }
            scales = scale_format.unpack(parts | halves) if halves else self._scales()
            self._final = scale_format.nearest(scales)

    def reset(self) -> None:
        self._final = None
        for logarithm in self.logarithms:
            logarithm.detach().zero_()

    def unpack(self, device: torch.device | str, first: bool) -> QuantizedWeight:
        """With the scales of `round_scales`, or with the `first` ones."""
        codes = torch.cat([self._codes(rows).to(device) for rows in self._rows()])
        scales = self._first if first or self._final is None else self._final
        return QuantizedWeight.from_matrix(
            codes, scales.map(lambda x: x.to(device)), self.scheme.grid, self.scheme.layout
        )

    def _factor(self) -> Tensor:
        return sum(self.logarithms[1:], self.logarithms[0]).detach().exp()

    def _scales(self) -> Scales:
        """Training sees a format's rounding only where that is coarse."""
        if self._final is not None or not self.logarithms:
            return self._first if self._final is None else self._final
        factor, scale_format = self._factor(), self.scheme.scale_format
        scales = multiplied(self._first, factor.repeat_interleave(self._first.scale.shape[1] // factor.shape[1], 1))
        return scale_format.nearest(scales) if scale_format.rounds_each_group else scales

    def _pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """The float32 values, some rows at a time."""
        scales = self._scales()
        for rows in self._rows():
            own = scales if len(scales.scale) == 1 else scales.map(lambda part, rows=rows: part[rows])
            yield rows, self.scheme.decode(self._codes(rows), own)

    def _rows(self) -> list[slice]:
        layout = self.scheme.layout
        step = max(1, (_CPU_PIECE if self.device.type == "cpu" else _DEVICE_PIECE) // layout.inputs)
        return [slice(start, start + step) for start in range(0, layout.channels, step)]

    def _codes(self, rows: slice) -> Tensor:
        packed = self._bytes[rows]
        if self._table is None:
            return packed
        codes = self._table.index_select(0, packed.flatten().int())
        return codes.view(len(packed), -1)[:, : self.scheme.layout.inputs]


class _Dequantize(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, packed: PackedCodes, dtype: torch.dtype, *logarithms: Tensor) -> Tensor:
        context.packed = packed
        return packed.dequantize(dtype)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *context.packed.gradients(gradient)


def packed_bytes(scheme: Scheme) -> int:
    """The memory that a weight takes while its scales train, at most."""
    grid, layout = scheme.grid, scheme.layout
    width = 2 ** math.ceil(math.log2(max(grid.code_bits, 1))) if grid.vector_size == 1 else 4
    rows, blocks = _factor_shape(scheme)
    scales = 4 * (1 + grid.has_zero_points + grid.has_offsets) * math.prod(layout.scale_shape)
    return (
        layout.channels * math.ceil(layout.inputs * width / 8) + scales + _FACTOR_BYTES * rows * (blocks + (blocks > 1))
    )


def _factor_shape(scheme: Scheme) -> tuple[int, int]:
    halves = (shape for dtype, shape in scheme.stored_scales.values() if dtype == torch.float16)
    return next(halves, scheme.layout.scale_shape)


def _pack(codes: Tensor) -> tuple[Tensor, Tensor | None]:
    """Rows of bytes with 2, 4 or 8 codes each, and a table of each byte's codes. Over 16 levels are not packed."""
    if codes.element_size() > 1:
        return codes, None
    raw = codes.contiguous().view(torch.uint8)
    present = raw.flatten().bincount(minlength=256) > 0
    used = present.nonzero().flatten().to(torch.uint8)
    if len(used) > 16:
        return codes, None
    width = 1 if len(used) <= 2 else 2 if len(used) <= 4 else 4
    shifts, ranks = torch.arange(0, 8, width, device=raw.device).byte(), (present.cumsum(0) - 1).byte()
    packed = []
    for rows in raw.split(max(1, _CPU_PIECE // raw.shape[1])):
        digits = functional.pad(ranks[rows.int()], (0, -raw.shape[1] % len(shifts)))
        packed.append((digits.view(len(rows), -1, len(shifts)) << shifts).sum(2, dtype=torch.uint8))
    digits = (torch.arange(256, device=raw.device)[:, None] >> shifts) % 2**width
    return torch.cat(packed), used[digits.clamp_max(len(used) - 1)].view(codes.dtype)
