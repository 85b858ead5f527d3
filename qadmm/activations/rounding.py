"""Fake quantization of activations, with straight-through gradients and LSQ's gradient of the scale (Esser et al.)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from qadmm.weights.ranges import ActivationRange

Rounder = Callable[[Tensor], Tensor]
"""A fake quantizer, or an observer in its place. Pickled models hold attributes of this name."""


class Fixed:
    """The fake quantizer of a finished range. A dynamic one is measured over the last `axes` axes."""

    def __init__(self, limits: ActivationRange, axes: int = 1) -> None:
        self.limits, self.axes = limits, axes
        with torch.inference_mode(False):  # as a tensor, so that a compiled model serves every value
            self._scale = torch.tensor(limits.scale, dtype=torch.float32, device="cpu")

    def __call__(self, x: Tensor) -> Tensor:
        if (grid := self.limits.grid).is_dynamic:
            return _Dynamic.apply(x, grid.levels, self.axes, grid.is_symmetric) if x.numel() else x
        return to_range(x, self._scale, self.limits.bounds)


def round_activations(x: Tensor, rounder: Rounder) -> Tensor:
    """`rounder(x)`, as one call that a torch function mode sees, and may skip to get the float model's values."""
    if not torch.compiler.is_dynamo_compiling() and has_torch_function_unary(x):
        return handle_torch_function(round_activations, (x,), x, rounder)
    if x.is_nested:
        return torch.nested.as_nested_tensor(list(map(rounder, x.unbind())), layout=x.layout)
    return rounder(x)


def to_range(x: Tensor, scale: Tensor, bounds: tuple[float, float]) -> Tensor:
    """Round to multiples of `scale` within `bounds`. If the bounds are halves, so are all levels."""
    if torch.is_grad_enabled() and (x.requires_grad or scale.requires_grad) and not torch.jit.is_tracing():
        return _Static.apply(x, scale, *bounds)
    return _to_range(x, scale, *bounds)


def _widened(x: Tensor, span: float = math.inf) -> Tensor:
    """At least float32. bfloat16 is precise enough to tell 16 levels apart, and takes half the time."""
    return x if x.dtype == torch.bfloat16 and span < 16 else x.to(torch.promote_types(x.dtype, torch.float32))


def _to_levels(clamped: Tensor, low: float) -> Tensor:
    return clamped.floor_().add_(0.5) if low % 1 else clamped.round_()


def _scaled(levels: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """torch 2.11's compiler loses an autograd function's gradient if it returns one of its intermediate tensors."""
    values = levels * scale if torch.compiler.is_dynamo_compiling() else levels.mul_(scale)
    return values if values.dtype == dtype else values.to(dtype)


def _to_range(x: Tensor, scale: Tensor, low: float, high: float) -> Tensor:
    return _scaled(_to_levels((_widened(x, high - low) / scale).clamp_(low, high), low), scale, x.dtype)


class _Static(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, scale: Tensor, low: float, high: float) -> Tensor:
        return _to_range(x, scale, low, high)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.save_for_backward(*inputs[:2])
        context.bounds = inputs[2:]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, scale), (low, high) = context.saved_tensors, context.bounds
        steps, wide = _widened(x.detach(), high - low) / scale.detach(), _widened(gradient, high - low)
        passed = torch.ops.aten.hardtanh_backward(wide, steps, low, high)
        if not context.needs_input_grad[1]:
            return passed.to(x.dtype), None, None, None
        # A value inside the range moves with the scale by its rounding error, and one outside by its level.
        moves = _to_levels(steps.clamp(low, high), low).mul_(wide).addcmul_(passed, steps, value=-1)
        return passed.to(x.dtype), moves.sum(dtype=scale.dtype), None, None


class _Dynamic(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, levels: int, axes: int, is_symmetric: bool) -> Tensor:
        wide, over = _widened(x), tuple(range(-min(axes, x.dim()), 0))
        if is_symmetric:
            scale = (wide.abs().amax(over, keepdim=True) / ((levels - 1) / 2)).clamp(min=1e-30)
            return _scaled((wide / scale).round_().clamp(-levels // 2, levels // 2 - 1), scale, x.dtype)
        low, high = wide.amin(over, keepdim=True).clamp(max=0), wide.amax(over, keepdim=True).clamp(min=0)
        scale = ((high - low) / (levels - 1)).clamp(min=1e-30)
        first = (low / scale).round()
        return _scaled((wide / scale).round_().minimum(first + (levels - 1)), scale, x.dtype)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, None, None, None
