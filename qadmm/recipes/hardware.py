"""Where a run computes: its device, its precision, and its place among the processes that torchrun started."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch import distributed as dist

from qadmm.distributed import share_from_first
from qadmm.errors import QadmmError

_Value = TypeVar("_Value")

_LOST_PEER = re.compile(r"Connection (closed|reset) by peer|Broken pipe|Timed out waiting|gloo/transport")
"""Gloo raises plain RuntimeErrors."""


@dataclass(frozen=True)
class Hardware:
    device: torch.device
    precision: torch.dtype
    rank: int = 0
    world: int = 1

    @property
    def group(self) -> Any:
        """The process group, or None in a single process."""
        return dist.group.WORLD if self.world > 1 else None

    def from_first(self, value: _Value) -> _Value:
        """The first process's value, in every process."""
        values = [value]
        if self.world > 1:
            dist.broadcast_object_list(values, 0)
        return values[0]

    def share(self, positions: Tensor) -> Tensor:
        """This process's part of a batch."""
        return positions[self.rank :: self.world]

    def total(self, value: Tensor) -> Tensor:
        """Sum over the processes."""
        if self.world > 1:
            dist.all_reduce(value)
        return value

    def share_buffers(self, model: nn.Module) -> None:
        """Give every process the first one's BatchNorm statistics, which are the ones that are saved."""
        share_from_first(model.buffers(), [None] if self.world > 1 else [])

    def autocast(self) -> torch.autocast:
        mixed = self.precision != torch.float32
        return torch.autocast(self.device.type, self.precision if mixed else None, enabled=mixed)


@contextmanager
def open_hardware(device_name: str, precision: str) -> Iterator[Hardware]:
    """Choose the device and precision, and join the other processes if torchrun started several."""
    device = _device(device_name)
    dtype = _fastest_precision(device) if precision == "auto" else getattr(torch, precision)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Hardware(device, dtype)
        return
    if device.type == "cuda":
        device = _device(f"cuda:{os.environ['LOCAL_RANK']}")
        torch.cuda.set_device(device)
    with _joined("nccl" if device.type == "cuda" else "gloo"):
        yield Hardware(device, dtype, dist.get_rank(), dist.get_world_size())


@contextmanager
def _joined(backend: str) -> Iterator[None]:
    """A process group that the caller has set up is used as it is."""
    ours = not dist.is_initialized()
    if ours:
        dist.init_process_group(backend, timeout=timedelta(minutes=30))
    try:
        yield
        dist.barrier()  # no process leaves while another still needs it
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or _LOST_PEER.search(str(error)):
            raise QadmmError(
                f"Rank {dist.get_rank()} lost contact with another process ({str(error).splitlines()[0]}). "
                "Start the job again with --resume to go on from its last checkpoint."
            ) from error
        raise
    finally:
        if ours:
            dist.destroy_process_group()


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise QadmmError(f"The device {name!r} is not available: {str(error).splitlines()[0]}") from error
    return torch.device(name)


def _fastest_precision(device: torch.device) -> torch.dtype:
    """Half precision only where the hardware multiplies it natively. Emulated, it is slower than float32."""
    if device.type == "cuda":
        major = torch.cuda.get_device_capability(device)[0]
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if native else torch.float32
