"""Adam with steps that are measured in the grid's spacing, so that one learning rate suits every layer and model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.distributed import Shard, assign, local, whole
from qadmm.model import named_tensors
from qadmm.model.batch_norm import batch_norms
from qadmm.weights import QuantizedWeight

_SQUARE_DECAY = 0.99
_LEAST_SPREAD = 0.1
_QUIET = 0.1
"""A mean square counts as at least this share of its tensor's. Else a rare class or token would move as fast as any."""


class RelativeAdam(Optimizer):
    """Each parameter's step is Adam's, times its group's rate and its `unit`, which broadcasts against it.

    The moments are float32. For a half-precision parameter, what rounding takes from a step is added to the next.
    Every parameter needs a gradient, which is overwritten.
    """

    def __init__(self, *groups: Mapping[Tensor, Tensor], momentum: float) -> None:
        """Each group maps its parameters to their units."""
        super().__init__([{"params": list(group)} for group in groups], {"lr": 1.0, "steps": 0})
        self._betas = momentum, _SQUARE_DECAY
        self._units = {parameter: unit for group in groups for parameter, unit in group.items()}
        self.moments: dict[Tensor, list[Tensor]] = {}
        """For each parameter: the mean gradient, its mean square, and in half precision the rest of the last step."""
        self.noise: dict[Tensor, Tensor] = {}
        """For each parameter, the mean of its mean squares after the last step."""
        for parameter in self._units:
            dtype = torch.promote_types(parameter.dtype, torch.float32)
            count = 2 if dtype == parameter.dtype else 3
            self.moments[parameter] = [torch.zeros_like(parameter, dtype=dtype) for _ in range(count)]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        beta1, beta2 = self._betas
        for group in self.param_groups:
            group["steps"] += 1
            rate = group["lr"] * math.sqrt(1 - beta2 ** group["steps"]) / (1 - beta1 ** group["steps"])
            for parameter in group["params"]:
                self._move(parameter, rate)

    def _move(self, parameter: Tensor, rate: float) -> None:
        (beta1, beta2), unit = self._betas, self._units[parameter]
        values, (mean, square, *rest) = local(parameter), map(local, self.moments[parameter])
        gradient = local(parameter.grad).to(mean.dtype)
        mean.lerp_(gradient, 1 - beta1)
        square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        noise = self.noise[parameter] = Shard.of(parameter, "A parameter").add_up(square.sum()) / parameter.numel()
        direction = torch.maximum(square, noise * _QUIET + 1e-30, out=gradient).rsqrt_().mul_(mean)
        if rest:
            exact = rest[0].add_(values).addcmul_(direction, unit, value=-rate)
            exact.sub_(values.copy_(exact))
        else:
            values.addcmul_(direction, unit, value=-rate)

    def load_moments(self, moments: Sequence[Sequence[Tensor]]) -> None:
        """Take back whole copies of `moments`."""
        for mine, saved in zip(self.moments.values(), moments, strict=True):
            for tensor, values in zip(mine, saved, strict=True):
                assign(tensor, values.to(tensor.device))


def weight_unit(parameter: Tensor, weight: QuantizedWeight) -> Tensor:
    """The spacing of each channel's levels, for this process's part of the parameter."""
    layout, spacing = weight.layout, weight.scales.square().mean(1, keepdim=True).sqrt() * weight.grid.spacing
    unit = layout.from_matrix(spacing.expand(layout.channels, layout.inputs))
    for axis in range(unit.dim()):
        if unit.eq(first := unit.narrow(axis, 0, 1)).all():
            unit = first
    if unit.dim() and len(unit) > 1:
        unit = unit[Shard.of(parameter, "A weight").rows]
    return unit.to(parameter.device, copy=True)


def float_units(model: nn.Module, parameters: Mapping[str, Tensor]) -> dict[Tensor, Tensor]:
    """The typical size of each float parameter. A bias may be all zero, so it counts as at least its layer's weight.

    BatchNorm's weight is the spread of each channel, which is the size of both its parameters there.
    """
    tensors = named_tensors(model)
    norms = [norm for norm in batch_norms(model) if norm.affine]
    spreads: dict[Tensor, Tensor] = {one: norm.weight for norm in norms for one in (norm.weight, norm.bias)}

    def size(tensor: Tensor) -> Tensor:
        return whole(tensor).float().square().mean().sqrt()

    units = {}
    for name, parameter in parameters.items():
        if (spread := spreads.get(parameter)) is not None:
            channels = whole(spread).float().abs().maximum(_LEAST_SPREAD * size(spread))
            units[parameter] = channels[Shard.of(parameter, name).rows]
            continue
        head, dot, last = name.rpartition(".")
        weight = tensors.get(head + dot + last.replace("bias", "weight"), parameter)
        units[parameter] = torch.maximum(size(parameter), size(weight).to(parameter.device))
    return units


def coarseness(weights: Mapping[str, QuantizedWeight]) -> float:
    """The spacing of the levels over the size of the weights, on average: about 1 at 2 bits, and 0.03 at 8."""
    total = 0.0
    for weight in weights.values():
        spacing, size = weight.scales.square().mean().sqrt() * weight.grid.spacing, weight.dequantize().square().mean()
        total += weight.codes.numel() * float((spacing / size.sqrt()).nan_to_num(1.0).clamp(max=1))
    return total / sum(weight.codes.numel() for weight in weights.values())
