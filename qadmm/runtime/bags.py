"""Dequantizing with torch's quantized embedding bags, which are FBGEMM's kernels and need no more than AVX2.

A bag is a weighted sum of rows of 2, 4 or 8-bit digits, in float32. So a bag of one row dequantizes that row, several
times as fast as shifts and casts do. Each row ends in a tail with the scale and the bias of its digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import frexp

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.runtime.storage import Parts, PlainStorage, Rows, pack_neighbours, pick, to_digits, unpack_neighbours
from qadmm.weights import QuantizedWeight

LARGEST_BIAS = 1000  # up to here float16, in which tails are written, holds every multiple of a half

_OPERATORS = {2: "embedding_bag_2bit", 4: "embedding_bag_4bit", 8: "embedding_bag_byte"}


@cache
def _operator(bits: int) -> Callable[..., Tensor]:
    return getattr(torch.ops.quantized, f"{_OPERATORS[bits]}_rowwise_offsets").default._op


def sum_rows(data: Tensor, bits: int, starts: Tensor | None, weights: Tensor | None) -> Tensor:
    """Sum the weighted rows of `data` from each of `starts` up to the next. None makes a bag of each row."""
    rows = _counting(data.shape[0])
    return _operator(bits)(data, rows, rows if starts is None else starts, False, 0, False, weights)


def tail(bits: int, scale: float, bias: float) -> np.ndarray:
    """The last bytes of a row whose values are scale * digit + bias."""
    return np.array([scale, bias], dtype=np.float32 if bits == 8 else np.float16).view(np.uint8)


@lru_cache(maxsize=256)
def _counting(count: int) -> Tensor:
    return torch.from_numpy(np.arange(count, dtype=np.int32))


@lru_cache(maxsize=256)
def _tails(rows: int, bits: int, scale: float, bias: float) -> Tensor:
    return torch.from_numpy(tail(bits, scale, bias)).expand(rows, -1)


@lru_cache(maxsize=256)
def _one_bit_mask(size: int, scale: float, bias: float) -> Tensor:
    """Keeps the low bit of each 2-bit digit in a row and the high bit in its copy, and writes the tails of both."""
    low, high = np.full(size, 0x55, np.uint8), np.full(size, 0xAA, np.uint8)
    return torch.from_numpy(np.concatenate([low, tail(2, scale, bias), high, tail(2, scale / 2, bias)]))


@lru_cache(maxsize=256)
def _blank_tails(rows: int) -> Tensor:
    return torch.from_numpy(np.full(4, 0xFF, np.uint8)).expand(rows, -1)


@dataclass(frozen=True)
class BagRowStorage(PlainStorage):
    """Rows of neighbouring digits for evenly spaced levels on the CPU. The tails are added on each use.

    There is no bag of 1 bit. So the two halves of such a row lie on top of each other as one row of 2-bit digits.
    """

    bits: int

    @cached_property
    def _affine(self) -> tuple[float, float]:
        """(step, bias) such that level = step * (stride * digit + bias)."""
        assert self.scheme.grid.affine is not None
        step, shift = self.scheme.grid.affine
        return step, self.first + shift

    @cached_property
    def _scales_in_bag(self) -> bool:
        """Whether a bag's weight can apply the scale. It rounds scale * bias, which is exact for a power of two."""
        grid, (step, bias) = self.scheme.grid, self._affine
        has_one_scale = self.group == self.inputs and not grid.has_zero_points and not grid.has_offsets
        return has_one_scale and step == 1 and abs(frexp(bias)[0]) in (0, 0.5)

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        digits = to_digits(weight.layout.to_matrix(weight.codes), self.first, self.stride)
        if self.bits == 1:
            low, high = functional.pad(digits, (0, -self.inputs % 8)).chunk(2, 1)
            digits = low | high << 1
        return {"codes": pack_neighbours(digits, max(self.bits, 2))}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        digits = unpack_neighbours(pick(parts["codes"], rows), max(self.bits, 2))
        if self.bits == 1:
            digits = torch.cat([digits & 1, digits >> 1], 1)
        return digits[:, : self.inputs].to(self.scheme.grid.code_dtype).mul_(self.stride).add_(self.first)

    def values(self, parts: Parts, rows: Rows) -> Tensor:
        data = pick(parts["codes"], rows)
        count, step = data.shape[0], self._affine[0]
        if not count:
            return super().values(parts, rows)
        scales = self.scales(parts, rows)
        weights = scales.scale.expand(count, 1).contiguous() if self._scales_in_bag else None
        levels = self._reader(count)(data, weights).view(count, -1)[:, : self.inputs]
        if weights is not None:
            return levels.to(self.dtype)
        return self._place(levels if step == 1 else levels.mul_(step), scales)

    @cached_property
    def whole(self) -> Callable[[Parts], Tensor]:
        """Where the bags' result is the weight already, nothing else runs: a small layer's time is all Python's."""
        layout = self.scheme.layout
        is_direct = self._scales_in_bag and self.dtype == torch.float32 and layout.scale_shape[0] == self.channels
        if not is_direct or layout.axis or self.inputs * self.bits % 8:
            return super().whole
        read, shape = self._reader(self.channels), layout.shape
        return lambda parts: read(parts["codes"], parts["scales"]).view(*shape)

    def _reader(self, count: int) -> Callable[[Tensor, Tensor | None], Tensor]:
        """A function from `count` rows of bytes, and [count, 1] weights, to weight * (stride * digit + bias)."""
        bias, bags, cat = self._affine[1], _operator(max(self.bits, 2)), torch.cat
        if self.bits > 1:
            rows, tails = _counting(count), _tails(count, self.bits, self.stride, bias)
            return lambda data, weights: bags(cat((data, tails), 1), rows, rows, False, 0, False, weights)
        rows, blank = _counting(2 * count), _blank_tails(count)
        mask = _one_bit_mask(-(-self.inputs // 8), self.stride, bias)

        def read(data: Tensor, weights: Tensor | None) -> Tensor:
            halves = cat((data, blank, data, blank), 1).bitwise_and_(mask).view(2 * count, -1)
            return bags(halves, rows, rows, False, 0, False, None if weights is None else cat((weights, weights), 1))

        return read
