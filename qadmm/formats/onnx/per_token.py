"""Linear layers on MatMulInteger, with one range for each token of their inputs.

One range for a whole tensor, as DynamicQuantizeLinear takes it, is set by a few outlying tokens, and makes a text's
result depend on the rest of its batch. But onnxruntime's kernel takes only one zero point. So it multiplies the bare
codes q of x = s (q - z), and a Gemm with two columns then adds the zero points' share and the bias:

    x W + b = s (q W) + [s z, 1] [-ΣW; b]
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from onnxscript import ir

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import constant, operand, replace, sole_user
from qadmm.formats.onnx.folding import SAFE_WEIGHT, Levels
from qadmm.formats.onnx.initializers import StoredWeight
from qadmm.formats.onnx.pairs import FLOAT, UINT8
from qadmm.formats.onnx.rounding import SMALLEST_DYNAMIC_SCALE

ALL_LEVELS, SAFE_LEVELS = 256, 128
"""Inputs on `SAFE_LEVELS` cannot saturate with any int8 weights."""


@dataclass(frozen=True)
class _Tokens:
    """Rounded inputs with a row for each token: the uint8 codes q, the scales s, and [s z, 1]."""

    codes: ir.Value
    scales: ir.Value
    offsets: ir.Value


class PerTokenMatmuls:
    """Writes the layers of one graph. Those that read the same tensor, as attention's do, share its rounding."""

    def __init__(self, build: Builder) -> None:
        self._build = build
        self._rounded: dict[tuple[ir.Value, int, ir.Graph | None], _Tokens] = {}
        self._shapes: dict[tuple[ir.Value, int, int, ir.Graph | None], ir.Value] = {}

    def __bool__(self) -> bool:
        return bool(self._rounded)

    def write(self, node: ir.Node, inputs: ir.Value, levels: int, stored: StoredWeight, weight: Levels) -> None:
        """Replace a MatMul or Gemm, and the addition of its bias. `inputs` are rounded to so many `levels`."""
        build, (channels, width) = self._build, weight.matrix.shape
        key = inputs, levels, node.graph
        if key not in self._rounded:
            self._rounded[key] = _round(build, inputs, width, levels)
        tokens, (integers, scales) = self._rounded[key], stored.integers(weight.unit)
        last, bias = _bias(node, channels)
        sums = build.op("Cast", build.op("MatMulInteger", tokens.codes, integers), to=FLOAT)
        result = build.op("Mul", sums, build.op("Mul", tokens.scales, scales))
        result = rows = build.op("Gemm", tokens.offsets, _corrections(build, integers, scales, width, bias), result)
        if is_reshaped := node.op_type == "MatMul":
            result = build.op("Reshape", result, self._shape(inputs, channels, node.graph), allowzero=1)
        elif bias is None and operand(node, 2) is not None:
            result = build.op("Add", result, node.inputs[2])
        replace(build, last, result)
        for user, position in list(result.uses()):  # attention cuts the result into heads
            if is_reshaped and (user.op_type, position, user.attributes.get_int("allowzero")) == ("Reshape", 0, 1):
                user.replace_input_with(0, rows)
        if last is not node:
            assert node.graph is not None
            node.outputs[0].replace_all_uses_with(result)  # only its shape is still asked for
            node.graph.remove(node, safe=True)

    def _shape(self, inputs: ir.Value, channels: int, graph: ir.Graph | None) -> ir.Value:
        """Of the result. Where an input of the graph has its leading axes, as tokens do, all layers share it."""
        source, end = _same_leading_axes(inputs, graph.inputs if graph else ()) or (inputs, -1)
        build, key = self._build, (source, end, channels, graph)
        if key not in self._shapes:
            leading = build.op("Shape", source, end=end)
            self._shapes[key] = build.op("Concat", leading, build.constant([channels]), axis=0)
        return self._shapes[key]


def safe_levels(weight: Levels) -> int:
    """The most levels that the inputs may have, if the kernel is not to saturate on any processor."""
    return ALL_LEVELS if weight.unit * np.abs(weight.matrix).max() <= SAFE_WEIGHT else SAFE_LEVELS


def _same_leading_axes(value: ir.Value, others: Iterable[ir.Value]) -> tuple[ir.Value, int] | None:
    """One of the others that begins with all but the last of the value's axes, and their number."""
    if value.shape is None or value.shape.is_static() or value.shape.has_unknown_dim():
        return None
    sizes = list(value.shape)[:-1]
    return next(((one, len(sizes)) for one in others if list(one.shape or ())[: len(sizes)] == sizes), None)


def _round(build: Builder, inputs: ir.Value, width: int, levels: int) -> _Tokens:
    op, along = build.op, build.constant([1])
    rows, last = op("Flatten", inputs, axis=-1), build.constant(levels - 1.0, FLOAT)
    below = op("Relu", op("Neg", op("ReduceMin", rows, along)))
    above = op("Clip", op("ReduceMax", rows, along), build.constant(SMALLEST_DYNAMIC_SCALE * (levels - 1), FLOAT))
    scales = op("Div", op("Add", above, below), last)
    zeros = op("QuantizeLinear", below, scales, axis=1, block_size=1)
    codes = op("QuantizeLinear", rows, scales, zeros, axis=1, block_size=width)
    if levels < ALL_LEVELS:  # where both ends of the range are ties, the upper one rounds past the last level
        codes = op("Clip", codes, None, build.constant(levels - 1, UINT8))
    shifts = op("Mul", op("Cast", zeros, to=FLOAT), scales)
    return _Tokens(codes, scales, op("Pad", shifts, build.constant([0, 0, 0, 1]), build.constant(1.0, FLOAT)))


def _corrections(build: Builder, integers: ir.Value, scales: ir.Value, width: int, bias: np.ndarray | None) -> ir.Value:
    """[-ΣW; b]. It depends on no input, so the engine computes it as it opens the file."""
    ones = build.op("Expand", build.constant(1, UINT8), build.constant([1, width]))
    sums = build.op("Mul", build.op("Cast", build.op("MatMulInteger", ones, integers), to=FLOAT), scales)
    if bias is None:
        return build.op("Pad", build.op("Neg", sums), build.constant([0, 0, 1, 0]))
    return build.op("Concat", build.op("Neg", sums), build.array(bias[None], FLOAT), axis=0)


def _bias(node: ir.Node, channels: int) -> tuple[ir.Node, np.ndarray | None]:
    """The last node of the layer, and the bias up to there, if that is a constant for each channel."""
    last, bias = node, constant(operand(node, 2))
    if node.op_type == "MatMul" and (user := sole_user(node.outputs[0])) and user.op_type == "Add":
        last, bias = user, constant(user.inputs[user.inputs[0] is node.outputs[0]])
    return (last, bias) if bias is not None and bias.shape == (channels,) else (node, None)
