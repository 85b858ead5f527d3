"""Refuses work that cannot fit in memory, before the system kills the process without a word."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from qadmm.errors import QadmmError
from qadmm.recipes.terminal import size

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(needed: float, what: str, way_on: str, device: torch.device | None = None) -> None:
    """Refuse `what`, the subject of a sentence, if it needs more bytes than this process could still get."""
    room = room_left(device)
    if needed > room:
        place = f" on {device}" if device and device.type == "cuda" else ""
        raise QadmmError(f"{what} needs at least {size(needed)} of memory{place}, and {size(room)} is left. {way_on}")


def room_left(device: torch.device | None = None) -> int:
    """The most bytes that this process could still get. Other programs may give theirs back, so they do not count."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory - torch.cuda.memory_allocated(device)
    used, limits = psutil.Process().memory_info(), [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or "max"
            limits.append(int(Path(file).read_text()))
    room = min(limits) + psutil.swap_memory().total - used.rss
    if sys.platform == "linux":
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]  # `ulimit -v`, which batch systems set
        if address_space != psutil.RLIM_INFINITY:
            room = min(room, address_space - used.vms)
    return max(0, room)
