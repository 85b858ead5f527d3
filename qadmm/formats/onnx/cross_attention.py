"""Lets an encoder-decoder's later steps take the keys and values of the encoder's states from the cache.

The decoder is traced as the first step, which computes them. Only that computation, and the matmuls that read its
results, go under an If. So the graph holds every other layer once, and no step copies the cached tensors.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from onnxscript import ir

from qadmm.formats.onnx.editing import sole_user
from qadmm.formats.onnx.layout import BATCH, PAST, PRESENT, USE_CACHE

_numbers = itertools.count()


def reuse_cross_attention(graph: ir.Graph) -> None:
    """Add an input for each `present.*.encoder.*` output, and the switch between the two."""
    switch = ir.val(USE_CACHE, ir.DataType.BOOL, ir.Shape([1]))
    outputs = [value for value in graph.outputs if ".encoder." in str(value.name)]
    computed = [_before_copies(value) for value in outputs]
    pasts = [_past_input(value) for value in outputs]
    results = [ir.val(_new_name(), ir.DataType.FLOAT, ir.Shape([None] * 4)) for _ in outputs]
    for output, source, past, result in zip(outputs, computed, pasts, results, strict=True):
        for reader in [node for node in source.consumers() if output not in node.outputs]:
            _choose(graph, switch, _up_to_matmul(reader), source, past, result)
        graph.outputs[graph.outputs.index(output)] = result
        result.name, output.name = output.name, _new_name()
    first = _branch(_take_ancestors(graph, outputs), outputs)
    for value in [value for value in graph.initializers.values() if _is_only_in(value, first)]:
        del graph.initializers[str(value.name)]  # onnxruntime fuses low-bit weights only within their own graph
        first.register_initializer(value)
    empty = [_node("Constant", [], value=ir.tensor(np.zeros((0, 1, 1, 1), np.float32))) for _ in outputs]
    branches = {"then_branch": _branch(empty, [node.outputs[0] for node in empty]), "else_branch": first}
    graph.append(ir.node("If", [switch], branches, outputs=results, name=_new_name()))
    _add_inputs(graph, pasts, switch)
    graph.sort()


def _before_copies(output: ir.Value) -> ir.Value:
    node = output.producer()
    return node.inputs[0] if node and node.op_type == "Identity" and node.inputs[0] else output


def _past_input(output: ir.Value) -> ir.Value:
    assert output.shape is not None
    shape = ir.Shape([BATCH, output.shape[1], "past_encoder_sequence_length", output.shape[3]])
    return ir.val(PAST + str(output.name).removeprefix(PRESENT), ir.DataType.FLOAT, shape)


def _up_to_matmul(reader: ir.Node) -> list[ir.Node]:
    """The nodes from a reader of keys or values to the matmul that they lead to, or as far as there is one way."""
    chain = [reader]
    while chain[-1].op_type not in ("MatMul", "Shape") and len(chain[-1].outputs) == 1:
        following = sole_user(chain[-1].outputs[0])
        if following is None or len(chain[-1].outputs[0].consumers()) > 1:
            break
        chain.append(following)
    return chain


def _choose(
    graph: ir.Graph, switch: ir.Value, chain: list[ir.Node], source: ir.Value, past: ir.Value, result: ir.Value
) -> None:
    """Replace the chain by an If, whose branches run it on `past` and on `result` in place of `source`."""
    branches = {"then_branch": _copy(chain, {source: past}), "else_branch": _copy(chain, {source: result})}
    choice = ir.node("If", [switch], branches, num_outputs=len(chain[-1].outputs), name=_new_name())
    graph.insert_after(chain[-1], choice)
    for old, new in zip(chain[-1].outputs, choice.outputs, strict=True):
        old.replace_all_uses_with(new)
        new.name, new.type, new.shape = old.name, old.type, old.shape
    graph.remove(chain, safe=True)


def _copy(chain: list[ir.Node], values: dict[ir.Value, ir.Value]) -> ir.Graph:
    copies = []
    for node in chain:
        inputs = [one and values.get(one, one) for one in node.inputs]
        copies.append(copy := _node(node.op_type, inputs, len(node.outputs), **node.attributes))
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            values[old], new.type = new, old.type
    return _branch(copies, copies[-1].outputs)


def _take_ancestors(graph: ir.Graph, outputs: list[ir.Value]) -> list[ir.Node]:
    """Remove the nodes that serve nothing but these values, and return them in their order."""
    graph.sort()
    taken: dict[ir.Node, None] = {}
    for node in reversed(graph):
        users = [user for value in node.outputs for user in value.consumers()]
        is_needed = bool(users) or any(value in outputs for value in node.outputs)
        if is_needed and all(user in taken for user in users) and not any(map(ir.Value.is_graph_output, node.outputs)):
            taken[node] = None
    graph.remove(list(taken))
    return list(reversed(taken))


def _is_only_in(value: ir.Value, branch: ir.Graph) -> bool:
    return bool(value.uses()) and all(node.graph is branch for node in value.consumers())


def _add_inputs(graph: ir.Graph, pasts: list[ir.Value], switch: ir.Value) -> None:
    """optimum feeds the cache by position: layer by layer, the decoder's own keys and values first."""
    own = [value for value in graph.inputs if str(value.name).startswith(PAST)]
    for value in own:
        graph.inputs.remove(value)
    graph.inputs.extend([*sorted([*own, *pasts], key=lambda value: int(str(value.name).split(".")[1])), switch])


def _node(kind: str, inputs: Sequence[ir.Value | None], outputs: int = 1, **attributes: object) -> ir.Node:
    values = [ir.val(_new_name(), ir.DataType.FLOAT) for _ in range(outputs)]
    return ir.node(kind, inputs, attributes, outputs=values, name=_new_name())  # type: ignore[arg-type]


def _branch(nodes: list[ir.Node], outputs: Sequence[ir.Value]) -> ir.Graph:
    return ir.Graph([], outputs, nodes=nodes, name=_new_name())


def _new_name() -> str:
    return f"_c{next(_numbers)}"
