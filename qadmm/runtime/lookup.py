"""Dequantizing a small convolution by looking up each byte's levels in a table.

The time of such a layer goes into calls, not arithmetic, and a call costs a fraction in numpy of what it does in torch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack

from qadmm.runtime.storage import Parts, PlainStorage, Rows, pack_neighbours, pick, to_digits, unpack_neighbours
from qadmm.weights import QuantizedWeight, Scheme

_MOST_BYTES = 5_000  # from about here on, torch's embedding bags are quicker


@dataclass(frozen=True)
class LookupStorage(PlainStorage):
    """Rows of neighbouring digits of 1, 2, 4 or 8 bits, on the CPU."""

    traceable: ClassVar[bool] = True

    bits: int

    @staticmethod
    def suits(scheme: Scheme, dtype: torch.dtype, bits: int) -> bool:
        layout = scheme.layout
        is_plain = dtype == torch.float32 and layout.group == layout.inputs and not scheme.grid.has_offsets
        is_small = layout.channels * layout.inputs * bits <= 8 * _MOST_BYTES
        return is_plain and is_small and len(layout.shape) > 2 and layout.axis == 0

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        digits = to_digits(weight.layout.to_matrix(weight.codes), self.first, self.stride)
        return {"codes": pack_neighbours(digits, self.bits)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        digits = unpack_neighbours(pick(parts["codes"], rows), self.bits)[:, : self.inputs]
        return digits.to(self.scheme.grid.code_dtype).mul_(self.stride).add_(self.first)

    @cached_property
    def whole(self) -> Callable[[Parts], Tensor]:
        shape, channels, inputs = self.scheme.layout.shape, self.channels, self.inputs

        def read(parts: Parts) -> Tensor:
            if _len_torch_dispatch_stack() or _are_functorch_transforms_active() or _is_tracing():
                return self.values(parts, None).reshape(shape)  # these cannot follow numpy
            values = self._table.take(parts["codes"].numpy(), 0, mode="wrap").reshape(channels, -1)
            if values.shape[1] != inputs:
                values = np.ascontiguousarray(values[:, :inputs])
            if "zero_points" in parts:
                values -= parts["zero_points"].numpy()
            values *= parts["scales"].numpy()
            return torch.from_numpy(values.reshape(shape))

        return read

    @cached_property
    def _table(self) -> np.ndarray:
        grid = self.scheme.grid
        last = grid.code_range[1] if grid.code_range else self.first + 255
        codes = (torch.arange(2**self.bits, device="cpu") * self.stride + self.first).clamp(max=last)
        return _by_byte(tuple(grid.decode(codes).tolist()), self.bits)


@lru_cache(maxsize=64)
def _by_byte(levels: tuple[float, ...], bits: int) -> np.ndarray:
    """The levels of the digits in each byte. Layers share a table, so that it stays in the cache."""
    return np.array(levels, np.float32)[np.arange(256)[:, None] >> np.arange(0, 8, bits) & 2**bits - 1]
