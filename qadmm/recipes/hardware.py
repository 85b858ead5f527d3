"""Where a run computes: its device, its precision, and its place among the processes that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
from torch import Tensor
from torch import distributed as dist

from qadmm.errors import QadmmError


@dataclass(frozen=True)
class Hardware:
    device: torch.device
    precision: torch.dtype
    rank: int = 0
    world: int = 1

    def share(self, positions: Tensor) -> Tensor:
        """This process's part of a batch."""
        return positions[self.rank :: self.world]

    def total(self, value: Tensor) -> Tensor:
        """Sum over the processes."""
        if self.world > 1:
            dist.all_reduce(value)
        return value

    def autocast(self) -> torch.autocast:
        mixed = self.precision != torch.float32
        return torch.autocast(self.device.type, self.precision if mixed else None, enabled=mixed)

    def say(self, text: str) -> None:
        if self.rank == 0:
            print(text, flush=True)


@contextmanager
def open_hardware(device_name: str, precision: str) -> Iterator[Hardware]:
    """Choose the device and precision, and join the other processes if torchrun started several."""
    device = _device(device_name)
    dtype = _fastest_precision(device) if precision == "auto" else getattr(torch, precision)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Hardware(device, dtype)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(minutes=30))
    try:
        yield Hardware(device, dtype, dist.get_rank(), dist.get_world_size())
    finally:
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
