"""Turns a model into a float ONNX graph in which the quantized weights are still placeholders."""

import importlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import onnxscript.optimizer
import torch
from onnxscript import ir
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

from qadmm.errors import QadmmError
from qadmm.model import named_tensors
from qadmm.model.batches import evaluating

OPSET = 21  # the first with 4-bit integers and blocked DequantizeLinear

Axes = Mapping[int, str]


class _TensorsOnly(nn.Module):
    """Takes and returns flat tensors. Other arguments keep the example's values; other results, like caches, go."""

    def __init__(self, model: nn.Module, example: Any) -> None:
        super().__init__()
        self.model = model
        if isinstance(example, Mapping):
            args, kwargs = (), dict(example)
        else:
            args, kwargs = tuple(example) if isinstance(example, tuple | list) else (example,), {}
        leaves, self.structure = pytree.tree_flatten((args, kwargs))
        self.fixed = [None if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        self.places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, Tensor)]
        self.arguments = dict(zip(_argument_names(model, len(args)), args, strict=True)) | kwargs

    def call(self, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
        given = dict(zip(self.places, tensors, strict=True))
        leaves = [given.get(place, leaf) for place, leaf in enumerate(self.fixed)]
        args, kwargs = pytree.tree_unflatten(leaves, self.structure)
        result = self.model(*args, **kwargs)
        return _named_leaves(result if isinstance(result, Mapping) else {"output": result})

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.call(tensors).values())


def trace(
    model: nn.Module, names: list[str], example: Any, dynamic_axes: Axes | Sequence[Axes] | None
) -> tuple[ir.Model, dict[str, ir.Value]]:
    """Return the optimized graph, and for each of the named weights that it uses, the graph input that stands for it.

    As inputs the weights are out of the optimizer's reach, which would fold them into new float tensors.
    """
    wrapper = _TensorsOnly(_unwrapped(model), example)
    inputs = _named_leaves(wrapper.arguments)
    if not inputs:
        raise QadmmError("The example holds no tensor. Pass the model's arguments, as in (torch.randn(2, 784),).")
    axes = _axes_by_input(list(inputs.values()), dynamic_axes, _batch_axis(wrapper.model))
    device = named_tensors(model)[names[0]].device if names else None
    tensors = [_traceable(tensor.to(device), own) for tensor, own in zip(inputs.values(), axes, strict=True)]
    with evaluating(model), _in_float32(model), _without_fused_attention(), _with_rnn_loops():
        traced = _export(wrapper, dict(zip(inputs, tensors, strict=True)), axes)
        state = named_tensors(model)
        placeholders = _lift_weights(traced.graph, {name: state[name] for name in names})
    onnxscript.optimizer.optimize(traced)
    for value in placeholders.values():
        if not value.uses():
            traced.graph.inputs.remove(value)
    return traced, {name: value for name, value in placeholders.items() if value.uses()}


def _export(wrapper: _TensorsOnly, inputs: dict[str, Tensor], axes: list[Axes]) -> ir.Model:
    tensors = tuple(inputs.values())
    try:
        outputs = wrapper.call(tensors)
    except Exception as error:
        raise QadmmError(f"The model fails on the example: {_cause(error)}") from error
    if not outputs:
        raise QadmmError("The model returns no tensor, nor a tuple, list or mapping of tensors.")
    try:
        program = torch.onnx.export(
            wrapper.eval(),
            tensors,
            dynamo=True,
            optimize=False,
            verbose=False,
            opset_version=OPSET,
            input_names=list(inputs),
            output_names=[f"{name}_output" if name in inputs else name for name in outputs],
            dynamic_shapes=(tuple(dict.fromkeys(own, torch.export.Dim.AUTO) for own in axes),),
        )
    except torch.onnx.OnnxExporterError as error:
        raise QadmmError(f"torch cannot express this model in ONNX: {_cause(error)}") from error
    assert program is not None
    program.rename_axes(_axis_names(program, axes))
    return program.model


def _lift_weights(graph: ir.Graph, weights: dict[str, Tensor]) -> dict[str, ir.Value]:
    """Make inputs of the weights' initializers. They are known by their memory, which ties and aliases share."""
    placeholders: dict[str, ir.Value] = {}
    for value in list(graph.initializers.values()):
        tensor = getattr(value.const_value, "raw", None)
        if not isinstance(tensor, Tensor) or not value.uses():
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


