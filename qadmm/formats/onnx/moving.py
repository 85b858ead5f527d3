"""Moves each QuantizeLinear up and each DequantizeLinear down, until it touches an operator that computes.

Engines fuse an operator into an integer kernel only if those two stand right beside it. The operators that they pass
on the way only rearrange, pick or clamp values, so they give the same result on the codes.
"""

import math

from onnxscript import ir

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import constant, nodes, operand, replace, sole_user
from qadmm.formats.onnx.pairs import FLOAT, UINT8, Pair

_REARRANGING = {"Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Slice", "Split", "DepthToSpace"}


def move_onto_codes(build: Builder, graph: ir.Graph) -> None:
    for node in nodes(graph, "Cast"):  # the older exporter keeps those that do nothing
        values = node.inputs[0]
        if values and values.dtype == node.attributes.get_int("to") == FLOAT and not node.outputs[0].is_graph_output():
            _bypass(node, values)
    for node in nodes(graph, "ReduceMean"):
        _mean_to_pooling(build, node)
    for node in nodes(graph, "DequantizeLinear"):
        if pair := Pair.of(node, "DequantizeLinear"):
            _move_down(build, node, pair)
    for node in nodes(graph, "QuantizeLinear"):
        if pair := Pair.of(node, "QuantizeLinear"):
            _move_up(build, node, pair)
    graph.sort()


def separate_from_float(build: Builder, graph: ir.Graph, integer_layers: set[ir.Node]) -> None:
    """Hide each DequantizeLinear from the users that onnxruntime would change on account of it.

    It rounds the float weights of a layer that stands between DequantizeLinear and QuantizeLinear, and it merges two
    roundings in a row into a third. Its integer pooling, if it counts the padding, also counts what `ceil_mode` adds
    beyond that. Each would part the engine from the simulation.
    """
    miscounted = []
    for node in nodes(graph, "AveragePool"):
        if node.attributes.get_int("ceil_mode", 0) and node.attributes.get_int("count_include_pad", 0):
            if any(node.attributes.get_ints("pads", ())):
                miscounted.append(node)
            else:
                del node.attributes["count_include_pad"]
    for node in nodes(graph, "Conv", "ConvTranspose", "Gemm", "MatMul", "QuantizeLinear") + miscounted:
        source = node.inputs[0] and node.inputs[0].producer()
        if source and node not in integer_layers and (pair := Pair.of(source, "DequantizeLinear")):
            node.replace_input_with(0, pair.dequantize_plainly(build, source.inputs[0]))
            build.insert_before(node)


def _mean_to_pooling(build: Builder, node: ir.Node) -> None:
    """A mean over all positions has an integer kernel only under the name of pooling."""
    values, axes = node.inputs[0], constant(operand(node, 1))
    if values is None or values.shape is None or axes is None or not Pair.of(values.producer(), "DequantizeLinear"):
        return
    rank = len(values.shape)
    if rank > 2 and sorted(axes % rank) == list(range(2, rank)):
        pooled = build.op("GlobalAveragePool", values)
        replace(build, node, pooled if node.attributes.get_int("keepdims", 1) else build.op("Flatten", pooled))


def _move_down(build: Builder, dequantize: ir.Node, pair: Pair) -> None:
    codes = dequantize.inputs[0]
    for node, position in list(dequantize.outputs[0].uses()):
        if node.op_type == "Shape":
            node.replace_input_with(0, codes)
        elif position == 0 and _can_take_codes(node, pair) and not any(out.is_graph_output() for out in node.outputs):
            for output in _give_codes(build, node, codes, pair):
                _move_down(build, _dequantize_for_users(build, node, output, pair), pair)
    if not dequantize.outputs[0].uses() and not dequantize.outputs[0].is_graph_output():
        _remove(dequantize)


