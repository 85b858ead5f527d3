"""Keeps the process's memory near what is in use."""

import ctypes
import sys
import time

_SECONDS_BETWEEN = 8.0  # of processor time; released pages cost time when they are needed again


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
