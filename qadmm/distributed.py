"""The few collective operations that training and the commands share."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from qadmm.errors import QadmmError, listed


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, as FSDP2's parameters are."""
    return hasattr(tensor, "placements")


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor, sharing its memory."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor.detach()


def whole(tensor: Any) -> Tensor:
    """All of a tensor. For a sharded one, every process must call this."""
    return tensor.detach().full_tensor() if is_sharded(tensor) else tensor.detach()


def agree(settings: Mapping[str, Any], group: Any = None) -> None:
    """Raise on every process, naming the differences, unless all processes pass the same JSON-like settings."""
    device = torch.device("cuda", torch.cuda.current_device()) if dist.get_backend(group) == "nccl" else None
    mine = torch.tensor(list(json.dumps(_flat(settings), default=repr).encode()), dtype=torch.uint8, device=device)
    longest = torch.tensor(len(mine), device=device)
    dist.all_reduce(longest, dist.ReduceOp.MAX, group)
    padded = torch.nn.functional.pad(mine, (0, int(longest) - len(mine)), value=ord(" "))
    texts = [torch.empty_like(padded) for _ in range(dist.get_world_size(group))]
    dist.all_gather(texts, padded, group)
    first, *others = (json.loads(bytes(text.tolist())) for text in texts)
    faults = [
        f"{key} is {first.get(key)!r} on rank 0 and {other.get(key)!r} on rank {rank}"
        for rank, other in enumerate(others, 1)
        for key in first | other
        if first.get(key) != other.get(key)
    ]
    if faults:
        raise QadmmError(f"The ranks' settings disagree: {listed(faults)}.")


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
