"""Watches the torch functions that a forward pass calls, to see what multiplies each weight.

Functions reveal more than module hooks: the projections inside attention, and layers written by hand. They also let
one pass use other weights than the next without a change to the model. While a function mode is active, the fused
paths of `nn.TransformerEncoder` and `nn.MultiheadAttention` turn themselves off.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from qadmm.activations import round_activations
from qadmm.calibration.capture.fused import FUSED
from qadmm.calibration.capture.matmuls import MATMULS
from qadmm.calibration.capture.origins import Derivation, Notes, Origin
from qadmm.calibration.capture.uses import Use, Window, window_of
from qadmm.model import Target
from qadmm.model.substituting import Variant

_OPTIONS = ("input", "weight", "bias", "stride", "padding")
_CONVOLUTIONS = {
    **{f"conv{axes}d": (*_OPTIONS, "dilation", "groups") for axes in (1, 2, 3)},
    **{f"conv_transpose{axes}d": (*_OPTIONS, "output_padding", "groups", "dilation") for axes in (1, 2, 3)},
}
_BATCH_NORM = inspect.signature(F.batch_norm)
_DESCRIPTIONS = {"size", "dim", "numel", "stride", "storage_offset", "is_floating_point", "is_contiguous", "__len__"}
_VIEWS = {"__get__", "__getitem__", "t", "transpose", "permute", "view", "reshape", "flatten", "unflatten", "detach"}
_VIEWS |= {"squeeze", "unsqueeze", "select", "narrow", "chunk", "split", "unbind", "movedim", "expand"}
CASTS = {"to", "type", "type_as", "float", "half", "bfloat16", "double", "contiguous", "clone"}
_MULTIPLICATIONS = {"mul", "__mul__", "__rmul__", "multiply"}
_WRITES = {"__set__", "__setitem__", "copy_", "set_", "add_", "sub_", "__iadd__", "__isub__"}
_DIVISIONS = {"div", "__truediv__", "true_divide", "divide"}

Function = Callable[..., Any]


class Watcher(TorchFunctionMode):
    """Runs a forward pass with the tensors of a `variant`, and reports it to the methods that subclasses override."""

    def __init__(self, variant: Variant) -> None:
        super().__init__()
        self.variant, self.inventory = variant, variant.inventory
        self._origins: Notes[Origin] = Notes()

    def describe(self, use: Use) -> None:
        """For subclasses: fill in what they know of a new use."""

    def before_matmul(self, use: Use) -> None:
        """A weight is about to multiply its inputs."""

    def after_matmul(self, use: Use, output: Tensor) -> Tensor:
        return output

    def after_lookup(self, target: Target, output: Tensor) -> Tensor:
        return output

    def before_batch_norm(self, inputs: Tensor, mean: Tensor) -> None:
        """BatchNorm is about to apply its running statistics."""

    def on_weight_norm(self, target: Target, gain: Tensor, axis: int) -> None:
        """The target is normalised along all axes but one, and multiplied by `gain`."""

    def on_read(self, tensor: Tensor) -> None:
        """One of the model's tensors is used, but not as the weight or the bias of a matmul."""

    def on_write(self, target: Target) -> None:
        """A function is about to write to a weight."""

    def after_call(self, name: str, args: Sequence[Any], result: Any) -> None:
        """A torch function has returned."""

    def __torch_function__(self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").partition(".")[0], kwargs or {}
        if name in _DESCRIPTIONS:
            return func(*args, **kwargs)
        if func is round_activations and not self.variant.rounds_activations:
            return args[0]
        result = None
        if any(map(self._is_known, (*args, *kwargs.values()))):
            if name in _WRITES and args and (target := self.target(args[0])):
                self.on_write(target)
            result = self._recognize(name, func, args, kwargs)
            if result is None:
                args, kwargs = self._read(args), {key: self._read(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs) if result is None else result[0]
        self.after_call(name, args, result)
        return result

    def origin(self, tensor: Any) -> Origin | None:
        """Which of the model's tensors this is, or comes from."""
        if not isinstance(tensor, Tensor):
            return None
        if id(tensor) in self.inventory.tensors:
            return Origin.of(tensor)
        if origin := self._origins.get(tensor):
            return None if origin.derivation and origin.derivation.version != tensor._version else origin
        base = self.inventory.tensors.get(id(tensor._base))
        return Origin.of(base).seen_as(tensor) if base is not None and base.dtype == tensor.dtype else None

    def target(self, tensor: Any) -> Target | None:
        origin = self.origin(tensor)
        return origin and self.inventory.targets.get(id(origin.tensor))

    def is_weight(self, tensor: Any) -> bool:
        return self.target(tensor) is not None

    def is_stack(self, weight: Tensor) -> bool:
        target = self.target(weight)
        return target is not None and weight.dim() == 3 and 1 < target.layout.blocks == len(weight)

    def value(self, argument: Any) -> Any:
        origin = self.origin(argument)
        if origin is None or (values := self.variant.value(origin.tensor)) is None:
            return argument
        return origin.evaluate(values)

    def view(self, tensor: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        return self._view(function, tensor) if self.origin(tensor) else function(tensor)

    def linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        return self._multiply(F.linear, self._use(x, weight, bias), x, weight, bias)

    def show(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        if use := self._use(x, weight, bias):
            self.before_matmul(use)

    def _is_known(self, argument: Any) -> bool:
        if type(argument) in (list, tuple):
            return any(map(self._is_known, argument))
        return self.origin(argument) is not None

    def _read(self, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(self._read, argument))
        if (origin := self.origin(argument)) is None:
            return argument
        self.on_read(origin.tensor)
        return argument if origin.derivation else self.value(argument)

    def _recognize(
        self, name: str, func: Function, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[Any] | None:
        """Carry out a call that needs more than other values for the model's tensors."""
        result = None
        if name in _VIEWS and args and self.origin(args[0]) and not any(map(_is_index_tensor, args[1:])):
            return (self._view(lambda tensor: func(tensor, *args[1:], **kwargs), args[0]),)
        if name in CASTS | _MULTIPLICATIONS | _DIVISIONS or name == "_weight_norm":
            result = self._derive(name, func, list(args), kwargs) if args else None
        elif name in _CONVOLUTIONS:
            result = self._convolve(func, dict(zip(_CONVOLUTIONS[name], args, strict=False)) | dict(kwargs), name)
        elif name in FUSED or name in MATMULS:
            rewrite = FUSED.get(name) or MATMULS[name]
            result = rewrite(self, *args, **kwargs) if not kwargs or _accepts(rewrite, args, kwargs) else None
        elif func is F.embedding and (target := self.target(args[1])) and args[1].shape == target.layout.shape:
            result = self.after_lookup(target, func(args[0], self.value(args[1]), *args[2:], **kwargs))
        elif func is F.batch_norm:
            call = _BATCH_NORM.bind(*args, **kwargs).arguments
            if call["running_mean"] is not None and not call.get("training"):
                self.before_batch_norm(call["input"], call["running_mean"])
        return None if result is None else (result,)

    def _view(self, function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
        origin, result = self.origin(tensor), function(tensor)
        assert origin is not None
        if isinstance(result, torch.device):
            return self.inventory.device(origin.tensor) if tensor.is_meta else result
        views = [one for one in (result if isinstance(result, tuple | list) else [result]) if isinstance(one, Tensor)]
        if not all(_is_view(one, tensor) for one in views):
            return function(self._read(tensor))
        for one in views:
            self._origins[one] = origin.seen_as(one)
        return result

    def _derive(self, name: str, func: Function, args: list[Any], kwargs: Mapping[str, Any]) -> Any:
        """A cast or a rescaling of a weight, which a matmul may use in the weight's place."""
        position = int(name in _MULTIPLICATIONS and len(args) == 2 and not self.is_weight(args[0]))
        source, origin = args[position], self.origin(args[position])
        if name in CASTS:  # another tensor among the arguments gives only its dtype and device
            args = [args[0], *(self.inventory.blank(one) if self.origin(one) else one for one in args[1:])]
            if origin is None:
                return func(*args, **kwargs)
            if not source.is_meta and func(*args, **kwargs) is source:
                return source
        elif len(args) < 2 or kwargs or self.is_weight(args[1 - position]):
            return None
        if origin is None or (target := self.target(source)) is None or source.dim() < 2:
            return None

        def redo(values: Tensor) -> Any:
            return func(*(values if i == position else self._read(one) for i, one in enumerate(args)), **kwargs)

        result = redo(values := self.value(source))
        if not (isinstance(result, Tensor) and result.is_floating_point() and result.shape == source.shape):
            self.on_read(origin.tensor)
            return result
        factor: Any = None if name in CASTS else self.value(args[1 - position])
        if name == "_weight_norm":
            factor = factor / torch.norm_except_dim(values, 2, axis := args[2] if len(args) > 2 else 0)
            self.on_weight_norm(target, args[1], axis)
        elif name in _DIVISIONS:
            factor = 1 / factor
        result = result.clone() if result is values else result
        derivation = Derivation(origin, redo, factor, result._version)
        self._origins[result] = Origin.of(result)._replace(tensor=origin.tensor, derivation=derivation)
        return result

    def _convolve(self, func: Function, call: dict[str, Any], name: str) -> Tensor:
        window = window_of(call, transposed="transpose" in name)
        operands = call.pop("input"), call.pop("weight"), call.pop("bias", None)
        return self._multiply(partial(func, **call), self._use(*operands, window), *operands)

    def _use(self, x: Tensor, weight: Tensor, bias: Tensor | None, window: Window | None = None) -> Use | None:
        origin, target = self.origin(weight), self.target(weight)
        if origin is None or target is None or x.is_nested or x.layout != torch.strided:
            return None
        if (part := origin.part(target, int(window is not None and window.transposed))) is None:
            return None
        width = part.stop - part.start if part.transposed else target.layout.inputs
        use = Use(part, self._read(x), width, window, bias)
        self.describe(use)
        if origin.is_rescaled:
            as_matrix = target.layout.to_matrix if window and window.transposed else partial(torch.flatten, start_dim=1)
            use.factors = lambda: as_matrix(origin.factors(self.inventory.device(origin.tensor)))
        return use

    def _multiply(self, func: Function, use: Use | None, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if use is None:
            return func(*self._read((x, weight, bias)))
        self.before_matmul(use)
        return self.after_matmul(use, func(use.inputs, self.value(weight), self.value(bias)))


def _is_view(one: Tensor, of: Tensor) -> bool:
    return one.dtype == of.dtype and torch._C._is_alias_of(one, of)  # type: ignore[attr-defined]


def _is_index_tensor(index: Any) -> bool:
    if isinstance(index, tuple):
        return any(map(_is_index_tensor, index))
    return isinstance(index, Tensor) and index.dim() > 0


def _accepts(rewrite: Function, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    try:
        inspect.signature(rewrite).bind(None, *args, **kwargs)
    except TypeError:
        return False
    return True
