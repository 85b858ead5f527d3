"""Rounds the tensors between convolutions, as an engine with integer kernels must.

Such an engine keeps every tensor in 8 bits: also the operands of an addition and the input of a pooling. No module
owns these QDQ points, called junctions here, so a torch function mode follows what the convolutions return. A tensor is
rounded once, at its first use, and all later uses see the same values. BatchNorm and ReLU directly after a convolution
do not count as a use, because the engine fuses them into it. Nor does a constant scale or shift for each channel, which
is how a frozen BatchNorm is written.

A junction's name tells how it came from the last convolution, as in `layer1.0.conv2:output:batch_norm:add:relu`. So
the model need not be traced, and neither another branch nor a hook that looks at a tensor gives a range to the wrong
one. Files store these names, which therefore must not change.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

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


class _State(NamedTuple):
    name: str
    time: int
    sources: frozenset[str] = frozenset()
    """The junctions that it was computed from, since the last layers."""
    is_output: bool = False
    """Whether a convolution's kernel gives it."""
    rounder: Rounder | None = None
    """None until it is rounded."""


class Junctions(TorchFunctionMode):
    """One forward pass.

    Args:
        rounders: By the junction's name. One that is missing stays float.
        repeats: Round again after each rearrangement. That changes no value, but an exported graph needs it.
        needed: Collects the junctions that a convolution gives or that lead to a layer. Others, such as the boxes and
            scores that a detector computes from its last convolution, lose nothing by staying float.
        own: The model's parameters and buffers.
    """

    def __init__(self, rounders: Mapping[str, Rounder], repeats: bool, needed: set[str], own: Iterable[Tensor]) -> None:
        super().__init__()
        self._constants = WeakValueDictionary({id(tensor): tensor for tensor in own})
        """These, and what is computed from them alone."""
        self._rounders, self._repeats, self._needed = rounders, repeats, needed
        self._states = WeakIdKeyDictionary()
        self._successors = WeakIdKeyDictionary()
        """What stands in for a tensor that has been rounded."""
        self._borrowed = WeakIdKeyDictionary()
        """The rounded form of a layer's input that no convolution made. The model may keep it, or write to it."""
        self._clock = itertools.count()

    def layer_input(self, layer: str, x: Tensor, rounder: Rounder) -> Tensor:
        """Round the input of a layer with 8-bit activations, unless it is rounded already."""
        x = self._borrowed.get(x, self._current(x))
        if (state := self._states.get(x)) is None:
            return self._round(x, _State(f"{layer}:input", next(self._clock), rounder=rounder), self._borrowed)
        self._needed |= state.sources
        return x if state.rounder else self._round(x, state._replace(rounder=rounder), self._successors)

    def layer_output(self, layer: str, output: Tensor) -> None:
        self._states[output] = _State(f"{layer}:output", next(self._clock), is_output=True)

    def finish(self, output: Any) -> Any:
        """What the model returns. The mode must be off."""

        def final(leaf: Any) -> Any:
            state = self._states.get(leaf := self._current(leaf)) if isinstance(leaf, Tensor) else None
            return self._used(leaf) if state and state.is_output else leaf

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
            result = func(*args, **kwargs)
            if operands and all(id(one) in self._constants for one in operands) and _is_float(result):
                self._constants[id(result)] = result
            return result
        if affine := self._affine(name, operands):
            return self._noted(_call(func, args, kwargs, self._current), affine)
        if name == "get" and not isinstance(attribute := func(*args), Tensor):
            return attribute
        state = self._states.get(self._current(operands[0]))
        if state and not state.rounder and (fused := _fused(name, state, len(operands))):
            return self._noted(_call(func, args, kwargs, self._current), fused)
        return self._operate(name, func, args, kwargs, operands)

    def _affine(self, name: str, operands: Sequence[Tensor]) -> _State | None:
        """The state after a convolution's output is scaled or shifted by a constant for each channel."""
        if name not in ("mul", "add") or len(operands) != 2:
            return None
        x, constant = operands[::-1] if id(operands[0]) in self._constants else operands
        state = self._states.get(self._current(x))
        if state is None or state.rounder or id(constant) not in self._constants:
            return None
        if (1,) * (x.dim() - constant.dim()) + constant.shape != (1, *x.shape[1:2], *(1,) * (x.dim() - 2)):
            return None
        if state.name.endswith(":output") and state.name not in self._rounders:  # older files round it there
            return state._replace(name=f"{state.name}:affine")
        return state if state.name.endswith(":affine") else None

    def _operate(self, name: str, func: Any, args: Sequence[Any], kwargs: Any, operands: Sequence[Tensor]) -> Any:
        writes = _writes(func, kwargs)
        for index, one in enumerate(operands):
            if name not in _JOINS or (writes and not index):
                self._borrowed.pop(one, None)
        used = {id(one): self._used(self._borrowed.get(one, one)) for one in operands}
        result = _call(func, args, kwargs, lambda one: used[id(one)])
        first = used[id(operands[0])]
        states = [self._states.get(one) for one in used.values() if one.is_floating_point() and one.dim()]
        if writes:
            self._states.pop(first, None)
            self._states.pop(first if first._base is None else first._base, None)
        if not states or not all(states := states if name in _JOINS else states[:1]):
            return result
        sources = frozenset().union(*(state.sources for state in states))
        if func is round_activations:  # for a layer on another grid
            self._needed |= sources
        elif states[0].rounder and _keeps_values(name, args, kwargs):
            return tree_map(lambda one: self._rearranged(one, states[0], name), result)
        elif name in _ARITHMETIC:
            latest = max(states, key=lambda state: state.time)
            self._noted(result, _State(f"{latest.name}:{name}", next(self._clock), sources))
        return result

    def _current(self, x: Tensor) -> Tensor:
        while x in self._successors:
            x = self._successors[x]
        return x

    def _used(self, x: Tensor) -> Tensor:
        state = self._states.get(x := self._current(x))
        if state is None or state.rounder:
            return x
        try:
            rounder = self._rounders[state.name]
        except KeyError:
            return x
        if state.is_output:
            self._needed.add(state.name)
        return self._round(x, state._replace(rounder=rounder, sources=state.sources | {state.name}), self._successors)

    def _round(self, x: Tensor, state: _State, links: WeakIdKeyDictionary) -> Tensor:
        assert state.rounder is not None
        self._states.pop(x, None)
        rounded = round_activations(x, state.rounder)
        if rounded is not x:
            links[x] = rounded
        return self._noted(rounded, state)

    def _rearranged(self, x: Any, state: _State, name: str) -> Any:
        assert state.rounder is not None
        repeats = self._repeats and name not in _COPIES and _is_float(x)
        return self._noted(state.rounder(x) if repeats else x, state)

    def _noted(self, x: Any, state: _State) -> Any:
        if _is_float(x):
            self._states[x] = state
        return x


def _is_float(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


def _name(func: Any) -> str:
    """One name for all forms of an operation: in place or not, as an operator or a function, for any number of axes."""
    name = getattr(func, "__name__", "").strip("_")
    name = name[:-2] if name.endswith(("1d", "2d", "3d")) else name
    return _SYNONYMS.get(name, name)


def _writes(func: Any, kwargs: Mapping[str, Any]) -> bool:
    name = getattr(func, "__name__", "")
    is_operator = name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__")
    return is_operator or (name.endswith("_") and not name.endswith("__")) or bool(kwargs.get("inplace"))


def _fused(name: str, state: _State, operands: int) -> _State | None:
    """The state after an operation that the engine does as part of the one before."""
    if name in _COPIES:
        return state
    is_fused = (name in _CLIPS and operands == 1) or (name == "batch_norm" and state.name.endswith(":output"))
    return state._replace(name=f"{state.name}:{name}") if is_fused else None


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
