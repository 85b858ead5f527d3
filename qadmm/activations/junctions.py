"""Rounds the tensors between convolutions, as an engine with integer kernels must.

Such an engine keeps every tensor in 8 bits: also the operands of an addition and the input of a pooling. No module
owns these junctions, so a torch function mode follows what the convolutions return. A tensor is rounded once, at its
first use, and all later uses see the same values. BatchNorm and ReLU directly after a convolution are no use, because
the engine fuses them into it.

A junction's name is that of the last convolution before it, and then `:output` or the operation and its number, as in
`layer1.0.conv2:add:0`. So the model need not be traced. Files store these names, which therefore must not change.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

from qadmm.activations.rounding import Rounder, round_activations

_DESCRIPTIONS = {"size", "dim", "numel", "stride", "len", "is_floating_point", "is_contiguous", "is_complex", "hash"}
_COPIES = {"contiguous", "clone", "detach", "to", "float", "type_as", "feature_dropout", "alpha_dropout", "dropout"}
_CLIPS = {"relu", "relu6", "hardtanh", "clamp", "clip"}
_REARRANGEMENTS = {"view", "reshape", "flatten", "unflatten", "permute", "transpose", "squeeze", "unsqueeze", "getitem"}
_REARRANGEMENTS |= {"narrow", "chunk", "split", "expand", "expand_as", "pad", "max_pool", "adaptive_max_pool"}
_REARRANGEMENTS |= {"pixel_shuffle", "pixel_unshuffle", "channel_shuffle", "interpolate"}
_JOINS = {"add", "sub", "mul", "cat"}
_ARITHMETIC = {*_JOINS, *_CLIPS, "div", "mean", "avg_pool", "adaptive_avg_pool", "interpolate", "batch_norm", "pad"}
_ARITHMETIC |= {"sigmoid", "silu", "hardswish", "hardsigmoid", "leaky_relu", "gelu", "tanh"}
_SYNONYMS = {"iadd": "add", "radd": "add", "imul": "mul", "rmul": "mul", "isub": "sub", "truediv": "div"}
_SYNONYMS |= {"concat": "cat", "concatenate": "cat"}


class _Pending(NamedTuple):
    """Not rounded yet."""

    name: str
    takes_batch_norm: bool = False


class _Rounded(NamedTuple):
    rounder: Rounder


class Junctions(TorchFunctionMode):
    """One forward pass.

    Args:
        rounders: By the junction's name. One that is missing stays float.
        repeats: Round again after each rearrangement. That changes no value, but an exported graph needs it.
    """

    def __init__(self, rounders: Mapping[str, Rounder], repeats: bool) -> None:
        super().__init__()
        self._rounders, self._repeats = rounders, repeats
        self._states = WeakIdKeyDictionary()
        self._successors = WeakIdKeyDictionary()
        """What stands in for a pending tensor that has been rounded."""
        self._borrowed = WeakIdKeyDictionary()
        """The rounded form of a layer's input that no convolution made. The model may keep it, or write to it."""
        self._layer = ""
        self._counts: Counter[str] = Counter()

    def layer_input(self, x: Tensor, rounder: Rounder) -> Tensor:
        """Round the input of a layer with 8-bit activations, unless it is rounded already."""
        x = self._borrowed.get(x, self._current(x))
        state = self._states.get(x)
        if isinstance(state, _Rounded) and state.rounder is not _unchanged:
            return x
        return self._round(x, rounder, self._successors if isinstance(state, _Pending) else self._borrowed)

    def layer_output(self, layer: str, output: Tensor) -> None:
        self._layer, self._counts = layer, Counter()
        self._states[output] = _Pending(f"{layer}:output", takes_batch_norm=True)

    def finish(self, output: Any) -> Any:
        """What the model returns. The mode must be off."""

        def final(leaf: Any) -> Any:
            state = self._states.get(leaf := self._current(leaf)) if isinstance(leaf, Tensor) else None
            return self._used(leaf) if isinstance(state, _Pending) and state.name.endswith(":output") else leaf

        if any(final(leaf) is not leaf for leaf in tree_leaves(output)):
            output = tree_map(final, output)
        is_traced = torch.jit.is_tracing() or torch.compiler.is_compiling()
        for kept in () if is_traced else list(self._successors.keys()):
            if not kept.requires_grad:  # the model has stored it, and may since have written to its successor
                kept.data = self._current(kept)
        return output

    @torch._disable_dynamo
    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, operands = _name(func), _tensors((*args, *kwargs.values()))
        known = (self._states, self._successors, self._borrowed)
        if name in _DESCRIPTIONS or not any(one in notes for one in operands for notes in known):
            return func(*args, **kwargs)
        if name == "get" and not isinstance(attribute := func(*args), Tensor):
            return attribute
        state = self._states.get(self._current(operands[0]))
        if isinstance(state, _Pending) and (fused := _fused(name, state, len(operands))):
            result = _call(func, args, kwargs, self._current)
            self._states[result] = fused
            return result
        return self._operate(name, func, args, kwargs, operands)

    def _operate(self, name: str, func: Any, args: Sequence[Any], kwargs: Any, operands: Sequence[Tensor]) -> Any:
        writes = _writes(func, kwargs)
        for index, one in enumerate(operands):
            if name not in _JOINS or (writes and not index):
                self._borrowed.pop(one, None)
        used = {id(one): self._used(self._borrowed.get(one, one) if name in _JOINS else one) for one in operands}
        result = _call(func, args, kwargs, lambda one: used[id(one)])
        first = used[id(operands[0])]
        states = [self._states.get(one) for one in used.values() if one.is_floating_point() and one.dim()]
        if writes:
            self._states.pop(first, None)
            self._states.pop(first if first._base is None else first._base, None)
        if states and isinstance(states[0], _Rounded) and _keeps_values(name, args, kwargs):
            return tree_map(lambda one: self._rearranged(one, states[0], name), result)
        is_inside = bool(states) and all(states if name in _JOINS else states[:1])
        if is_inside and name in _ARITHMETIC and isinstance(result, Tensor):
            self._states[result] = _Pending(f"{self._layer}:{name}:{self._counts[name]}")
            self._counts[name] += 1
        return result

    def _current(self, x: Tensor) -> Tensor:
        while x in self._successors:
            x = self._successors[x]
        return x

    def _used(self, x: Tensor) -> Tensor:
        state = self._states.get(x := self._current(x))
        if not isinstance(state, _Pending):
            return x
        try:
            rounder = self._rounders[state.name]
        except KeyError:
            rounder = _unchanged
        return self._round(x, rounder, self._successors)

    def _round(self, x: Tensor, rounder: Rounder, links: WeakIdKeyDictionary) -> Tensor:
        self._states.pop(x, None)
        rounded = round_activations(x, rounder)
        if rounded is not x:
            links[x] = rounded
        self._states[rounded] = _Rounded(rounder)
        return rounded

    def _rearranged(self, x: Any, state: _Rounded, name: str) -> Any:
        if isinstance(x, Tensor) and x.is_floating_point():
            x = state.rounder(x) if self._repeats and name not in _COPIES else x
            self._states[x] = state
        return x


