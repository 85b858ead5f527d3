"""What each of torch's operators does when it meets a packed weight."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor
from torch._C import DispatchKey
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from qadmm.runtime import traced
from qadmm.runtime.base import Packed, ReadOnly, dequantized, refusal
from qadmm.runtime.products import PRODUCTS
from qadmm.runtime.storage import PlainStorage
from qadmm.runtime.views import View, is_row_major

aten = torch.ops.aten

# Attention's fast path. Entering these with the weights still packed brings their matrix products back here.
_FUSED = (aten._transformer_encoder_layer_fwd.default, aten._native_multi_head_attention.default)


class _Reinterpreted(ReadOnly):
    """A view of a packed weight that shows other numbers, such as its bits. It holds a copy, so it refuses writes."""

    def __new__(cls, copy: Tensor) -> Self:
        return cls._hollow(View(copy.shape, copy.stride()), copy.dtype, copy.device)

    def __init__(self, copy: Tensor) -> None:
        self._copy = copy

    def dequantize(self) -> Tensor:
        return self._copy

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self._copy)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._copy.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return run(func, args, kwargs or {})


def run(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Run `operator` on the packed weights if there is a way to, and on their values otherwise."""
    shortcut = _SHORTCUTS.get(operator)
    if shortcut is not None and (result := shortcut(*args, **kwargs)) is not None:
        return result
    nested = any(isinstance(argument, Tensor) and argument.is_nested for argument in args)
    if operator in _FUSED and args[0].is_cpu and not isinstance(args[0], ReadOnly):
        return operator._op_dk(DispatchKey.NestedTensorCPU if nested else DispatchKey.CPU, *args, **kwargs)
    if operator._schema.is_mutable:
        _refuse_writes(operator, args, kwargs)
    if not nested and _is_composite(operator):  # only under inference_mode do operators such as linear arrive whole
        return _decompose(operator, args, kwargs)
    if operator.is_view and isinstance(args[0], ReadOnly):
        with torch.inference_mode(args[0].is_inference()):  # torch gives a view the version counter of its base
            return _view(operator, *args, **kwargs)
    return operator(*dequantized(args), **dequantized(kwargs))


@cache
def _is_composite(operator: Any) -> bool:
    """The operator's own method also counts Python decompositions. Calling one of those as a kernel would crash."""
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), DispatchKey.CompositeImplicitAutograd)


def _decompose(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """torch turns off lazy conjugation and negation while it dispatches here, and some operators' steps need them."""
    excluding = torch._C._SetExcludeDispatchKeyGuard
    with excluding(DispatchKey.Conjugate, False), excluding(DispatchKey.Negative, False):
        return operator._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs)


def _view(operator: Any, weight: ReadOnly, *args: Any, **kwargs: Any) -> Any:
    """Views stay packed. Their geometry comes from running the operator on a tensor without data."""
    if isinstance(weight, Packed) and not any(isinstance(item, Tensor) for item in args):
        hollow = torch.empty(weight.packing.scheme.layout.shape, dtype=weight.dtype, device="meta")
        views = operator(hollow.as_strided(weight.shape, weight.stride(), weight.storage_offset()), *args, **kwargs)
        listed = [views] if isinstance(views, Tensor) else views
        if all(view.dtype == weight.dtype and not view.is_neg() for view in listed):
            found = [weight.variant(View(view.shape, view.stride(), int(view.storage_offset()))) for view in listed]
            return found[0] if isinstance(views, Tensor) else found
    return tree_map_only(Tensor, _Reinterpreted, operator(weight.dequantize(), *dequantized(args), **kwargs))


def _transpose(weight: Tensor) -> Tensor | None:
    """Every linear layer begins with this view, so it takes a shorter way than the others."""
    if not isinstance(weight, Packed) or weight.dim() != 2:
        return None
    if weight.is_inference() != torch.is_inference_mode_enabled():
        return None
    return weight.variant(View(weight.shape[::-1], weight.stride()[::-1], int(weight.storage_offset())))


