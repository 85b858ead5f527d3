"""Adds nodes and initializers to an ONNX graph."""

import itertools
from typing import Any

import numpy as np
from onnxscript import ir
from torch import Tensor


class Builder:
    """Collects new nodes until `insert_before` gives them their place."""

    def __init__(self, graph: ir.Graph) -> None:
        self._graph = graph
        self._nodes: list[ir.Node] = []
        self._numbers = itertools.count()
        self._constants: dict[tuple[str, str], ir.Value] = {}

    def op(self, kind: str, *inputs: ir.Value | None, **attributes: Any) -> ir.Value:
        node = ir.node(kind, inputs, attributes, name=f"_q{next(self._numbers)}")
        node.outputs[0].name = node.name
        self._nodes.append(node)
        return node.outputs[0]

    def insert_before(self, node: ir.Node) -> None:
        assert node.graph is not None
        node.graph.insert_before(node, self._nodes)
        self._nodes = []

    def initializer(self, name: str, values: Tensor | np.ndarray, dtype: ir.DataType) -> ir.Value:
        array = values.cpu().numpy() if isinstance(values, Tensor) else values
        tensor = ir.Tensor(array.astype(dtype.numpy(), order="C"), dtype, name=name)
        value = ir.Value(name=name, shape=tensor.shape, type=ir.TensorType(dtype), const_value=tensor)
        self._graph.register_initializer(value)
        return value

    def array(self, values: np.ndarray, dtype: ir.DataType) -> ir.Value:
        return self.initializer(f"_q{next(self._numbers)}", values, dtype)

    def constant(self, values: Any, dtype: ir.DataType = ir.DataType.INT64) -> ir.Value:
        """A number or a short list, stored once however often it is asked for."""
        key = (repr(values), dtype.name)
        if key not in self._constants:
            self._constants[key] = self.array(np.array(values), dtype)
        return self._constants[key]

    def repeat(self, values: ir.Value, times: int, length: int, axis: int) -> ir.Value:
        """Repeat each entry along `axis`, up to `length` entries in all. Runtimes compute the indices once."""
        positions = self.op("Range", self.constant(0), self.constant(length), self.constant(1))
        return self.op("Gather", values, self.op("Div", positions, self.constant(times)), axis=axis)

    def first(self, values: ir.Value, count: int, axis: int) -> ir.Value:
        return self.op("Slice", values, self.constant([0]), self.constant([count]), self.constant([axis]))
