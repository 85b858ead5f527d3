"""Runs the functions of linear layers and convolutions at once, without the way through torch's dispatcher.

That way takes longer than a small layer does, and even these checks show in its time, so there are as few as can be.
Each function takes positional arguments, and gives None if the call must go through the dispatcher after all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C import (
    _are_functorch_transforms_active,
    _is_any_autocast_enabled,
    _is_tracing,
    _len_torch_dispatch_stack,
    is_grad_enabled,
)
from torch.autograd import forward_ad
from torch.nn import Parameter, functional

from qadmm.runtime.base import LinearForm, Packed


def _needs_gradient(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    with torch._C.DisableTorchFunctionSubclass():
        return inputs.requires_grad or weight.requires_grad or (bias is not None and bias.requires_grad)


def _multiply(inputs: Any, weight: Packed, bias: Any, form: LinearForm | None) -> Tensor | None:
    """Kernels are hidden from whatever records or transforms a call, and check nothing themselves."""
    if form is None or type(inputs) is not Tensor or (is_grad_enabled() and _needs_gradient(inputs, weight, bias)):
        return None
    if _len_torch_dispatch_stack() or _is_any_autocast_enabled() or _is_tracing():
        return None
    if _are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return None
    channels, width, bias_shape, dtype, device = form
    if inputs.dtype is not dtype or inputs.is_nested or inputs.layout is not torch.strided or inputs.device != device:
        return None
    if bias is not None and (
        type(bias) not in (Parameter, Tensor) or bias.shape != bias_shape or bias.dtype is not dtype
    ):
        return None
    shape, storage = inputs.shape, weight.packing
    if not shape or shape[-1] != width or 0 in shape:
        return None
    multiply = storage.multiply if len(shape) == 2 else storage.multiply_batches
    product = multiply(weight.parts, inputs, channels, bias).contiguous()
    return product if dtype is torch.float32 else product.to(dtype)


def _linear(inputs: Any, weight: Any, bias: Any = None) -> Tensor | None:
    return _multiply(inputs, weight, bias, weight.as_linear) if isinstance(weight, Packed) else None


def _addmm(bias: Any, inputs: Any, weight: Any, *older_form: Any) -> Tensor | None:
    """As transformers' Conv1D calls it."""
    if older_form or not isinstance(weight, Packed) or type(inputs) is not Tensor or inputs.dim() != 2:
        return None
    return _multiply(inputs, weight, bias, weight.as_transposed_linear)


def _convolve(function: Callable[..., Tensor], inputs: Any, weight: Any, *rest: Any) -> Tensor | None:
    """With a gradient, autograd should keep the packed weight and not its values."""
    if type(inputs) is not Tensor or not isinstance(weight, Packed) or weight.read_whole is None:
        return None
    if is_grad_enabled() and _needs_gradient(inputs, weight, None):
        return None
    return function(inputs, weight.read_whole(weight.parts), *rest)


_CONVOLUTIONS = [getattr(torch, f"conv{kind}{dims}d") for kind in ("", "_transpose") for dims in (1, 2, 3)]

FUNCTIONS: dict[Any, Callable[..., Tensor | None]] = {
    functional.linear: _linear,
    torch.addmm: _addmm,
    **{function: partial(_convolve, function) for function in _CONVOLUTIONS},
}
