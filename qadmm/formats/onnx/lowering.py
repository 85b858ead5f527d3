"""Replaces the placeholders of a traced graph by low-bit initializers and by the rounding of activations."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import onnxscript.version_converter
from onnxscript import ir

from qadmm.formats.onnx.attention import keep_residuals_apart
from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import replace
from qadmm.formats.onnx.folding import Levels
from qadmm.formats.onnx.initializers import Form, StoredWeight, code_bits, kernel_block
from qadmm.formats.onnx.integer import IntegerLayer
from qadmm.formats.onnx.moving import move_onto_codes, separate_from_float
from qadmm.formats.onnx.per_token import ALL_LEVELS, PerTokenMatmuls, safe_levels
from qadmm.formats.onnx.rounding import PerToken, write_rounding
from qadmm.formats.onnx.tracing import Traced
from qadmm.formats.onnx.uses import is_used, layers, lookups, matmuls, some_channels
from qadmm.weights import QuantizedWeight

_TWO_BIT_OPSET, _TWO_BIT_IR_VERSION = 25, 13
_LARGE_LAYER = 2**17  # weights. In a smaller one, the nodes that round each token take longer than they save


@dataclass(frozen=True)
class Kernels:
    """Which kernels a graph may ask for. See `export_onnx`."""

    exact: bool = False
    portable: bool = False
    decodes: bool = False
    """Whether the model runs a token at a time. MatMulNBits is then as fast as MatMulInteger, and rounds less."""


@dataclass
class Shortfalls:
    """The weights whose layers do not run as was asked."""

    in_float: dict[str, str] = field(default_factory=dict)
    """Why each is multiplied in float."""
    with_coarse_inputs: set[str] = field(default_factory=set)
    """Their inputs get 7 bits, since 8 could saturate."""


def lower(traced: Traced, weights: Mapping[str, QuantizedWeight], kernels: Kernels, shortfalls: Shortfalls) -> None:
    """Rewrite the graph in place, and add to `shortfalls`."""
    model, graph = traced.model, traced.model.graph
    if not (kernels.exact or kernels.portable) and any(code_bits(weights[name]) == 2 for name in traced.weights):
        _allow_two_bits(traced, weights)
    lowering = _Lowering(graph, kernels, shortfalls)
    for mark in traced.marks:
        lowering.per_token |= write_rounding(lowering.build, mark.value, mark.limits, mark.axes, kernels.exact)
    if traced.marks:
        move_onto_codes(lowering.build, graph)
    for name, placeholder in traced.weights.items():
        lowering.add(name, weights[name], placeholder)
    if traced.marks:
        ir.passes.common.RemoveUnusedNodesPass()(model)
        move_onto_codes(lowering.build, graph)  # past the Reshape after a linear layer with several axes of inputs
        separate_from_float(lowering.build, graph, lowering.static_layers)
    if lowering.dynamic_layers:
        keep_residuals_apart(graph)
        graph.sort()
    ir.passes.common.RemoveUnusedNodesPass()(model)
    for placeholder in (*traced.weights.values(), *(mark.value for mark in traced.marks)):
        graph.inputs.remove(placeholder)


def _allow_two_bits(traced: Traced, weights: Mapping[str, QuantizedWeight]) -> None:
    """Raise the opset to one with INT2, if a weight may reach DequantizeLinear in that type."""
    narrow = [name for name in traced.weights if code_bits(weights[name]) == 2]
    if any(len(weights[name].layout.shape) == 2 for name in narrow):
        onnxscript.version_converter.convert_version(traced.model, _TWO_BIT_OPSET)
        traced.model.ir_version = max(traced.model.ir_version, _TWO_BIT_IR_VERSION)


class _Lowering:
    """Gives each use of a weight the fastest form that it can take."""

    def __init__(self, graph: ir.Graph, kernels: Kernels, shortfalls: Shortfalls) -> None:
        self._graph, self._kernels, self._shortfalls = graph, kernels, shortfalls
        self.build = Builder(graph)
        self.per_token: dict[ir.Value, PerToken] = {}
        self.static_layers: set[ir.Node] = set()
        self.dynamic_layers = PerTokenMatmuls(self.build)

    def add(self, name: str, weight: QuantizedWeight, placeholder: ir.Value) -> None:
        stored = None
        if not self._kernels.exact:
            stored, reason = self._static(name, weight, placeholder)
            stored = stored or self._matmuls(name, weight, placeholder)
            if reason and layers(weight, placeholder):
                self._shortfalls.in_float[name] = reason
        if is_used(placeholder):
            self._other_uses(name, weight, placeholder, stored)

    def _static(
        self, name: str, weight: QuantizedWeight, placeholder: ir.Value
    ) -> tuple[StoredWeight | None, str | None]:
        """Write the layers whose inputs have a fixed range. Return the initializers if one has, and why one has not."""
        stored = reason = None
        for node in layers(weight, placeholder):
            if isinstance(layer := IntegerLayer.at(node, weight), str):
                reason = layer
            else:
                stored = stored or StoredWeight(self.build, name, weight, Form.plain(weight))
                self.static_layers.add(layer.write(self.build, stored))
        return stored, reason

    def _matmuls(self, name: str, weight: QuantizedWeight, placeholder: ir.Value) -> StoredWeight | None:
        """Put the weight's matmuls on kernels. Return its initializers, if some matmul takes all of it."""
        layout, everything = weight.layout, range(weight.layout.channels)
        if len(layout.shape) != 2 or layout.blocks > 1:
            return None
        found = list(matmuls(placeholder, layout.axis, everything))
        # onnxruntime fuses no DequantizeLinear whose codes two matmuls share, and a copy for each would swell the file.
        is_shared = sum(len(part) for _, part in found) > len({channel for _, part in found for channel in part})
        stored: dict[range, StoredWeight | None] = {}
        for channels in dict.fromkeys(part for _, part in found):
            nodes = [node for node, part in found if part == channels]
            label = name if channels == everything else f"{name}[{channels.start}:{channels.stop}]"
            part = some_channels(weight, channels)
            stored[channels] = self._per_token(label, part, nodes)
            if stored[channels] is None and not is_shared:
                stored[channels] = self._blockwise(label, part, nodes[0])
        return stored.get(everything)

    def _per_token(self, name: str, weight: QuantizedWeight, nodes: list[ir.Node]) -> StoredWeight | None:
        """MatMulInteger, where the model rounds each token, or where many tokens meet a large weight."""
        if self._kernels.portable or not all(self._tokens_of(node, weight)[1] for node in nodes):
            return None
        if isinstance(levels := Levels.of(weight), str):
            return None
        stored, most = StoredWeight(self.build, name, weight, Form.plain(weight, True)), safe_levels(levels)
        for node in nodes:
            values, wanted = self._tokens_of(node, weight)
            self.dynamic_layers.write(node, values, min(wanted, most), stored, levels)
            if wanted > most:
                self._shortfalls.with_coarse_inputs.add(name)
        return stored

    def _tokens_of(self, node: ir.Node, weight: QuantizedWeight) -> tuple[ir.Value, int]:
        """A matmul's input before any rounding per token, and the levels that it is to get, or 0 for no such kernel."""
        values = node.inputs[0]
        assert values is not None
        values = _before_flattening(values) if node.op_type == "Gemm" and values not in self.per_token else values
        if (rounding := self.per_token.get(values)) and (source := rounding.reader.inputs[0]):
            return source, rounding.levels
        is_worth_it = len(values.shape or ()) > 2 and weight.codes.numel() >= _LARGE_LAYER
        return values, ALL_LEVELS if is_worth_it and not self._kernels.decodes else 0

    def _blockwise(self, name: str, weight: QuantizedWeight, node: ir.Node) -> StoredWeight | None:
        """DequantizeLinear and MatMul, which onnxruntime fuses into MatMulNBits."""
        bits = max(code_bits(weight) or 8, 4 if self._kernels.portable else 2)
        if (block := kernel_block(weight, bits)) is None:
            return None
        stored = StoredWeight(self.build, name, weight, Form(bits, is_transposed=True, block=block))
        inputs, _, *bias = node.inputs
        assert inputs is not None
        result = stored.multiply(inputs)
        has_bias = any(item is not None for item in bias)
        replace(self.build, node, self.build.op("Add", result, *bias) if has_bias else result)
        return stored

    def _other_uses(
        self, name: str, weight: QuantizedWeight, placeholder: ir.Value, stored: StoredWeight | None
    ) -> None:
        """A lookup dequantizes only its rows. Everything else gets the whole weight."""
        gathers = lookups(weight, placeholder)
        form = Form.table(weight) if len(gathers) == len(placeholder.uses()) else Form.plain(weight)
        stored = stored or StoredWeight(self.build, name, weight, form)
        for node in gathers:
            replace(self.build, node, stored.channels(node.inputs[1]))
        placeholder.replace_all_uses_with(stored.values())
        self.build.insert_before(self._graph[0])


def _before_flattening(rows: ir.Value) -> ir.Value:
    """The tensor whose leading axes were merged to give this matrix, as in transformers' Conv1D, or the matrix."""
    reshape = rows.producer()
    if reshape is None or reshape.op_type != "Reshape" or (source := reshape.inputs[0]) is None:
        return rows
    keeps_tokens = source.shape and rows.shape and rows.shape.is_static(-1) and source.shape[-1] == rows.shape[-1]
    return source if keeps_tokens else rows
