"""Finds the nodes that use a quantized weight."""

import dataclasses
from collections.abc import Iterator
from itertools import accumulate

from onnxscript import ir
from torch import Tensor

from qadmm.formats.onnx.editing import constant
from qadmm.weights import QuantizedWeight, Scheme


def layers(weight: QuantizedWeight, placeholder: ir.Value) -> list[ir.Node]:
    """The convolutions and matmuls that take all of the weight."""
    layout, everything = weight.layout, range(weight.layout.channels)
    if len(layout.shape) == 2:
        return [node for node, part in matmuls(placeholder, layout.axis, everything) if part == everything]
    return [node for node, position in placeholder.uses() if position == 1 and node.op_type.startswith("Conv")]


def lookups(weight: QuantizedWeight, placeholder: ir.Value) -> list[ir.Node]:
    """The nodes that pick rows of the weight, as an embedding does."""
    if len(weight.layout.shape) != 2 or weight.layout.axis:
        return []
    gathers = [node for node, position in placeholder.uses() if node.op_type == "Gather" and position == 0]
    return [node for node in gathers if node.attributes.get_int("axis", 0) == 0]


def matmuls(value: ir.Value, axis: int, channels: range) -> Iterator[tuple[ir.Node, range]]:
    """Find each inputs @ matrixᵀ that `value` leads to. It holds these `channels` of a weight along `axis`."""
    for node, position in value.uses():
        attributes = node.attributes
        if node.op_type in ("MatMul", "Gemm") and position == 1:
            plain = attributes.get_float("alpha", 1.0) == attributes.get_float("beta", 1.0) == 1
            if plain and not attributes.get_int("transA", 0) and attributes.get_int("transB", 0) != axis:
                yield node, channels
        elif node.op_type == "Transpose" and tuple(attributes.get_ints("perm", (1, 0))) == (1, 0):
            yield from matmuls(node.outputs[0], 1 - axis, channels)
        elif position == 0:
            for output, part in _cuts(node, axis):
                yield from matmuls(output, axis, channels[part])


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


def some_channels(weight: QuantizedWeight, channels: range) -> QuantizedWeight:
    layout = weight.layout

    def rows(values: Tensor) -> Tensor:
        return values.expand(layout.channels, -1)[channels.start : channels.stop]

    codes = weight.codes.narrow(layout.axis, channels.start, len(channels))
    cut = dataclasses.replace(layout, shape=tuple(codes.shape), group_size=weight.grid.group_size or layout.group)
    return QuantizedWeight.from_codes(codes, weight.placement.map(rows), Scheme(weight.grid, cut))


def is_used(value: ir.Value) -> bool:
    """Whether anything still needs the value, apart from the transposes and cuts that replaced matmuls left behind."""
    return value.is_graph_output() or any(
        node.op_type not in ("Transpose", "Split", "Slice") or any(map(is_used, node.outputs))
        for node, _ in value.uses()
    )
