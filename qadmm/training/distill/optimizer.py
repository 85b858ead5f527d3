"""Adam with steps that are relative to each parameter's own unit, so that one learning rate suits every layer."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from qadmm.distributed import Shard, assign, local
from qadmm.model.batch_norm import batch_norms
from qadmm.training.distill.student import Student
from qadmm.training.methods.fine_tuning import LEAST_SQUARE, MOMENTUM, SQUARE_DECAY, adam_correction, relative_spacing
from qadmm.weights import QuantizedWeight

MOMENTS = "exp_avg", "exp_avg_sq", "rounding_error"

_LEAST_SPREAD = 0.1


class RelativeAdam(Optimizer):
    """Each parameter's step is Adam's, times the rate and its unit, which broadcasts against it.

    The moments are float32. For a half-precision parameter, what rounding takes from a step is added to the next.
    Every parameter needs a gradient, which is overwritten.
    """

    def __init__(self, units: Mapping[Tensor, Tensor]) -> None:
        super().__init__(list(units), {"lr": 1.0, "betas": (MOMENTUM, SQUARE_DECAY), "steps": 0})
        self._units = units
        for parameter in units:
            dtype = torch.promote_types(parameter.dtype, torch.float32)
            names = MOMENTS[: 2 if dtype == parameter.dtype else 3]
            self.state[parameter] = {name: torch.zeros_like(parameter, dtype=dtype) for name in names}

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        group["steps"] += 1
        for parameter in group["params"]:
            self._move(parameter, group["lr"] * adam_correction(group["steps"]))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Takes whole tensors. torch's own would cast the moments to the parameters' dtype."""
        (group,), (saved,) = self.param_groups, state_dict["param_groups"]
        group["steps"] = saved["steps"]
        for parameter, key in zip(group["params"], saved["params"], strict=True):
            for name, tensor in self.state[parameter].items():
                assign(tensor, state_dict["state"][key][name].to(tensor.device))

    def _move(self, parameter: Tensor, rate: float) -> None:
        values, state = local(parameter), self.state[parameter]
        mean, square, *rest = (local(state[name]) for name in MOMENTS if name in state)
        gradient, unit = local(parameter.grad).to(mean.dtype), self._units[parameter]
        mean.lerp_(gradient, 1 - MOMENTUM)
        square.mul_(SQUARE_DECAY).addcmul_(gradient, gradient, value=1 - SQUARE_DECAY)
        usual = Shard.of(parameter, "A parameter").add_up(square.sum()) / parameter.numel()
        direction = torch.maximum(square, usual * LEAST_SQUARE + 1e-30, out=gradient).rsqrt_().mul_(mean)
        if rest:
            exact = rest[0].add_(values).addcmul_(direction, unit, value=-rate)
            exact.sub_(values.copy_(exact))
        else:
            values.addcmul_(direction, unit, value=-rate)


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


def float_units(student: Student, start: Mapping[str, QuantizedWeight]) -> dict[str, Tensor]:
    """For each float parameter that trains: its typical size, and less on a fine grid.

    A bias may be all zero, so it counts as at least its layer's weight. BatchNorm's weight is the spread of each
    channel, which is the size of both its parameters there.
    """
    norms = [norm for norm in batch_norms(student.model) if norm.affine]
    spreads: dict[Tensor, Tensor] = {one: norm.weight for norm in norms for one in (norm.weight, norm.bias)}

    def size(tensor: Tensor) -> Tensor:
        return _root_mean_square(student.value(tensor))

    units, share = {}, _coarseness(start)
    for name, parameter in student.trained_floats.items():
        if (spread := spreads.get(parameter)) is not None:
            channels = student.value(spread).float().abs().maximum(_LEAST_SPREAD * size(spread))
            units[name] = channels[Shard.of(parameter, name).rows] * share
        else:
            head, dot, last = name.rpartition(".")
            weight, own = student.tensors.get(head + dot + last.replace("bias", "weight"), parameter), size(parameter)
            units[name] = own.maximum(size(weight).to(own.device)) * share
    return units


def _coarseness(weights: Mapping[str, QuantizedWeight]) -> float:
    """The spacing of the levels over the size of the weights, on average: about 1 at 2 bits, and 0.03 at 8."""
    total = 0.0
    for weight in weights.values():
        ratio = relative_spacing(weight.grid)
        if not weight.grid.scaled:
            ratio = float((weight.grid.spacing / _root_mean_square(weight.dequantize())).clamp(max=1))
        total += weight.codes.numel() * ratio
    return total / sum(weight.codes.numel() for weight in weights.values())


def _root_mean_square(tensor: Tensor) -> Tensor:
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return (torch.linalg.vector_norm(tensor, dtype=dtype) / tensor.numel() ** 0.5).float()
