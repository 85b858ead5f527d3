"""Adam with steps that are measured in the grid's spacing, so that one learning rate suits every layer and model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.distributed import Shard, assign, local, whole
from qadmm.model import named_tensors
from qadmm.weights import QuantizedWeight

_BETAS = 0.8, 0.99


class RelativeAdam(Optimizer):
    """Each parameter's step is Adam's, times the rate and the parameter's `unit`, which broadcasts against it.

    The moments are float32. For a half-precision parameter, what rounding takes from a step is added to the next.
    The gradients are overwritten.
    """

    def __init__(self, units: Mapping[Tensor, Tensor]) -> None:
        super().__init__(list(units), {"lr": 1.0, "steps": 0})
        self._units = dict(units)
        self.moments: list[list[Tensor]] = []
        """For each parameter: the mean gradient, its mean square, and in half precision the rest of the last step."""
        for parameter in units:
            dtype = torch.promote_types(parameter.dtype, torch.float32)
            count = 2 if dtype == parameter.dtype else 3
            self.moments.append([torch.zeros_like(parameter, dtype=dtype) for _ in range(count)])

    @torch.no_grad()
    def step(self, closure: Any = None, /) -> Any:
        group, (beta1, beta2) = self.param_groups[0], _BETAS
        group["steps"] += 1
        rate = group["lr"] * math.sqrt(1 - beta2 ** group["steps"]) / (1 - beta1 ** group["steps"])
        for (parameter, unit), moments in zip(self._units.items(), self.moments, strict=True):
            if parameter.grad is None:
                continue
            values, (mean, square, *rest) = local(parameter), map(local, moments)
            gradient = local(parameter.grad).to(mean.dtype)
            mean.lerp_(gradient, 1 - beta1)
            square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
            direction = torch.add(square, 1e-30, out=gradient).rsqrt_().mul_(mean)
            if rest:
                exact = rest[0].add_(values).addcmul_(direction, unit, value=-rate)
                exact.sub_(values.copy_(exact))
            else:
                values.addcmul_(direction, unit, value=-rate)

    def load_moments(self, moments: Sequence[Sequence[Tensor]]) -> None:
        """Take back whole copies of `moments`."""
        for mine, saved in zip(self.moments, moments, strict=True):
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
    """The typical size of each float parameter. A bias may be all zero, so it counts as at least its layer's weight."""
    tensors = named_tensors(model)

    def size(tensor: Tensor) -> Tensor:
        return whole(tensor).float().square().mean().sqrt()

    units = {}
    for name, parameter in parameters.items():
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
