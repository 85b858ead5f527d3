"""Temporary tensors that are kept from step to step. A CPU's allocator hands large ones back to the system, and the
page faults of taking them again cost more than the arithmetic. A GPU's allocator keeps them anyway.
"""

import functools
from typing import Any

import torch
from torch import Tensor


class Workspace:
    def __init__(self) -> None:
        self._buffers: dict[tuple[int, torch.dtype], Tensor] = {}

    def tensor(self, number: int, shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Memory with no particular values, which the next call with the same `number` may return again."""
        if device.type != "cpu":
            return torch.empty(shape, dtype=dtype, device=device)
        buffer, size = self._buffers.get((number, dtype)), shape.numel()
        if buffer is None or len(buffer) < size:
            with torch.inference_mode(False):
                buffer = self._buffers[number, dtype] = torch.empty(size, dtype=dtype, device=device)
        return buffer.as_strided(shape, _strides(shape))

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, ()


@functools.cache
def _strides(shape: torch.Size) -> tuple[int, ...]:
    return tuple(shape[axis + 1 :].numel() for axis in range(len(shape)))