def _unchanged(x: Tensor) -> Tensor:
    """The rounder of a junction without a range. What follows it keeps its name."""
    return x


def _name(func: Any) -> str:
    """One name for all forms of an operation: in place or not, as an operator or a function, for any number of axes."""
    name = getattr(func, "__name__", "").strip("_")
    name = name[:-2] if name.endswith(("1d", "2d", "3d")) else name
    return _SYNONYMS.get(name, name)


def _writes(func: Any, kwargs: Mapping[str, Any]) -> bool:
    name = getattr(func, "__name__", "")
    is_operator = name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__")
    return is_operator or (name.endswith("_") and not name.endswith("__")) or bool(kwargs.get("inplace"))


def _fused(name: str, state: _Pending, operands: int) -> _Pending | None:
    """The state after an operation that the engine does as part of the one before."""
    if name in _COPIES:
        return state
    is_fused = (name in _CLIPS and operands == 1) or (name == "batch_norm" and state.takes_batch_norm)
    return _Pending(state.name) if is_fused else None


def _keeps_values(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    if name == "pad":
        return not kwargs.get("value", args[3] if len(args) > 3 else None)
    if name == "interpolate":
        return str(kwargs.get("mode", "nearest")).startswith("nearest")
    return name in _REARRANGEMENTS or name in _COPIES


def _tensors(arguments: Sequence[Any]) -> list[Tensor]:
    flat = (one for item in arguments for one in (item if type(item) in (list, tuple) else [item]))
    return [one for one in flat if isinstance(one, Tensor)]


def _call(func: Any, args: Sequence[Any], kwargs: Mapping[str, Any], change: Callable[[Tensor], Tensor]) -> Any:
    def changed(item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(change(one) if isinstance(one, Tensor) else one for one in item)
        return change(item) if isinstance(item, Tensor) else item

    return func(*map(changed, args), **{key: changed(item) for key, item in kwargs.items()})
