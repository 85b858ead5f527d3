"""The few collective operations that training and the commands share."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributed as dist

from qadmm.errors import QadmmError, listed

Groups = Sequence[Any]
"""Process groups that are gone through in turn, like the axes of a device mesh. None is the default group."""


def in_job() -> bool:
    return dist.is_available() and dist.is_initialized()


def world_size() -> int:
    return dist.get_world_size() if in_job() else 1


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, as FSDP2's parameters are."""
    return hasattr(tensor, "placements")


def refuse_sharded(model: nn.Module, action: str) -> None:
    if isinstance(model, nn.Module) and any(map(is_sharded, model.parameters())):
        raise QadmmError(
            f"{action} takes a model that is not sharded. Use a whole copy, or call it before fully_shard."
        )


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor, sharing its memory."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor.detach()


def whole(tensor: Any) -> Tensor:
    """All of a tensor. For a sharded one, every process must call this."""
    return tensor.detach().full_tensor() if is_sharded(tensor) else tensor.detach()


def assign(tensor: Any, value: Tensor) -> None:
    """Copy into a tensor, from a value that is whole or sharded alike. This does not communicate."""
    if is_sharded(tensor) and not is_sharded(value):
        value = torch.distributed.tensor.distribute_tensor(
            value, tensor.device_mesh, tensor.placements, src_data_rank=None
        )
    local(tensor).copy_(local(value))


def mesh_groups(tensors: Iterable[Any]) -> Groups:
    """The groups of the largest mesh that any of the tensors is sharded over."""
    meshes = [tensor.device_mesh for tensor in tensors if is_sharded(tensor)]
    return max(meshes, key=lambda mesh: mesh.size()).get_all_groups() if meshes else []


def reshard(model: nn.Module) -> None:
    """Drop the gathered weights that FSDP2 keeps after a forward pass, so that the next one sees the shards."""
    for module in model.modules():
        if hasattr(module, "_get_fsdp_state"):
            module.reshard()  # type: ignore[operator]


def share_from_first(tensors: Iterable[Tensor], groups: Groups) -> None:
    """Give every process the first one's values."""
    for tensor in map(local, tensors):
        for group in groups if tensor.numel() else ():
            staged = _staged(tensor, group)
            dist.broadcast(staged.reshape(-1).view(torch.uint8), group=group, group_src=0)
            tensor.copy_(staged)


def add_up(tensor: Tensor, groups: Groups) -> Tensor:
    """Sum over the processes, in place."""
    for group in groups:
        staged = _staged(tensor, group)
        dist.all_reduce(staged, group=group)
        tensor.copy_(staged)
    return tensor


@contextmanager
def together(groups: Groups) -> Iterator[None]:
    """Wait for all processes at the end of the block. If it failed on one, raise on all, so that none is left waiting.

    The block itself must not communicate.
    """
    try:
        yield
    except Exception as error:
        if groups:
            _first_fault(f"Rank {dist.get_rank()} failed: {error}", groups)
        raise
    if fault := _first_fault("", groups):
        raise QadmmError(fault)
    for group in groups:
        if dist.get_backend(group) == "gloo":  # its threads abort a process that exits while they still hold tensors
            dist.barrier(group)


def agree(settings: Mapping[str, Any], group: Any = None) -> None:
    """Raise on every process, naming the differences, unless all processes pass the same JSON-like settings."""
    first, *others = map(json.loads, _gather(json.dumps(_flat(settings), default=repr), group))
    ranks = dist.get_process_group_ranks(group or dist.group.WORLD)
    faults = [
        f"{key} is {first.get(key)!r} on rank {ranks[0]} and {other.get(key)!r} on rank {rank}"
        for rank, other in zip(ranks[1:], others, strict=True)
        for key in first | other
        if first.get(key) != other.get(key)
    ]
    if faults:
        raise QadmmError(f"The ranks' settings disagree: {listed(faults)}.")


def _staged(tensor: Tensor, group: Any) -> Tensor:
    """The tensor itself, or a copy if the backend cannot take it as it is."""
    return tensor.to("cuda" if dist.get_backend(group) == "nccl" else tensor.device).contiguous()


def _gather(text: str, group: Any) -> list[str]:
    texts = [""] * dist.get_world_size(group)
    dist.all_gather_object(texts, text, group)
    return texts


def _first_fault(fault: str, groups: Groups) -> str:
    for group in groups:
        fault = next(filter(None, _gather(fault, group)), "")
    return fault


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