def _axes_by_input(tensors: list[Tensor], wanted: Axes | Sequence[Axes] | None, batch_axis: int) -> list[Axes]:
    """One mapping holds for the first input, and for each other input on the axes where it has the same size."""
    first = tensors[0]
    if wanted is None:
        wanted = {batch_axis: "batch"} if first.dim() > batch_axis else {}
    if isinstance(wanted, Mapping):
        _check_axes(wanted, first)
        return [
            {axis: name for axis, name in wanted.items() if tensor.shape[axis : axis + 1] == (first.shape[axis],)}
            for tensor in tensors
        ]
    if not isinstance(wanted, list | tuple) or len(wanted) != len(tensors):
        raise QadmmError(f"dynamic_axes must be a mapping, or a list with one for each of {len(tensors)} inputs.")
    for own, tensor in zip(wanted, tensors, strict=True):
        _check_axes(own, tensor)
    return list(wanted)


def _check_axes(axes: Any, tensor: Tensor) -> None:
    if not isinstance(axes, Mapping) or not all(
        axis in range(tensor.dim()) and isinstance(name, str) and name.isidentifier() for axis, name in axes.items()
    ):
        raise QadmmError(
            f"dynamic_axes must map axes to names, as in {{0: 'batch'}}. {axes!r} does not fit an input of shape "
            f"{list(tensor.shape)}."
        )


def _axis_names(program: torch.onnx.ONNXProgram, axes: list[Axes]) -> dict[Any, str]:
    """The user's name for each of the tracer's symbols. An axis that can have only one size is refused."""
    ranges = program.exported_program.range_constraints if program.exported_program else {}
    fixed = {str(symbol) for symbol, sizes in ranges.items() if sizes.lower == sizes.upper}
    names = {}
    for value, own in zip(program.model.graph.inputs, axes, strict=True):
        assert value.shape is not None
        for axis, name in own.items():
            symbol = str(value.shape[axis])
            if value.shape.is_static(axis) or symbol in fixed:
                raise QadmmError(
                    f"The model's code fixes axis {axis} ({name}) of {value.name} at the example's size. "
                    "Name the axes that can vary in dynamic_axes, or pass {} for none."
                )
            names[symbol] = name
    return names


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


@contextmanager
def _with_rnn_loops() -> Iterator[None]:
    """torch keeps an RNN's length symbolic in the first of its two passes only, and then bakes in the example's."""
    with ExitStack() as stack:
        with suppress(ImportError, AttributeError):
            patches = importlib.import_module("torch.export._patches")
            stack.enter_context(patches.register_lstm_while_loop_decomposition())
            stack.enter_context(patches.register_gru_while_loop_decomposition())
        yield


def _batch_axis(model: nn.Module) -> int:
    """0, except for torch's own sequence models, which take the sequence first unless they were told otherwise."""
    is_built_in = type(model).__module__ in (
        nn.LSTM.__module__,
        nn.Transformer.__module__,
        nn.MultiheadAttention.__module__,
    )
    return int(is_built_in and not all(getattr(module, "batch_first", True) for module in model.modules()))


def _unwrapped(model: nn.Module) -> nn.Module:
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else _unwrapped(inner)


def _argument_names(model: nn.Module, count: int) -> list[str]:
    parameters = inspect.signature(model.forward).parameters.values()
    names = [item.name for item in parameters if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD)]
    return names[:count] + [f"input_{index}" for index in range(len(names), count)]


def _named_leaves(values: Mapping[Any, Any]) -> dict[str, Tensor]:
    """The tensors in each value, under its key, numbered where it has several."""
    named: dict[str, Tensor] = {}
    for key, value in values.items():
        tensors = [leaf for leaf in pytree.tree_leaves(value) if isinstance(leaf, Tensor)]
        named |= {f"{key}_{index}" if len(tensors) > 1 else str(key): leaf for index, leaf in enumerate(tensors)}
    return named


def _cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().partition("\n")[0] or type(error).__name__