def _refuse_writes(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    for index, argument in enumerate(operator._schema.arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            target = args[index] if index < len(args) else kwargs.get(argument.name)
            if any(isinstance(leaf, ReadOnly) for leaf in tree_leaves(target)):
                raise refusal(operator)


def _take(weight: Tensor, indices: Tensor, negative: bool = False) -> Tensor | None:
    """weight[indices], for which only those rows or experts are dequantized. `negative` ones count from the end."""
    if not isinstance(weight, Packed) or not weight.is_whole or weight.dim() < 2 or weight.is_meta:
        return None
    if indices.is_nested or indices.dtype not in (torch.int32, torch.int64) or indices.device != weight.device:
        return None
    layout, count = weight.packing.scheme.layout, weight.shape[0]
    if layout.axis and layout.blocks != count:
        return None
    flat = (indices.where(indices >= 0, indices + count) if negative else indices).flatten()
    rows = flat
    if layout.axis or not isinstance(weight.packing, PlainStorage):
        # This also checks the indices, of which a kernel's padding would let some pass that are out of range.
        rows = torch.arange(layout.channels, device=indices.device).view(count, -1).index_select(0, flat).flatten()
    values = traced.values(weight.packing, weight.parts, rows).to(weight.dtype)
    if not is_row_major(layout):
        values = values.reshape(flat.shape[0], *layout.block_shape).movedim(1, layout.axis + 1)
    return values.reshape(*indices.shape, *weight.shape[1:]).contiguous()


def _embedding(weight: Tensor, indices: Tensor, *_: Any) -> Tensor | None:
    return _take(weight, indices) if weight.dim() == 2 else None


def _index(weight: Tensor, indices: list[Tensor | None]) -> Tensor | None:
    return _take(weight, indices[0], negative=True) if len(indices) == 1 and indices[0] is not None else None


def _index_select(weight: Tensor, dim: int, indices: Tensor) -> Tensor | None:
    return _take(weight, indices) if dim == 0 and indices.dim() == 1 else None


def _convert(weight: Tensor, dtype: Any = None, device: Any = None, layout: Any = None, **_: Any) -> Tensor | None:
    """A copy in any float dtype, on any device, stays packed. It gets the storage that is best there."""
    dtype, device = dtype or weight.dtype, device or weight.device
    if not isinstance(weight, Packed) or not weight.is_whole or layout not in (None, torch.strided):
        return None
    if dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        return None
    codes, moves = weight.parts["codes"], device.type not in (weight.device.type, "meta")
    if not moves and (dtype == torch.float64) == (weight.dtype == torch.float64):
        return weight.variant(dtype=dtype, parts={name: part.to(device) for name, part in weight.parts.items()})
    if type(codes) is not Tensor or codes.is_meta:
        return None
    with _disable_current_modes():
        unpacked = weight.unpack()
    return weight.pack(unpacked, weight.packing.dtype, dtype, weight.policy, device)


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor | None:
    """For load_state_dict: a packed weight takes another packed weight, or the values that it has already."""
    if not isinstance(target, Packed) or not target.is_whole or target.shape != getattr(source, "shape", None):
        return None
    if isinstance(source, Packed) and source.is_whole:
        new = target.pack(source.unpack(), source.packing.dtype, target.dtype, target.policy, target.device)
        # In place, because `.data` and the entries of a state_dict share these with the parameter.
        if new.packing == target.packing and source.dtype in (source.packing.dtype, target.dtype, torch.float32):
            target.parts.update(new.parts)
            return target
    return target if torch.equal(target, source.to(target.device, target.dtype)) else None


_SHORTCUTS: dict[Any, Callable[..., Any]] = {
    **PRODUCTS,
    aten.t.default: _transpose,
    aten.detach_.default: lambda weight: weight,  # it changes no value
    aten.embedding.default: _embedding,
    aten.index.Tensor: _index,
    aten.index_select.default: _index_select,
    aten._to_copy.default: _convert,
    aten.copy_.default: _copy,
}
