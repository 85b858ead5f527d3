"""Lets torch.distributed.checkpoint see the keys of the state before it loads.

It loads only the keys that `state_dict()` has, into the tensors that it finds there. To make an optimizer without
state show them, it first calls `step()` with zero gradients and a learning rate of 0. For a flattened checkpoint it
also reads the keys of the live `state` and `param_groups`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from qadmm.distributed import whole
from qadmm.training.checkpoint.format import GROUP_PREFIX, TENSOR_KEY


def is_probing_step(base: Optimizer) -> bool:
    """Whether the present step is the one that only asks for the keys."""
    groups = base.param_groups
    if base.state or any(isinstance(group.get("lr"), Tensor) and not group["lr"].is_cpu for group in groups):
        return False
    if any(group.get("lr") != 0 for group in groups):
        return False
    gradients = [p.grad for group in groups for p in group["params"] if p.grad is not None]
    return bool(gradients) and not any(gradient.is_sparse or whole(gradient).any() for gradient in gradients)


def has_all_its_state(base: Optimizer) -> bool:
    """Whether the optimizer's state_dict can be loaded into as it is, with no probing step."""
    is_stateless = isinstance(base, torch.optim.SGD) and not any(group["momentum"] for group in base.param_groups)
    return bool(base.state) or is_stateless


def show_keys(base: Optimizer, packed: dict[str, Any]) -> None:
    """Put our keys of a merged state_dict into the live optimizer, without values, until `hide_keys`."""
    for group, packed_group in zip(base.param_groups, packed["param_groups"], strict=True):
        group.update(dict.fromkeys(key for key in packed_group if key.startswith(GROUP_PREFIX)))
        for parameter, key in zip(group["params"], packed_group["params"], strict=True):
            for name in filter(TENSOR_KEY.fullmatch, packed["state"].get(key, ())):
                base.state[parameter][name] = None


def hide_keys(base: Optimizer) -> None:
    """Undo `show_keys`. An optimizer such as Adam takes any key for a sign that it has made its own state."""
    if f"{GROUP_PREFIX}version" not in base.param_groups[0]:
        return
    for group in base.param_groups:
        for key in [key for key in group if key.startswith(GROUP_PREFIX)]:
            del group[key]
    for parameter, entry in list(base.state.items()):
        for name in list(filter(TENSOR_KEY.fullmatch, entry)):
            del entry[name]
        if not entry:
            del base.state[parameter]
