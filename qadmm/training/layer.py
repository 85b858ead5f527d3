"""A quantized parameter, which a trainer may move, cast, freeze or shard while the optimizer exists."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.distributed import Shard, reshard
from qadmm.errors import QadmmError, listed
from qadmm.model import Target


class Layer:
    def __init__(self, target: Target, index: int, place: tuple[int, int] | None) -> None:
        """`place` is the parameter's group in the base optimizer and its position there, if it has one."""
        self.target: Target = target
        self.index, self.place = index, place
        self.name, self.scheme = target.name, target.scheme
        self.version: int | None = None
        """The parameter's count of in-place writes at the end of the last step."""
        self.is_pruned = False
        """Whether its state has a mask of weights that stay zero."""
        self.bind(target.parameter)

    def bind(self, parameter: Any) -> None:
        self.parameter: Tensor = parameter
        self.shard = Shard.of(parameter, self.name)
        self.target = replace(self.target, parameter=parameter)  # or it would keep an unsharded weight alive
        self.traits = _traits(parameter)
        self.version = None

    @property
    def dtype(self) -> torch.dtype:
        """That of the float state: at least float32."""
        return torch.promote_types(self.parameter.dtype, torch.float32)

    @property
    def was_written(self) -> bool:
        """Whether something wrote to the parameter since the last step. Writes through `.data` do not show."""
        return self.parameter._version != self.version

    def locate(self, base: Optimizer) -> Tensor:
        """The parameter as it is now. accelerate replaces the optimizer's when it shards the model."""
        if self.place is None:
            return getattr(*self.target.owners[0])
        return base.param_groups[self.place[0]]["params"][self.place[1]]


def make_layers(targets: Sequence[Target], base: Optimizer) -> list[Layer]:
    places = {id(p): (g, i) for g, group in enumerate(base.param_groups) for i, p in enumerate(group["params"])}
    if lacking := [t.name for t in targets if t.parameter.requires_grad and id(t.parameter) not in places]:
        raise QadmmError(
            f"The optimizer lacks {listed(lacking)}. Add each to it, freeze it with requires_grad_(False) to have "
            "it rounded, or keep it float with a pattern in `grid` that maps to None."
        )
    return [Layer(target, index, places.get(id(target.parameter))) for index, target in enumerate(targets)]


def follow(layers: Sequence[Layer], model: nn.Module, base: Optimizer) -> bool:
    """Bind the layers to their present parameters. Return whether any was replaced, moved, cast or (un)frozen."""

    def is_stale(layer: Layer) -> bool:
        return layer.locate(base) is not layer.parameter or _traits(layer.parameter) != layer.traits

    if not any(map(is_stale, layers)):
        return False
    reshard(model)  # after a forward pass, FSDP2's modules may hold gathered copies
    stale = list(filter(is_stale, layers))
    for layer in stale:
        layer.bind(layer.locate(base))
    return bool(stale)


def _traits(parameter: Tensor) -> tuple[Any, ...]:
    return parameter.device, parameter.dtype, parameter.requires_grad, type(parameter)
