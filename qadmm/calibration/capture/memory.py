"""Keeps the process's memory near what is in use."""

import ctypes
import mmap
import sys
import time

import torch
from torch import Tensor

_SECONDS_BETWEEN = 8.0  # of processor time; released pages cost time when they are needed again
_LEAST_MAPPED = 1 << 16  # bytes


class Trimmer:
    """Hands freed memory back to the system now and then. Only glibc needs and offers this.

    Each layer leaves small results among the large buffers that it frees, and the heap would grow around them.
    """

    def __init__(self, seconds: float = _SECONDS_BETWEEN) -> None:
        self._seconds = seconds
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
        self._last = time.process_time()

    def __call__(self) -> None:
        if self._trim is not None and time.process_time() - self._last >= self._seconds:
            self._trim(ctypes.c_size_t(0))
            self._last = time.process_time()


trim_between_batches = Trimmer(seconds=0.1)
"""Else the heap would grow with the number of batches, each of which leaves a few small things in it."""


def host_bytes(count: int) -> Tensor:
    """CPU memory outside the heap. A long-lived block in the heap would pin holes of twice its size around it."""
    if count < _LEAST_MAPPED:
        return torch.empty(count, dtype=torch.uint8, device="cpu")
    try:
        return torch.frombuffer(mmap.mmap(-1, count, access=mmap.ACCESS_COPY), dtype=torch.uint8)
    except OSError as error:
        raise MemoryError(f"Cannot allocate {count:,} bytes for a batch's activations.") from error


def host_copy(tensor: Tensor) -> Tensor:
    if type(tensor) is not Tensor or tensor.layout != torch.strided or tensor.is_nested or not tensor.numel():
        return tensor.to("cpu", copy=True)
    strides = torch.empty_like(tensor, device="meta").stride()
    return host_bytes(tensor.nbytes).view(tensor.dtype).as_strided(tensor.shape, strides).copy_(tensor)
