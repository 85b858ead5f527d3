"""The few collective operations that training and the commands share, on any backend."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from qadmm.errors import QadmmError, listed

Groups = Sequence[Any]
"""Process groups that are gone through in turn, like the axes of a device mesh. None is the default group."""


def in_job() -> bool:
    return dist.is_available() and dist.is_initialized()


def world_size() -> int:
    return dist.get_world_size() if in_job() else 1


def share_from_first(tensors: Iterable[Any], groups: Groups) -> None:
    """Give every process the first one's values."""
    for given in tensors:
        tensor = given.detach().to_local() if hasattr(given, "to_local") else given.detach()
        for group in groups if tensor.numel() else ():
            staged = _staged(tensor, group)
            dist.broadcast(staged.reshape(-1).view(torch.uint8), group=group, group_src=0)
            tensor.copy_(staged)


def add_up(tensor: Tensor, groups: Groups) -> Tensor:
    """Sum over the processes, in place."""
    for group in groups:
        staged = _staged(tensor, group)
        dist.all_reduce(staged, group=group)
        if staged is not tensor:
            tensor.copy_(staged)
    return tensor


@contextmanager
def together(groups: Groups, device: torch.device | None = None) -> Iterator[None]:
    """Wait for all processes at the end of the block. If it failed on one, raise on all, so that none is left waiting.

    The block itself must not communicate. `device` is the model's.
    """
    try:
        yield
    except Exception as error:
        if groups:
            _first_fault(f"Rank {dist.get_rank()} failed: {error}", groups, device)
        raise
    if fault := _first_fault("", groups, device):
        raise QadmmError(fault)
    for group in groups:
        if dist.get_backend(group) == "gloo":  # its threads abort a process that exits while they still hold tensors
            dist.barrier(group)


def agree(settings: Mapping[str, Any], group: Any = None, device: torch.device | None = None) -> None:
    """Raise on every process, naming the differences, unless all processes pass the same JSON-like settings."""
    first, *others = gather_json(_flat(settings), group, device)
    ranks = dist.get_process_group_ranks(group or dist.group.WORLD)
    faults = [
        f"{key} is {first.get(key)!r} on rank {ranks[0]} and {other.get(key)!r} on rank {rank}"
        for rank, other in zip(ranks[1:], others, strict=True)
        for key in first | other
        if first.get(key) != other.get(key)
    ]
    if faults:
        raise QadmmError(f"The ranks' settings disagree: {listed(faults)}.")


def gather_json(value: Any, group: Any, device: torch.device | None) -> list[Any]:
    """Every process's value, in the order of their ranks. What is not JSON stands as its repr."""
    return list(map(json.loads, gather_objects(json.dumps(value, default=repr), group, device)))


def gather_objects(value: Any, group: Any, device: torch.device | None) -> list[Any]:
    """Every process's value, in the order of their ranks."""
    values = [None] * dist.get_world_size(group)
    with _current(device):
        dist.all_gather_object(values, value, group)
    return values


def _staged(tensor: Tensor, group: Any) -> Tensor:
    """The tensor itself, or a copy on a device that the group's backend takes. Every backend takes CUDA tensors."""
    if tensor.is_cuda:
        return tensor.contiguous()
    actual: Any = group or dist.group.WORLD
    served = [kind.type for kind in actual._device_types] if _is_mixed(group) else []
    served = served or dist.Backend.backend_capability.get(dist.get_backend(group), [tensor.device.type])
    if tensor.device.type in served:
        return tensor.contiguous()
    return tensor.to("cpu" if "cpu" in served else _gpu_of(group, served[0])).contiguous()


def _is_mixed(group: Any) -> bool:
    """Whether the group has a backend for each kind of device, as it does if none was named."""
    return (backend := dist.get_backend(group)) == "undefined" or ":" in backend


def _gpu_of(group: Any, kind: str) -> torch.device:
    """The device that the group is bound to, or else the current one of that kind."""
    return getattr(group or dist.group.WORLD, "bound_device_id", None) or torch.device(kind)


def _current(device: torch.device | None) -> AbstractContextManager[Any]:
    """Collectives on objects use the current GPU, which is the first unless the program chose another."""
    return torch.cuda.device(device) if device is not None and device.type == "cuda" else nullcontext()


def _first_fault(fault: str, groups: Groups, device: torch.device | None) -> str:
    for group in groups:
        fault = next(filter(None, gather_objects(fault, group, device)), "")
    return fault


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
