"""Replaces the placeholders of a traced graph by low-bit initializers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import onnxscript.version_converter
from onnxscript import ir
from torch import Tensor

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.initializers import StoredWeight, code_bits, kernel_block
from qadmm.weights import QuantizedWeight, Scheme

_TWO_BIT_OPSET, _TWO_BIT_IR_VERSION = 25, 13


def lower(model: ir.Model, weights: Mapping[str, tuple[QuantizedWeight, ir.Value]], exact: bool) -> None:
    """Rewrite `model` in place. `weights` pairs each weight with the graph input that stands for it."""
    if any(code_bits(weight) == 2 for weight, _ in weights.values()):
        onnxscript.version_converter.convert_version(model, _TWO_BIT_OPSET)
        model.ir_version = max(model.ir_version, _TWO_BIT_IR_VERSION)
    build = Builder(model.graph)
    for name, (weight, placeholder) in weights.items():
        whole = None if exact else _lower_products(build, name, weight, placeholder)
        if _is_used(placeholder):
            stored = whole or StoredWeight(build, name, weight, None)
            _lower_other_uses(build, stored, weight, placeholder, model.graph)
    ir.passes.common.RemoveUnusedNodesPass()(model)
    for _, placeholder in weights.values():
        model.graph.inputs.remove(placeholder)


def _lower_products(build: Builder, name: str, weight: QuantizedWeight, placeholder: ir.Value) -> StoredWeight | None:
    """Put the weight's matrix products on kernels. Return its initializers, if some product takes all of it."""
    block, everything = kernel_block(weight), range(weight.layout.channels)
    if block is None or len(weight.layout.shape) != 2 or weight.layout.blocks > 1:
        return None
    products = list(_products(placeholder, weight.layout.axis, everything))
    if sum(len(part) for _, part in products) > len({channel for _, part in products for channel in part}):
        return None  # onnxruntime fuses no codes that two products share, and a copy for each would swell the file
    stored: dict[range, StoredWeight] = {}
    for node, channels in products:
        label = name if channels == everything else f"{name}[{channels.start}:{channels.stop}]"
        stored[channels] = StoredWeight(build, label, _some_channels(weight, channels), block)
        inputs, _, *bias = node.inputs
        assert inputs is not None
        result = stored[channels].multiply(inputs)
        _replace(build, node, build.op("Add", result, *bias) if any(item is not None for item in bias) else result)
    return stored.get(everything)


def _lower_other_uses(
    build: Builder, stored: StoredWeight, weight: QuantizedWeight, placeholder: ir.Value, graph: ir.Graph
) -> None:
    """A lookup dequantizes only its rows. Everything else gets the whole weight."""
    if len(weight.layout.shape) == 2 and weight.layout.axis == 0:
        for node, position in list(placeholder.uses()):
            if node.op_type == "Gather" and position == 0 and node.attributes.get_int("axis", 0) == 0:
                _replace(build, node, stored.channels(node.inputs[1]))
    placeholder.replace_all_uses_with(stored.values())
    build.insert_before(graph[0])


def _products(value: ir.Value, axis: int, channels: range) -> Iterator[tuple[ir.Node, range]]:
    """Find the products inputs @ matrixᵀ that `value` leads to. It holds these `channels` of a weight along `axis`."""
    for node, position in value.uses():
        attributes = node.attributes
        if node.op_type in ("MatMul", "Gemm") and position == 1:
            plain = attributes.get_float("alpha", 1.0) == attributes.get_float("beta", 1.0) == 1
            if plain and not attributes.get_int("transA", 0) and attributes.get_int("transB", 0) != axis:
                yield node, channels
        elif node.op_type == "Transpose" and tuple(attributes.get_ints("perm", (1, 0))) == (1, 0):
            yield from _products(node.outputs[0], 1 - axis, channels)
        elif position == 0:
            for output, part in _cuts(node, axis):
                yield from _products(output, axis, channels[part])


def _cuts(node: ir.Node, axis: int) -> list[tuple[ir.Value, slice]]:
    """The outputs of a node that cuts a matrix along `axis`, as cross-attention does, and what each holds."""
    if node.op_type == "Split" and node.attributes.get_int("axis", 0) % 2 == axis:
        sizes = [None if output.shape is None else output.shape[axis] for output in node.outputs]
        if all(isinstance(size, int) for size in sizes):
            ends = list(accumulate(size for size in sizes if isinstance(size, int)))
            return list(zip(node.outputs, map(slice, [0, *ends], ends), strict=False))
    if node.op_type == "Slice":
        match [_constant(value) for value in node.inputs[1:]]:
            case [[start], [stop], [along], *steps] if along % 2 == axis and steps in ([], [[1]]):
                return [(node.outputs[0], slice(start, stop))]
    return []


def _constant(value: ir.Value | None) -> Any:
    tensor = None if value is None else ir.convenience.get_const_tensor(value)
    return None if tensor is None else tensor.numpy().tolist()


def _some_channels(weight: QuantizedWeight, channels: range) -> QuantizedWeight:
    layout = weight.layout

    def rows(values: Tensor) -> Tensor:
        return values.expand(layout.channels, -1)[channels.start : channels.stop]

    codes = weight.codes.narrow(layout.axis, channels.start, len(channels))
    scheme = Scheme(
        weight.grid, replace(layout, shape=tuple(codes.shape), group_size=weight.grid.group_size or layout.group)
    )
    return QuantizedWeight.from_codes(codes, weight.placement.map(rows), scheme)


def _is_used(value: ir.Value) -> bool:
    """Whether anything still needs the value, apart from the transposes and cuts that replaced products left behind."""
    return value.is_graph_output() or any(
        node.op_type not in ("Transpose", "Split", "Slice") or any(map(_is_used, node.outputs))
        for node, _ in value.uses()
    )


def _replace(build: Builder, node: ir.Node, result: ir.Value) -> None:
    """Let the nodes built so far take the place of `node`."""
    (old,), graph = node.outputs, node.graph
    assert graph is not None
    build.insert_before(node)
    old.replace_all_uses_with(result, replace_graph_outputs=True)
    graph.remove(node, safe=True)
    result.name, result.type, result.shape = old.name, old.type, old.shape
