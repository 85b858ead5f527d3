"""Takes attention and recurrent layers apart, because each hides several products in one torch function."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from qadmm.calibration.capture.matmuls import Multiplier

_ATTENTION = inspect.signature(F.multi_head_attention_forward)

State = tuple[Tensor, ...]
Cell = Callable[[Tensor, Tensor, State], State]
"""The next state, from the two products with the input and with the hidden state, and from the last state."""


def _attend(by: Multiplier, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor | None]:
    """Do the four projections here, and let torch do the rest with identities in their place."""
    call = _ATTENTION.bind(*args, **kwargs).arguments
    size = call["embed_dim_to_check"]

    def third(tensor: Tensor | None, index: int) -> Any:
        return None if tensor is None else by.view(tensor, lambda whole: whole[index * size : (index + 1) * size])

    for index, source in enumerate(("query", "key", "value")):
        is_separate = call.get("use_separate_proj_weight")
        weight = call[f"{source[0]}_proj_weight"] if is_separate else third(call["in_proj_weight"], index)
        call[source] = by.linear(call[source], weight, third(call["in_proj_bias"], index))
    identity = torch.eye(size, dtype=call["query"].dtype, device=call["query"].device)
    bare: dict[str, Any] = dict.fromkeys(("q_proj_weight", "k_proj_weight", "v_proj_weight"), identity)
    bare |= dict.fromkeys(("in_proj_weight", "in_proj_bias", "out_proj_bias"))
    bare |= {key: by.value(call[key]) for key in ("bias_k", "bias_v")}
    bare |= {"out_proj_weight": identity, "use_separate_proj_weight": True}
    context, attention = F.multi_head_attention_forward(**(call | bare))
    return by.linear(context, call["out_proj_weight"], call["out_proj_bias"]), attention


def _lstm(fed: Tensor, recurrent: Tensor, state: State) -> State:
    let_in, forget, candidate, let_out = (fed + recurrent).chunk(4, -1)
    memory = forget.sigmoid() * state[1] + let_in.sigmoid() * candidate.tanh()
    return let_out.sigmoid() * memory.tanh(), memory


def _gru(fed: Tensor, recurrent: Tensor, state: State) -> State:
    reset, update, _ = (fed + recurrent).sigmoid().chunk(3, -1)
    candidate = (fed.chunk(3, -1)[2] + reset * recurrent.chunk(3, -1)[2]).tanh()
    return (candidate + update * (state[0] - candidate),)


_CELLS: dict[str, Cell] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda fed, recurrent, _: ((fed + recurrent).tanh(),),
    "rnn_relu": lambda fed, recurrent, _: ((fed + recurrent).relu(),),
}


def _one_step(cell: Cell, by: Multiplier, x: Tensor, start: Any, w_ih: Tensor, w_hh: Tensor, *biases: Any) -> Any:
    state, (b_ih, b_hh) = (start,) if isinstance(start, Tensor) else tuple(start), biases or (None, None)
    state = cell(by.linear(x, w_ih, b_ih), by.linear(state[0], w_hh, b_hh), state)
    return state[0] if isinstance(start, Tensor) else state


def _recur(cell: Cell, by: Multiplier, x: Tensor, *args: Any) -> State:
    """torch.lstm and its kin, on packed or on padded sequences. The rows of `x` go step by step."""
    if is_packed := isinstance(args[2], list | tuple):
        lengths, start, parameters, has_biases, layers, _, _, bidirectional = args
        sizes = lengths.tolist()
    else:
        start, parameters, has_biases, layers, _, _, bidirectional, batch_first = args
        x = x.transpose(0, 1) if batch_first else x
        x, sizes = x.flatten(0, 1), [x.shape[1]] * len(x)
    starts = list(zip(*([start] if isinstance(start, Tensor) else start), strict=True))
    count, directions, ends = len(parameters) // len(starts), 1 + bidirectional, []
    for layer in range(layers):
        outputs = []
        for index in range(layer * directions, (layer + 1) * directions):
            w_ih, w_hh, *rest = parameters[index * count : (index + 1) * count]
            b_ih, b_hh, *projection = rest if has_biases else (None, None, *rest)
            steps = _Steps(cell, by.linear(x, w_ih, b_ih).split(sizes), starts[index], index % directions == 1)
            output, end = steps.run(by, w_hh, b_hh, projection[0] if projection else None)
            outputs.append(output)
            ends.append(end)
        x = torch.cat(outputs, 1)
    if not is_packed:
        x = x.unflatten(0, (len(sizes), -1))
        x = x.transpose(0, 1) if batch_first else x
    return x, *(torch.stack(column) for column in zip(*ends, strict=True))


class _Steps:
    """One direction of one layer. `fed` has each step's product with the inputs of the sequences that last so long."""

    def __init__(self, cell: Cell, fed: Sequence[Tensor], start: State, backward: bool) -> None:
        self._cell, self._fed, self._start, self._order = cell, fed, start, -1 if backward else 1

    def run(
        self, by: Multiplier, weight: Tensor, bias: Tensor | None, projection: Tensor | None
    ) -> tuple[Tensor, State]:
        """A recurrent weight's inputs depend on itself, so it is shown those of a first run, and a second follows."""
        before, _, _, _ = self._unroll(by, weight, bias, projection)
        by.show(before, weight, bias)
        if projection is not None:
            by.show(self._unroll(by, weight, bias, projection)[1], projection, None)
        return self._unroll(by, weight, bias, projection)[2:]

    def _unroll(self, by: Multiplier, *parameters: Tensor | None) -> tuple[Tensor, Tensor, Tensor, State]:
        """The hidden states before each step, after it, and after the projection; and the last state."""
        weight, bias, projection = map(by.value, parameters)
        state, history = self._start, []
        for fed in self._fed[:: self._order]:
            active = tuple(part[: len(fed)] for part in state)
            hidden, *memory = self._cell(fed, F.linear(active[0], weight, bias), active)
            output = hidden if projection is None else F.linear(hidden, projection)
            state = tuple(torch.cat([new, old[len(fed) :]]) for new, old in zip((output, *memory), state, strict=True))
            history.append((active[0], hidden, output))
        before, after, outputs = (torch.cat(column) for column in zip(*history[:: self._order], strict=True))
        return before, after, outputs, state


FUSED: dict[str, Callable[..., Any]] = {
    "multi_head_attention_forward": _attend,
    **{name: partial(_recur, cell) for name, cell in _CELLS.items()},
    **{f"{name}_cell": partial(_one_step, cell) for name, cell in _CELLS.items()},
}
"""By the name of the torch function."""
