"""Parameters that FSDP2 has sharded, and tensors that are laid out like them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from qadmm.distributed.collectives import Groups, add_up
from qadmm.errors import QadmmError


@dataclass(frozen=True)
class Shard:
    """The part of a parameter's axis 0 that this process holds. That of an ordinary parameter is all of it."""

    rows: slice
    length: int
    mesh: Any = None
    placements: tuple[Any, ...] = ()
    axis: int | None = None
    """The axis of the device mesh along which the parameter is split."""

    @classmethod
    def of(cls, parameter: Any, name: str) -> Self:
        length, placements = math.prod(parameter.shape[:1]), tuple(getattr(parameter, "placements", ()))
        split = [axis for axis, placement in enumerate(placements) if not placement.is_replicate()]
        if len(split) > 1 or any(type(placements[a]).__name__ != "Shard" or placements[a].dim for a in split):
            raise QadmmError(
                f"{name} is placed as {placements}. Tensor parallelism is not supported: "
                "a weight may be sharded along axis 0 only, over one mesh axis, as FSDP2 does."
            )
        mesh = getattr(parameter, "device_mesh", None)
        if mesh is None or not split:
            return cls(slice(0, length), length, mesh, placements)
        start = min(length, mesh.get_local_rank(split[0]) * math.ceil(length / mesh.size(split[0])))
        return cls(slice(start, start + len(local(parameter))), length, mesh, placements, split[0])

    @property
    def is_split(self) -> bool:
        return self.axis is not None

    def add_up(self, partial: Tensor) -> Tensor:
        """Sum over the processes that share the parameter, in place."""
        return add_up(partial, [self.mesh.get_group(self.axis)]) if self.is_split else partial

    def distribute(self, part: Tensor) -> Tensor:
        """This process's rows of a contiguous tensor, as a DTensor if the parameter is one."""
        if self.mesh is None:
            return part
        like = torch.empty(self.length, *part.shape[1:], device="meta") if self.is_split else part
        kind = torch.distributed.tensor.DTensor
        distributed = kind.from_local(part, self.mesh, self.placements, shape=like.shape, stride=like.stride())
        return distributed if distributed.device == part.device else distributed.to(part.device)  # CPU offloading

    def gather(self, part: Tensor) -> Tensor:
        """All rows, from each process's. Every process must call this."""
        return whole(self.distribute(part))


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
    if not is_sharded(tensor):
        return tensor.detach()
    kind = tensor.device_mesh.device_type  # shards that are offloaded to the CPU must travel on the mesh's devices
    return (tensor.detach() if tensor.device.type == kind else tensor.detach().to(kind)).full_tensor().to(tensor.device)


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
