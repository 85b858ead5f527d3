"""Convolutions and linear layers with rounded inputs, in the form that engines fuse into integer kernels.

That form is a DequantizeLinear on the input, on 8-bit weights and on an int32 bias, and for a convolution a
QuantizeLinear right after it.
"""

from dataclasses import dataclass

import numpy as np
from onnxscript import ir

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import constant, operand, replace, sole_user
from qadmm.formats.onnx.folding import SAFE_WEIGHT, Folded, Levels, fold
from qadmm.formats.onnx.initializers import StoredWeight
from qadmm.formats.onnx.pairs import FLOAT, INT8, UINT8, Pair
from qadmm.weights import QuantizedWeight

INT32 = ir.DataType.INT32


@dataclass(frozen=True)
class IntegerLayer:
    """A Conv, Gemm or MatMul, and the `nodes` from it on that only scale and shift each of its channels."""

    nodes: list[ir.Node]
    shape: tuple[int, ...]
    """Of the weight, as Conv takes it, or [channels, inputs]."""
    codes: ir.Value
    pair: Pair
    levels: Levels
    gains: np.ndarray
    shifts: np.ndarray

    @classmethod
    def at(cls, node: ir.Node, weight: QuantizedWeight) -> "IntegerLayer | str":
        """The layer that starts at a node which multiplies with all of `weight`, or why it must compute in float."""
        if node.op_type == "ConvTranspose":
            return "onnxruntime has no such kernel for transposed convolutions"
        source = node.inputs[0] and node.inputs[0].producer()
        if not source or not (pair := Pair.of(source, "DequantizeLinear")) or (codes := source.inputs[0]) is None:
            return "the inputs are not rounded to a fixed range of 8 bits"
        layout, is_conv = weight.layout, node.op_type == "Conv"
        if layout.blocks > 1 or (is_conv and layout.axis):
            return "the weights' scales run along the inputs"
        if isinstance(levels := Levels.of(weight), str):
            return levels
        rank = len(layout.shape) if is_conv else _rank(node)
        shifts = np.zeros(1) if operand(node, 2) is None else constant(node.inputs[2])
        if shifts is None or (shifts := _by_channel(shifts, layout.channels, 0)) is None:
            return "the bias is not a constant for each channel"
        nodes, gains = [node], np.ones(layout.channels)
        while step := _next_step(
            nodes[-1].outputs[0], layout.channels, rank - 2 if is_conv else 0, is_conv or rank == 2
        ):
            nodes, gains, shifts = [*nodes, step[0]], gains * step[1], shifts * step[1] + step[2]
        if not (np.isfinite(gains).all() and np.isfinite(shifts).all()):
            return "the normalization is not finite"
        if is_conv and not Pair.of(sole_user(nodes[-1].outputs[0]), "QuantizeLinear"):
            return "the outputs are not rounded (ranges for them come from calibrate, or finalize with batches)"
        shape = layout.shape if is_conv else (layout.channels, layout.inputs)
        return cls(nodes, shape, codes, pair, levels, gains, shifts)

    def write(self, build: Builder, stored: StoredWeight) -> ir.Node:
        """Replace the nodes, and return the new Conv or Gemm."""
        first, folded = self.nodes[0], fold(self.levels, self.gains, self.shifts, self.pair.scale)
        operands = self._operands(build, stored, folded)
        if first.op_type == "Conv":
            codes, attributes = _without_padding(first, self.codes, self.pair)
            product = result = build.op("Conv", self.pair.dequantize(build, codes), *operands, **attributes)
        elif _rank(first) == 2:
            product = result = build.op("Gemm", self.pair.dequantize(build, self.codes), *operands, transB=1)
        else:
            rows = build.op("Flatten", self.codes, axis=-1)
            product = build.op("Gemm", self.pair.dequantize(build, rows), *operands, transB=1)
            sizes = build.op("Concat", build.op("Shape", self.codes, end=-1), build.constant([self.shape[0]]), axis=0)
            result = build.op("Reshape", product, sizes, allowzero=1)
        replace(build, self.nodes[-1], result)
        for node in reversed(self.nodes[:-1]):
            assert node.graph is not None
            node.outputs[0].replace_all_uses_with(result)  # only its shape is still asked for
            node.graph.remove(node, safe=True)
        return product.producer() or first

    def _operands(self, build: Builder, stored: StoredWeight, folded: Folded) -> list[ir.Value]:
        """Weights that could saturate are written as uint8, for which engines multiply in 16 bits."""
        groups, channels = self.nodes[0].attributes.get_int("group", 1), self.shape[0]
        is_depthwise = groups == channels > 1 and self.shape[1] == 1  # its kernels never add in 16 bits
        dtype, zero = (INT8, 0) if folded.largest <= SAFE_WEIGHT or is_depthwise else (UINT8, 128)
        integers = _multiplied(build, stored.levels(None), folded.multipliers, self.levels.unit)
        if zero:
            integers = build.op("Add", integers, build.constant(float(zero), FLOAT))
        integers = build.op("Cast", integers, to=dtype)
        if len(self.shape) > 2:
            integers = build.op("Reshape", integers, build.constant(list(self.shape)))
        scales = build.array(folded.scales, FLOAT)
        weight = build.op("DequantizeLinear", integers, scales, build.constant([zero] * channels, dtype), axis=0)
        if not folded.biases.any():
            return [weight]
        bias_scales = build.op("Mul", scales, build.constant(self.pair.scale, FLOAT))
        return [weight, build.op("DequantizeLinear", build.array(folded.biases, INT32), bias_scales, axis=0)]


