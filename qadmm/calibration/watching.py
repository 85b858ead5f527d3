"""Watches the torch functions that a forward pass calls, to see what multiplies each weight.

Functions reveal more than module hooks: the projections inside attention, and layers written by hand. They also let
one pass use other weights than the next without a change to the model. While a function mode is active, the fused
paths of `nn.TransformerEncoder` and `nn.MultiheadAttention` turn themselves off.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from qadmm.calibration.inputs import Use, Window
from qadmm.model import Target

_CONVOLUTIONS = (F.conv1d, F.conv2d, F.conv3d)
_TRANSPOSED = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)
_PRODUCTS = (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
_ARGUMENTS: dict[Any, tuple[str, ...]] = {
    F.linear: ("input", "weight"),
    **dict.fromkeys(_PRODUCTS, ("input", "weight")),
    **dict.fromkeys((torch.addmm, Tensor.addmm), ("bias", "input", "weight")),
    **dict.fromkeys(_CONVOLUTIONS, ("input", "weight", "bias", "stride", "padding", "dilation", "groups")),
    **dict.fromkeys(
        _TRANSPOSED, ("input", "weight", "bias", "stride", "padding", "output_padding", "groups", "dilation")
    ),
}
_ATTENTION = inspect.signature(F.multi_head_attention_forward)
_BATCH_NORM = inspect.signature(F.batch_norm)
# These read a weight's description or make a view, which is recognised when something uses it.
_HARMLESS = {"__get__", "size", "dim", "numel", "stride", "t", "transpose", "is_floating_point", "is_contiguous"}
# These often return the weight itself.
_CASTS = {"to", "type", "type_as", "float", "half", "bfloat16", "contiguous"}


class Watcher(TorchFunctionMode):
    """Reports a forward pass to its three methods, which subclasses override. By itself it changes nothing."""

    def __init__(self, targets: Sequence[Target]) -> None:
        super().__init__()
        self._targets = {id(target.parameter): target for target in targets}

    def multiplies(self, use: Use) -> None:
        """Called before a weight multiplies its inputs."""

    def value(self, target: Target) -> Tensor | None:
        """Called before any use of a weight. Return a stand-in with the same strides, or None for the weight itself."""
        return None

    def normalizes(self, inputs: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Called before BatchNorm applies its running statistics. Return the ones to apply."""
        return mean, variance

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _HARMLESS:
            return func(*args, **kwargs)
        if name in _CASTS and args:  # another tensor among the arguments gives only its dtype and device
            result = func(*args, **kwargs)
            if result is args[0] or (weight := self._replace(args[0])) is args[0]:
                return result
            return func(weight, *args[1:], **kwargs)
        if func is F.multi_head_attention_forward:
            return self._attend(_ATTENTION.bind(*args, **kwargs).arguments)
        if func is F.batch_norm:
            return self._normalize(_BATCH_NORM.bind(*args, **kwargs).arguments)
        if func in _ARGUMENTS:
            self._report(func, dict(zip(_ARGUMENTS[func], args, strict=False)) | dict(kwargs))
        return self._call(func, args, kwargs)

    def _call(self, func: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        return func(*map(self._replace, args), **{key: self._replace(value) for key, value in kwargs.items()})

    def _find(self, tensor: Any) -> Target | None:
        """The target that a tensor is, or is a view of."""
        if not isinstance(tensor, Tensor):
            return None
        return self._targets.get(id(tensor)) or self._targets.get(id(tensor._base))

    def _replace(self, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(self._replace, argument))
        target = self._find(argument)
        if target is None or (value := self.value(target)) is None:
            return argument
        if argument is target.parameter:
            return value
        offset = argument.storage_offset() - target.parameter.storage_offset()
        return value.as_strided(argument.shape, argument.stride(), offset)

    def _channel_axis(self, weight: Any) -> tuple[Target, int] | None:
        """If `weight` is a whole target, perhaps transposed: that target, and the axis of its output channels."""
        if (target := self._find(weight)) is None or weight.dim() < 2:
            return None
        whole = target.parameter
        if (weight.shape, weight.stride()) == (whole.shape, whole.stride()):
            return target, target.layout.axis
        if weight.dim() == 2 and (weight.shape[::-1], weight.stride()[::-1]) == (whole.shape, whole.stride()):
            return target, 1 - target.layout.axis
        return None

    def _report(self, func: Any, call: Mapping[str, Any]) -> None:
        found = self._channel_axis(call.get("weight"))
        if found is None or found[1] != (0 if func is F.linear or func in _CONVOLUTIONS else 1):
            return
        if func in _CONVOLUTIONS or func in _TRANSPOSED:
            self.multiplies(Use(found[0].name, (call["input"],), _window(call, func in _TRANSPOSED)))
        elif call["weight"].dim() == 2 and not call["input"].is_nested and not call["input"].is_sparse:
            self.multiplies(Use(found[0].name, (call["input"],)))

    def _attend(self, call: dict[str, Any]) -> tuple[Tensor, Tensor | None]:
        """Run attention with an identity for its output projection, so that this projection's input shows."""
        query, key, value = sources = call["query"], call["key"], call["value"]
        if call.get("use_separate_proj_weight"):
            for letter, source in zip("qkv", sources, strict=True):
                self._report(F.linear, {"input": source, "weight": call[f"{letter}_proj_weight"]})
        elif found := self._channel_axis(call["in_proj_weight"]):
            self.multiplies(Use(found[0].name, (query,) if query is key is value else sources))
        weight, bias = call["out_proj_weight"], call["out_proj_bias"]
        identity = torch.eye(weight.shape[1], dtype=weight.dtype, device=weight.device)
        bare = call | {"out_proj_weight": identity, "out_proj_bias": None}
        context, attention = self._call(F.multi_head_attention_forward, (), bare)
        self._report(F.linear, {"input": context, "weight": weight})
        return self._call(F.linear, (context, weight, bias), {}), attention

    def _normalize(self, call: dict[str, Any]) -> Tensor:
        if call["running_mean"] is not None and not call.get("training"):
            statistics = self.normalizes(call["input"], call["running_mean"], call["running_var"])
            call["running_mean"], call["running_var"] = statistics
        return self._call(F.batch_norm, (), call)


def _window(call: Mapping[str, Any], transposed: bool) -> Window:
    kernel = tuple(call["weight"].shape[2:])

    def per_axis(option: str, default: int) -> tuple[int, ...]:
        value = call.get(option, default)
        values = (value,) if isinstance(value, int) else tuple(value)
        return values * len(kernel) if len(values) == 1 else values

    dilation = per_axis("dilation", 1)
    reach = [step * (size - 1) for step, size in zip(dilation, kernel, strict=True)]
    if isinstance(call.get("padding"), str):
        padding = [(full // 2, full - full // 2) if call["padding"] == "same" else (0, 0) for full in reach]
    elif transposed:
        sides = zip(reach, per_axis("padding", 0), per_axis("output_padding", 0), strict=True)
        padding = [(full - cut, full - cut + extra) for full, cut, extra in sides]
    else:
        padding = [(side, side) for side in per_axis("padding", 0)]
    return Window(kernel, per_axis("stride", 1), dilation, tuple(padding), call.get("groups", 1), transposed)
