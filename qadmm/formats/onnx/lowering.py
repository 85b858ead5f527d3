"""Replaces the placeholders of a traced graph by low-bit initializers and by the rounding of activations."""

import dataclasses
from collections.abc import Iterator, Mapping
from itertools import accumulate

import onnxscript.version_converter
from onnxscript import ir
from torch import Tensor

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import constant, replace
from qadmm.formats.onnx.initializers import StoredWeight, code_bits, kernel_block
from qadmm.formats.onnx.integer import IntegerLayer
from qadmm.formats.onnx.moving import move_onto_codes, separate_from_float
from qadmm.formats.onnx.rounding import write_rounding
from qadmm.formats.onnx.tracing import Traced
from qadmm.weights import QuantizedWeight, Scheme

_TWO_BIT_OPSET, _TWO_BIT_IR_VERSION = 25, 13


def lower(traced: Traced, weights: Mapping[str, QuantizedWeight], exact: bool) -> dict[str, str]:
    """Rewrite the graph in place. For each weight that a layer multiplies with in float, return the reason."""
    model, graph = traced.model, traced.model.graph
    if any(code_bits(weights[name]) == 2 for name in traced.weights):
        onnxscript.version_converter.convert_version(model, _TWO_BIT_OPSET)
        model.ir_version = max(model.ir_version, _TWO_BIT_IR_VERSION)
    build, integer_layers, reasons = Builder(graph), set[ir.Node](), dict[str, str]()
    for mark in traced.marks:
        write_rounding(build, mark.value, mark.limits, mark.axes, exact)
    if traced.marks:
        move_onto_codes(build, graph)
    for name, placeholder in traced.weights.items():
        weight, stored = weights[name], None
        if not exact:
            stored, reason = _lower_integer(build, name, weight, placeholder, integer_layers)
            stored = stored or _lower_products(build, name, weight, placeholder)
            if reason and _layers(weight, placeholder):
                reasons[name] = reason
        if _is_used(placeholder):
            _lower_other_uses(build, stored or StoredWeight(build, name, weight, None), weight, placeholder, graph)
    if traced.marks:
        ir.passes.common.RemoveUnusedNodesPass()(model)
        move_onto_codes(build, graph)  # past the Reshape after a linear layer with several axes of inputs
        separate_from_float(build, graph, integer_layers)
    ir.passes.common.RemoveUnusedNodesPass()(model)
    for placeholder in (*traced.weights.values(), *(mark.value for mark in traced.marks)):
        graph.inputs.remove(placeholder)
    return reasons


def _layers(weight: QuantizedWeight, placeholder: ir.Value) -> list[ir.Node]:
    """The convolutions and matrix products that take all of the weight."""
    layout, everything = weight.layout, range(weight.layout.channels)
    if len(layout.shape) == 2:
        return [node for node, part in _products(placeholder, layout.axis, everything) if part == everything]
    return [node for node, position in placeholder.uses() if position == 1 and node.op_type.startswith("Conv")]


def _lower_integer(
    build: Builder, name: str, weight: QuantizedWeight, placeholder: ir.Value, written: set[ir.Node]
) -> tuple[StoredWeight | None, str | None]:
    """Put the weight's layers on integer kernels. Return its initializers if one is, and the reason if one is not."""
    stored = reason = None
    for node in _layers(weight, placeholder):
        if isinstance(layer := IntegerLayer.at(node, weight), str):
            reason = layer
        else:
            stored = stored or StoredWeight(build, name, weight, None)
            written.add(layer.write(build, stored))
    return stored, reason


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
        replace(build, node, build.op("Add", result, *bias) if any(item is not None for item in bias) else result)
    return stored.get(everything)


def _lower_other_uses(
    build: Builder, stored: StoredWeight, weight: QuantizedWeight, placeholder: ir.Value, graph: ir.Graph
) -> None:
    """A lookup dequantizes only its rows. Everything else gets the whole weight."""
    if len(weight.layout.shape) == 2 and weight.layout.axis == 0:
        for node, position in list(placeholder.uses()):
            if node.op_type == "Gather" and position == 0 and node.attributes.get_int("axis", 0) == 0:
                replace(build, node, stored.channels(node.inputs[1]))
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
        match [None if found is None else found.tolist() for found in map(constant, node.inputs[1:])]:
            case [[start], [stop], [along], *steps] if along % 2 == axis and steps in ([], [[1]]):
                return [(node.outputs[0], slice(start, stop))]
    return []


def _some_channels(weight: QuantizedWeight, channels: range) -> QuantizedWeight:
    layout = weight.layout

    def rows(values: Tensor) -> Tensor:
        return values.expand(layout.channels, -1)[channels.start : channels.stop]

    codes = weight.codes.narrow(layout.axis, channels.start, len(channels))
    cut = dataclasses.replace(layout, shape=tuple(codes.shape), group_size=weight.grid.group_size or layout.group)
    return QuantizedWeight.from_codes(codes, weight.placement.map(rows), Scheme(weight.grid, cut))


def _is_used(value: ir.Value) -> bool:
    """Whether anything still needs the value, apart from the transposes and cuts that replaced products left behind."""
    return value.is_graph_output() or any(
        node.op_type not in ("Transpose", "Split", "Slice") or any(map(_is_used, node.outputs))
        for node, _ in value.uses()
    )
