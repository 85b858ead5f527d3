"""Turns a model into a float ONNX graph in which the quantized weights are still placeholders."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from onnxscript import ir
from torch import Tensor, nn
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

from qadmm.errors import QadmmError
from qadmm.formats.onnx import exporters
from qadmm.formats.onnx.signature import Axes, Call, TensorsOnly, axes_by_input, batch_axis, named_leaves
from qadmm.model import named_tensors
from qadmm.model.batches import evaluating
from qadmm.model.naming import unwrapped


def trace(
    model: nn.Module, names: list[str], example: Any, dynamic_axes: Axes | Sequence[Axes] | None
) -> tuple[ir.Model, dict[str, ir.Value]]:
    """Return the optimized graph, and for each of the named weights that it uses, the graph input that stands for it.

    As inputs the weights are out of the optimizer's reach, which would fold them into new float tensors.
    """
    wrapper = TensorsOnly(unwrapped(model), example)
    inputs = named_leaves(wrapper.arguments)
    if not inputs:
        raise QadmmError("The example holds no tensor. Pass the model's arguments, as in (torch.randn(2, 784),).")
    axes = axes_by_input(list(inputs.values()), dynamic_axes, batch_axis(wrapper.model))
    device = named_tensors(model)[names[0]].device if names else None
    tensors = [_traceable(tensor.to(device), own) for tensor, own in zip(inputs.values(), axes, strict=True)]
    with evaluating(model), _in_float32(model), _without_fused_attention():
        outputs = _output_names(wrapper, tensors, list(inputs))
        call = Call(wrapper.eval(), dict(zip(inputs, tensors, strict=True)), axes, outputs)
        exported = exporters.export(call)
        traced, state = exported.model, named_tensors(model)
        placeholders = _lift_weights(traced.graph, exported.sources, {name: state[name] for name in names})
    exported.optimize(traced)
    for value in placeholders.values():
        if not value.uses():
            traced.graph.inputs.remove(value)
    return traced, {name: value for name, value in placeholders.items() if value.uses()}


def _output_names(wrapper: TensorsOnly, tensors: list[Tensor], input_names: list[str]) -> list[str]:
    try:
        outputs = wrapper.call(tensors)
    except Exception as error:
        raise QadmmError(
            f"The model fails on the example: {exporters.cause(error)}. An example is one tensor, a tuple of all the "
            "model's arguments without labels, a mapping of keyword arguments, or qadmm.Inputs(*args, **kwargs)."
        ) from error
    if not outputs:
        raise QadmmError("The model returns no tensor, nor a tuple, list or mapping of tensors.")
    return [f"{name}_output" if name in input_names else name for name in outputs]


def _lift_weights(graph: ir.Graph, sources: dict[ir.Value, Tensor], weights: dict[str, Tensor]) -> dict[str, ir.Value]:
    """Make inputs of the weights' initializers. They are known by their memory, which ties and aliases share."""
    placeholders: dict[str, ir.Value] = {}
    for value, tensor in sources.items():
        if not value.uses():
            continue
        name = next((name for name, w in weights.items() if 0 <= tensor.data_ptr() - w.data_ptr() < w.nbytes), None)
        if name is None:
            continue
        if (tensor.shape, tensor.stride()) != (weights[name].shape, weights[name].stride()):
            raise QadmmError(f"The model keeps a view of {name}, which ONNX would hold as float. Take it in forward().")
        if name not in placeholders:
            placeholders[name] = ir.Value(name=f"{name}:placeholder", shape=value.shape, type=value.type)
            graph.inputs.append(placeholders[name])
        value.replace_all_uses_with(placeholders[name])
    return placeholders


def _traceable(tensor: Tensor, axes: Axes) -> Tensor:
    """A float32 copy. Tracing takes a size of 1 for a constant, so a dynamic axis gets at least 2."""
    tensor = tensor.detach().repeat([2 if axis in axes and size == 1 else 1 for axis, size in enumerate(tensor.shape)])
    return tensor.float() if tensor.is_floating_point() else tensor


@contextmanager
def _in_float32(model: nn.Module) -> Iterator[None]:
    """Lend the model plain float32 tensors in place of those that are packed or have another float dtype."""
    swapped = [
        (module, attribute, tensor)
        for module in model.modules()
        for attribute, tensor in (*module._parameters.items(), *module._buffers.items())
        if tensor is not None and tensor.is_floating_point()
        if is_traceable_wrapper_subclass(tensor) or tensor.dtype != torch.float32
    ]
    stand_ins: dict[int, Tensor] = {}
    try:
        for module, attribute, tensor in swapped:
            if id(tensor) not in stand_ins:
                values = (tensor.dequantize() if is_traceable_wrapper_subclass(tensor) else tensor).detach().float()
                stand_ins[id(tensor)] = nn.Parameter(values) if isinstance(tensor, nn.Parameter) else values
            setattr(module, attribute, stand_ins[id(tensor)])
        yield
    finally:
        for module, attribute, tensor in swapped:
            setattr(module, attribute, tensor)


@contextmanager
def _without_fused_attention() -> Iterator[None]:
    enabled = torch.backends.mha.get_fastpath_enabled()
    try:
        torch.backends.mha.set_fastpath_enabled(False)
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(enabled)