def _multiplied(build: Builder, levels: ir.Value, multipliers: np.ndarray, unit: int) -> ir.Value:
    if (multipliers == 1).all():
        return levels
    column = multipliers[:1, None] if (multipliers == multipliers[0]).all() else multipliers[:, None]
    if (multipliers % unit).any():
        return build.op("Round", build.op("Mul", levels, build.array(column, FLOAT)))
    return build.op("Mul", levels, build.op("Cast", build.array(column, INT8), to=FLOAT))


def _rank(product: ir.Node) -> int:
    """Of the result of a Gemm or MatMul, or 0 if it is not known."""
    return 2 if product.op_type == "Gemm" else len(product.outputs[0].shape or ())


def _next_step(
    value: ir.Value, channels: int, trailing: int, on_second_axis: bool
) -> tuple[ir.Node, np.ndarray, np.ndarray] | None:
    """The value's only user with its gains and shifts, if it computes gain * value + shift for each channel.

    The channels' axis has `trailing` axes after it. BatchNorm takes the second axis for the channels.
    """
    if (node := sole_user(value)) is None:
        return None
    others = [found for other in node.inputs if other is not value and (found := constant(other)) is not None]
    if len(others) != len(node.inputs) - 1:
        return None
    if node.op_type == "BatchNormalization" and on_second_axis and not node.attributes.get_int("training_mode", 0):
        gamma, beta, mean, variance = (other.astype(np.float64) for other in others)
        gains = gamma / np.sqrt(variance + node.attributes.get_float("epsilon", 1e-5))
        return node, gains, beta - gains * mean
    if node.op_type not in ("Add", "Mul") or (numbers := _by_channel(others[0], channels, trailing)) is None:
        return None
    if others[0].ndim > (2 + trailing if on_second_axis else 1):  # it might add axes
        return None
    return (node, np.ones(channels), numbers) if node.op_type == "Add" else (node, numbers, np.zeros(channels))


def _by_channel(array: np.ndarray, channels: int, trailing: int) -> np.ndarray | None:
    """A number for each channel, if the array varies along no other axis."""
    along_channels = array.ndim > trailing and array.shape[-1 - trailing] == array.size == channels
    return np.broadcast_to(array.ravel().astype(np.float64), channels) if along_channels or array.size == 1 else None


def _without_padding(conv: ir.Node, codes: ir.Value, pair: Pair) -> tuple[ir.Value | None, dict[str, object]]:
    """The input and the attributes of a convolution that does the work of a Pad before it, if there is one."""
    attributes: dict[str, object] = dict(conv.attributes)
    pad = codes.producer()
    if pad is None or pad.op_type != "Pad" or pad.attributes.get_string("mode", "constant") != "constant":
        return codes, attributes
    widths, is_explicit = constant(pad.inputs[1]), conv.attributes.get_string("auto_pad", "NOTSET") == "NOTSET"
    if widths is None or operand(pad, 3) is not None or not is_explicit or constant(operand(pad, 2)) != pair.zero:
        return codes, attributes
    widths = widths.reshape(2, -1)
    if widths[:, :2].any() or (widths < 0).any():
        return codes, attributes
    own = np.array(conv.attributes.get_ints("pads") or 0)
    return pad.inputs[0], attributes | {"pads": (widths[:, 2:].ravel() + own).tolist()}
