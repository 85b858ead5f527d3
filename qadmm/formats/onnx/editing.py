"""Small questions to an ONNX graph, and small changes to it."""

import numpy as np
from onnxscript import ir

from qadmm.formats.onnx.builder import Builder


def constant(value: ir.Value | None) -> np.ndarray | None:
    """The numbers of a value that does not depend on the inputs."""
    tensor = None if value is None else ir.convenience.get_const_tensor(value)
    return None if tensor is None else tensor.numpy()


def operand(node: ir.Node, position: int) -> ir.Value | None:
    """An input of the node, or None if it is left out."""
    return node.inputs[position] if position < len(node.inputs) else None


def sole_user(value: ir.Value) -> ir.Node | None:
    """The node that reads the value's numbers, if only one does, and only once. Asking for its shape does not count."""
    users = [node for node, _ in value.uses() if node.op_type != "Shape"]
    producer = value.producer()
    if len(users) != 1 or value.is_graph_output() or producer is None or producer.graph is not users[0].graph:
        return None
    return users[0]


def nodes(graph: ir.Graph, *kinds: str) -> list[ir.Node]:
    """The nodes of these operators, in the graph and in its branches and loops."""
    return [node for node in ir.traversal.RecursiveGraphIterator(graph) if node.op_type in kinds]


def replace(build: Builder, node: ir.Node, result: ir.Value) -> None:
    """Let the nodes built so far take the place of `node`. `result` is the output of one of them."""
    old, graph = node.outputs[0], node.graph
    assert graph is not None
    build.insert_before(node)
    old.replace_all_uses_with(result, replace_graph_outputs=True)
    graph.remove(node, safe=True)
    result.name, result.type, result.shape = old.name, old.type, old.shape