def _dequantize_for_users(build: Builder, node: ir.Node, codes: ir.Value, pair: Pair) -> ir.Node:
    users, values = list(codes.uses()), pair.dequantize(build, codes)
    build.insert_before(node)
    for user, position in users:
        user.replace_input_with(position, values)
    dequantize = values.producer()
    assert dequantize is not None
    return dequantize


def _move_up(build: Builder, quantize: ir.Node, pair: Pair) -> None:
    values, codes = quantize.inputs[0], quantize.outputs[0]
    assert values is not None
    node = values.producer()
    if node is not None and Pair.of(node, "DequantizeLinear") == pair:
        _bypass(quantize, node.inputs[0])
    elif node is not None and len(node.outputs) == 1 and sole_user(values) and _can_take_codes(node, None):
        earlier = pair.quantize(build, node.inputs[0])
        build.insert_before(node)
        _bypass(quantize, values)
        _give_codes(build, node, earlier, pair)
        _drop_if_idle(node)
        _move_up(build, earlier.producer() or quantize, pair)
    elif sole_user(values):
        for user, _ in list(values.uses()):
            if user.op_type == "Shape":
                user.replace_input_with(0, codes)


def _can_take_codes(node: ir.Node, rounded_to: Pair | None) -> bool:
    """Whether the node commutes with rounding. If its input is `rounded_to` a pair, its results must stay on it."""
    if node.op_type == "MaxPool":
        return len(node.outputs) == 1
    if node.op_type == "Resize":
        cropping = node.attributes.get_string("coordinate_transformation_mode") == "tf_crop_and_resize"
        return node.attributes.get_string("mode", "nearest") == "nearest" and not cropping
    if node.op_type == "Pad":
        filling = constant(operand(node, 2))
        return operand(node, 2) is None or (filling is not None and not filling.any())
    if (bounds := _bounds(node)) is not None:
        return rounded_to is None or all(_is_kept(rounded_to, bound, side) for side, bound in enumerate(bounds))
    return node.op_type in _REARRANGING


def _is_kept(pair: Pair, bound: float, side: int) -> bool:
    """Whether clamping from below (side 0) or above (side 1) leaves every value on the pair's grid."""
    lowest, highest = -pair.zero * pair.scale, (255 - pair.zero) * pair.scale
    return bound == 0 or (bound >= highest if side else bound <= lowest)


def _bounds(node: ir.Node) -> tuple[float, float] | None:
    """What a Relu or a Clip clamps to, if that is constant."""
    if node.op_type != "Clip":
        return (0.0, math.inf) if node.op_type == "Relu" else None
    low, high = (
        default if operand(node, position) is None else constant(operand(node, position))
        for position, default in ((1, -math.inf), (2, math.inf))
    )
    return None if low is None or high is None else (float(low), float(high))


def _give_codes(build: Builder, node: ir.Node, codes: ir.Value | None, pair: Pair) -> list[ir.Value]:
    """Make the node work on codes in place of values, and return its outputs."""
    node.replace_input_with(0, codes)
    numbers = {2: 0.0} if node.op_type == "Pad" else dict(enumerate(_bounds(node) or (), 1))
    if numbers:
        node.op_type = "Clip" if node.op_type == "Relu" else node.op_type
        node.resize_inputs(max(3, len(node.inputs)))
    for position, number in numbers.items():
        node.replace_input_with(position, build.constant(pair.code(number), UINT8))
    for output in node.outputs:
        output.type = ir.TensorType(UINT8)
    return list(node.outputs)


def _drop_if_idle(node: ir.Node) -> None:
    """QuantizeLinear clamps by itself, and so takes the place of a ReLU whose range starts at 0."""
    if _bounds(node) == (0, 255):
        _bypass(node, node.inputs[0])


def _bypass(node: ir.Node, result: ir.Value | None) -> None:
    assert result is not None
    node.outputs[0].replace_all_uses_with(result)
    _remove(node)


def _remove(node: ir.Node) -> None:
    assert node.graph is not None
    node.graph.remove(node, safe=True)
