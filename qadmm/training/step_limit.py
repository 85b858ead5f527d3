"""Keeps SGD from wrecking a calibrated start.

SGD's step grows with the gradient, and the gradient of a freshly quantized model is large. At a rate that float
training survives, a few such steps can erase what the model knew, through its biases and norms as much as through its
weights. So each parameter's gradient is clipped relative to that parameter's size, as in LARC and adaptive gradient
clipping. Adam and its kin bound their own steps.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from qadmm.distributed import Shard, local

LEAST_SIZE = 0.01
"""A parameter's root mean square counts as at least this, so that one which starts at zero can grow."""
_MOST_CARRIED = 100
"""The most steps for which momentum is taken to carry a gradient. At a momentum of 1 there would be no end."""


def is_sgd(optimizer: Optimizer) -> bool:
    return isinstance(getattr(optimizer, "optim", optimizer), SGD)  # ZeroRedundancyOptimizer holds it as `optim`


@torch.no_grad()
def clip_gradients_(optimizer: Optimizer, limit: float) -> None:
    """Shorten each gradient that would move its parameter by more than `limit` of its norm, momentum included."""
    for group in optimizer.param_groups:
        momentum = group.get("momentum", 0)
        carried = (1 - group.get("dampening", 0)) / max(1 - momentum, 1 / _MOST_CARRIED) if momentum else 1
        alike: dict[Any, list[Tensor]] = defaultdict(list)
        for parameter in group["params"]:
            if parameter.grad is not None:
                sharding = getattr(parameter, "device_mesh", None), getattr(parameter, "placements", None)
                alike[parameter.device, parameter.dtype, sharding].append(parameter)
        for parameters in alike.values():
            _clip_(parameters, group["lr"] * carried / limit)


def _clip_(parameters: list[Any], least_ratio: Tensor | float) -> None:
    """Make each ‖parameter‖ / ‖gradient‖ at least `least_ratio`. The parameters share a device, dtype and sharding."""
    weights = [local(one) for one in parameters]
    # `local` detaches, and multiplying a detached sparse tensor leaves the original as it was.
    gradients = [one.grad if one.grad.is_sparse else local(one.grad) for one in parameters]
    entries = [one.coalesce().values() if one.is_sparse else one for one in gradients]
    dtype = torch.promote_types(weights[0].dtype, torch.float32)
    squares = torch.stack(torch._foreach_norm([*weights, *entries], dtype=dtype)).square_()
    sizes, lengths = Shard.of(parameters[0], "A parameter").add_up(squares).sqrt_().chunk(2)
    least = torch.tensor([LEAST_SIZE * one.numel() ** 0.5 for one in parameters], dtype=sizes.dtype, device="cpu")
    sizes, needed = sizes.maximum(least.to(sizes.device, non_blocking=True)), lengths * least_ratio
    torch._foreach_mul_(gradients, torch.where(needed > sizes, sizes / needed, 1.0).unbind())
