"""What each of torch's operators does when it meets a packed weight."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import DispatchKey
from torch.nn import functional
from torch.utils._pytree import tree_leaves

from qadmm.errors import QadmmError
from qadmm.runtime.tensor import PackedWeight, View, dequantized

aten = torch.ops.aten

# Attention's fast path. Entering these with the weights still packed brings their matrix products back here.
_FUSED = (aten._transformer_encoder_layer_fwd.default, aten._native_multi_head_attention.default)


def run(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Run `operator` on the packed weights if there is a way to, and on their values otherwise."""
    if operator in _SHORTCUTS and (result := _SHORTCUTS[operator](*args, **kwargs)) is not None:
        return result
    nested = any(isinstance(argument, Tensor) and argument.is_nested for argument in args)
    if operator in _FUSED and args[0].is_cpu:
        return operator._op_dk(DispatchKey.NestedTensorCPU if nested else DispatchKey.CPU, *args, **kwargs)
    if not nested and operator.has_kernel_for_dispatch_key(DispatchKey.CompositeImplicitAutograd):
        # Only under inference_mode do operators such as linear arrive whole.
        return operator._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
    if operator.is_view and isinstance(args[0], PackedWeight):
        return _view(operator, *args, **kwargs)
    if operator._schema.is_mutable:
        _refuse_writes(operator, args, kwargs)
    return operator(*dequantized(args), **dequantized(kwargs))


def _view(operator: Any, weight: PackedWeight, *args: Any, **kwargs: Any) -> Any:
    """Views stay packed. Their geometry comes from running the operator on a tensor without data."""
    with torch.inference_mode(weight.is_inference()):  # torch gives a view the version counter of its base
        if operator is aten.view.dtype:
            return operator(weight.dequantize(), *args, **kwargs)
        hollow = torch.empty(weight.packing.layout.shape, device="meta")
        views = operator(hollow.as_strided(weight.shape, weight.stride(), weight.storage_offset()), *args, **kwargs)

        def wrap(view: Tensor) -> Tensor:
            return weight.variant(View(view.shape, view.stride(), int(view.storage_offset())))

        return wrap(views) if isinstance(views, Tensor) else [wrap(view) for view in views]


def _refuse_writes(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    for index, argument in enumerate(operator._schema.arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            target = args[index] if index < len(args) else kwargs.get(argument.name)
            if any(isinstance(leaf, PackedWeight) for leaf in tree_leaves(target)):
                raise QadmmError(
                    f"A packed weight is read-only, and {operator} would change it. "
                    "To train or edit the model, load it without packed=True."
                )


def _product(inputs: Tensor, weight: Tensor) -> Tensor | None:
    """inputs @ weight in float32, or None to dequantize instead. Mismatches are left for torch to report."""
    if not isinstance(weight, PackedWeight) or isinstance(inputs, PackedWeight):
        return None
    if inputs.is_nested or inputs.layout != torch.strided or not inputs.is_cpu or inputs.dtype != weight.dtype:
        return None
    fits = inputs.dim() == weight.dim() > 1 and (*inputs.shape[:-2], inputs.shape[-1]) == weight.shape[:-1]
    return weight.product(inputs) if fits and inputs.numel() else None


def _mm(inputs: Tensor, weight: Tensor) -> Tensor | None:
    product = _product(inputs, weight)
    return None if product is None else product.to(inputs.dtype)


def _addmm(bias: Tensor, inputs: Tensor, weight: Tensor, beta: float = 1, alpha: float = 1) -> Tensor | None:
    product = _product(inputs, weight) if beta == alpha == 1 else None
    return None if product is None else product.add_(bias).to(inputs.dtype)


def _addmm_activation(*args: Any, use_gelu: bool = False, **factors: Any) -> Tensor | None:
    product = _addmm(*args, **factors)
    return None if product is None else functional.gelu(product) if use_gelu else product.relu_()


def _embedding(weight: Tensor, indices: Tensor, *_: Any) -> Tensor | None:
    if not (isinstance(weight, PackedWeight) and weight.is_whole and weight.dim() == 2) or indices.is_nested:
        return None
    if weight.packing.layout.axis:
        return None
    return weight.packing.channels(weight.parts, indices.flatten()).to(weight.dtype).view(*indices.shape, len(weight.T))


def _convert(weight: PackedWeight, dtype: Any = None, device: Any = None, **_: Any) -> Tensor | None:
    """A copy in any float dtype, on any device, stays packed."""
    if not weight.is_whole or not (dtype or weight.dtype).is_floating_point:
        return None
    parts = {name: part.to(device or part.device) for name, part in weight.parts.items()}
    return weight.variant(View(weight.shape), dtype, parts)


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor | None:
    """For load_state_dict: a packed weight takes another packed weight, or the values that it has already."""
    if not isinstance(target, PackedWeight) or not target.is_whole or target.shape != source.shape:
        return None
    if isinstance(source, PackedWeight) and source.is_whole:
        new = target.pack(source.packing.unpack(source.parts), source.packing.dtype, target.dtype, target.obstacle)
        # In place, because `.data` and the entries of a state_dict share these with the parameter.
        if new.packing == target.packing:
            target.parts.update({name: part.to(target.device) for name, part in new.parts.items()})
            return target
    return target if torch.equal(target, source.to(target.device, target.dtype)) else None


_SHORTCUTS: dict[Any, Callable[..., Tensor | None]] = {
    aten.mm.default: _mm,
    aten.bmm.default: _mm,
    aten.addmm.default: _addmm,
    aten._addmm_activation.default: _addmm_activation,
    aten.embedding.default: _embedding,
    aten._to_copy.default: _convert,
    aten.clone.default: _convert,
    aten.copy_.default: _copy,
}
