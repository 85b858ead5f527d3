"""Turns a model into a float ONNX graph in which quantized weights and rounded activations are still placeholders."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from onnxscript import ir
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

from qadmm.activations import simulating
from qadmm.activations.hooks import token_axes
from qadmm.activations.places import named_layers
from qadmm.errors import QadmmError
from qadmm.formats.onnx import exporters
from qadmm.formats.onnx.rounding import Marks
from qadmm.formats.onnx.signature import Axes, Call, Run, TensorsOnly, axes_by_input, batch_axis, named_leaves
from qadmm.model import named_tensors
from qadmm.model.naming import unwrapped
from qadmm.model.running import evaluating
from qadmm.weights.ranges import ActivationRange


@dataclass(frozen=True)
class Mark:
    """The graph input that marks where a tensor is rounded. One token or image takes the tensor's last `axes` axes."""

    value: ir.Value
    limits: ActivationRange
    axes: int


@dataclass(frozen=True)
class Traced:
    """An optimized graph. A graph input stands for each quantized weight that it uses.

    As inputs the weights are out of the optimizer's reach, which would fold them into new float tensors.
    """

    model: ir.Model
    weights: dict[str, ir.Value]
    marks: list[Mark]
    drops_cache: bool
    """Whether the model returns a key-value cache, which the graph does not."""


def trace(
    model: nn.Module,
    names: list[str],
    ranges: Mapping[str, ActivationRange],
    example: Any,
    dynamic_axes: Axes | Sequence[Axes] | None,
    run: Run | None,
) -> Traced:
    wrapper = TensorsOnly(unwrapped(model), example, run)
    inputs = wrapper.inputs()
    if not inputs:
        raise QadmmError("The example holds no tensor. Pass the model's arguments, as in (torch.randn(2, 784),).")
    axes = axes_by_input(list(inputs.values()), dynamic_axes, batch_axis(wrapper.model))
    state = named_tensors(model)
    device = next((state[name].device for name in (*names, *state)), None)
    tensors = [_traceable(tensor.to(device), own) for tensor, own in zip(inputs.values(), axes, strict=True)]
    wrapper.marks = marks = Marks(list(ranges), device)
    marking = simulating(model, ranges, marks.rounders()) if ranges else nullcontext()
    with evaluating(model), _in_float32(model), _without_fused_attention(), marking:
        results = _results(wrapper, tensors)
        outputs = [f"{name}_output" if name in inputs else name for name in named_leaves(results)]
        call = Call(wrapper.eval(), dict(zip(inputs, tensors, strict=True)), axes, outputs)
        exported = exporters.export(call)
        graph, state = exported.model.graph, named_tensors(model)
        weights = _lift(graph, exported.sources, {name: state[name] for name in names}, "placeholder")
        places = _lift(graph, exported.sources, marks.numbers(), "mark")
    exported.optimize(exported.model)
    for value in (*weights.values(), *places.values()):
        if not value.uses():
            graph.inputs.remove(value)
    if any(node.outputs[0].shape is None for value in places.values() for node in value.consumers()):
        ir.passes.common.ShapeInferencePass(check_type=False, strict_mode=False)(exported.model)
    layers = named_layers(model)
    found = [Mark(value, ranges[name], token_axes(layers.get(name))) for name, value in places.items() if value.uses()]
    drops_cache = any(hasattr(leaf, "get_seq_length") for leaf in pytree.tree_leaves(list(results.values())))
    return Traced(exported.model, {name: value for name, value in weights.items() if value.uses()}, found, drops_cache)


def _results(wrapper: TensorsOnly, tensors: list[Tensor]) -> Mapping[Any, Any]:
    try:
        outputs = wrapper.call(tensors)
    except Exception as error:
        raise QadmmError(
            f"The model fails on the example: {exporters.cause(error)}. An example is one tensor, a tuple of all the "
            "model's arguments without labels, a mapping of keyword arguments, or qadmm.Inputs(*args, **kwargs)."
        ) from error
    if not named_leaves(outputs):
        raise QadmmError("The model returns no tensor, nor a tuple, list or mapping of tensors.")
    return outputs


def _lift(
    graph: ir.Graph, sources: dict[ir.Value, Tensor], weights: dict[str, Tensor], kind: str
) -> dict[str, ir.Value]:
    """Make inputs of these tensors' initializers. They are known by their memory, which ties and aliases share."""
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
            placeholders[name] = ir.Value(name=f"{name}:{kind}", shape=value.shape, type=value.type)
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
