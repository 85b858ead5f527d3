"""Makes a model round its activations, by hooks that are copied and pickled with it. No module or key changes."""

import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import _get_current_function_mode

from qadmm.activations.junctions import Junctions
from qadmm.activations.places import is_convolution, named_layers
from qadmm.activations.rounding import Fixed, Rounder, round_activations
from qadmm.errors import QadmmError, listed
from qadmm.model.hooks import find_hook, remove_hook
from qadmm.weights.ranges import ActivationGrid, ActivationRange, is_junction


class _Running(threading.local):
    junctions: Junctions | None = None
    is_suspended = False


_running = _Running()


class LayerHook:
    """Rounds a layer's first argument, and tells the junctions of its result."""

    def __init__(self, rounder: Rounder, grid: ActivationGrid) -> None:
        self.rounder, self.grid = rounder, grid
        self.name: str | None = None
        """The layer's name, while a model with junctions holds it."""

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if args:
            return (self._rounded(args[0]), *args[1:]), kwargs
        return args, kwargs | {key: self._rounded(kwargs[key]) for key in list(kwargs)[:1]}

    def after(self, module: nn.Module, args: Any, output: Any) -> None:
        if self.name is not None and is_convolution(module) and isinstance(output, Tensor):
            _note_output(self.name, output)

    def _rounded(self, x: Any) -> Any:
        if _running.is_suspended or not (isinstance(x, Tensor) and x.is_floating_point()):
            return x
        return round_activations(x, self.rounder) if self.name is None else _shared_input(self.name, x, self.rounder)


@torch._disable_dynamo
def _shared_input(layer: str, x: Tensor, rounder: Rounder) -> Tensor:
    junctions = _running.junctions
    return round_activations(x, rounder) if junctions is None else junctions.layer_input(layer, x, rounder)


@torch._disable_dynamo
def _note_output(layer: str, output: Tensor) -> None:
    if _running.junctions is not None:
        _running.junctions.layer_output(layer, output)


class JunctionHook:
    """Rounds the junctions while the model runs in eval mode. In training, dropout and the like would rename them."""

    def __init__(self, rounders: Mapping[str, Rounder]) -> None:
        self.rounders, self.repeats = rounders, False
        self.needed: set[str] = set()

    @torch._disable_dynamo
    def __call__(self, module: nn.Module, args: Any) -> None:
        _leave()  # torch runs no hook after Ctrl-C
        if not (module.training or _running.is_suspended):
            own = *module.parameters(), *module.buffers()
            _running.junctions = Junctions(self.rounders, self.repeats, self.needed, own).__enter__()

    @torch._disable_dynamo
    def after(self, module: nn.Module, args: Any, output: Any) -> Any:
        junctions = _leave()
        return None if junctions is None else junctions.finish(output)


class Listener:
    """Passes the model's arguments to a function."""

    def __init__(self, note: Callable[[tuple[Any, ...], dict[str, Any]], None]) -> None:
        self.note = note

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.note(args, kwargs)


_KINDS = LayerHook, JunctionHook, Listener


def _leave() -> Junctions | None:
    junctions, _running.junctions = _running.junctions, None
    if junctions is not None and _get_current_function_mode() is junctions:
        junctions.__exit__(None, None, None)
    return junctions


def installed(model: nn.Module) -> dict[str, ActivationRange]:
    """The finished ranges to which the model rounds, by the name of the layer or junction."""
    found: dict[str, Rounder] = {}
    for name, module in named_layers(model).items():
        if layer := find_hook(module, LayerHook):
            found[name] = layer.rounder
        if junctions := find_hook(module, JunctionHook):
            found |= {_joined(name, key): rounder for key, rounder in junctions.rounders.items()}
    return {name: rounder.limits for name, rounder in found.items() if isinstance(rounder, Fixed)}


def ranges_of(model: nn.Module, weights: Mapping[str, Any]) -> dict[str, ActivationRange]:
    """The ranges to store or export. They are the model's own if `weights` has none, as a plain dict has."""
    given, own = dict(getattr(weights, "activations", {})), installed(model)
    hooks = (find_hook(module, LayerHook) for module in model.modules())
    if not given and any(hook and not isinstance(hook.rounder, Fixed) for hook in hooks):
        raise QadmmError("The model's activation ranges are still in training. Pass what finalize() returns.")
    if own and any(own.get(name) != limits for name, limits in given.items() if not is_junction(name)):
        raise QadmmError(
            "The model now rounds its activations to other ranges than `weights` has. Pass what the latest "
            "calibrate() or finalize() returned."
        )
    return own or given


def install(model: nn.Module, ranges: Mapping[str, ActivationRange], layers: Collection[str] | None = None) -> None:
    """Make the model round to `ranges`. Those that it had go: all, or those of `layers` and of the junctions."""
    check_names(model, ranges)
    modules = named_layers(model)
    rounders = {name: Fixed(limits, token_axes(modules.get(name))) for name, limits in ranges.items()}
    attach(model, rounders, {name: limits.grid for name, limits in ranges.items()}, layers)


def check_names(model: nn.Module, ranges: Collection[str]) -> None:
    modules = named_layers(model)
    if foreign := sorted({name.partition(":")[0] for name in ranges} - modules.keys()):
        raise QadmmError(f"These activation ranges belong to another model, since this one has no {listed(foreign)}.")


def attach(
    model: nn.Module,
    rounders: Mapping[str, Rounder],
    grids: Mapping[str, ActivationGrid],
    layers: Collection[str] | None = None,
) -> None:
    """`install` with any functions. A hook that is there stays the same object, so a compiled model is kept."""
    for name, module in named_layers(model).items():
        _set_hook(module, JunctionHook, None)
        _set_hook(module, Listener, None)
        if name in rounders or layers is None or name in layers:
            _set_hook(module, LayerHook, LayerHook(rounders[name], grids[name]) if name in rounders else None)
        if hook := find_hook(module, LayerHook):
            hook.name = None
    if junctions := {name: rounder for name, rounder in rounders.items() if is_junction(name)}:
        attach_junctions(model, junctions)


def attach_junctions(model: nn.Module, rounders: Mapping[str, Rounder]) -> set[str]:
    """Returns a set that fills, as the model runs, with the junctions that an integer engine needs."""
    modules = named_layers(model)
    for name, module in modules.items():
        if (hook := find_hook(module, LayerHook)) and hook.grid.suits_integer_kernels:
            hook.name = name
    _set_hook(modules[""], JunctionHook, junctions := JunctionHook(rounders))
    return junctions.needed


def listen(model: nn.Module, note: Callable[[tuple[Any, ...], dict[str, Any]], None]) -> None:
    """Have `note` called with the model's arguments, until other ranges are attached."""
    _set_hook(named_layers(model)[""], Listener, Listener(note))


def has_junctions(model: nn.Module, grids: Mapping[str, ActivationGrid]) -> bool:
    modules = named_layers(model)
    return any(grid.suits_integer_kernels and is_convolution(modules[name]) for name, grid in grids.items())


@contextmanager
def restoring(model: nn.Module, *, only_on_error: bool = False) -> Iterator[None]:
    """Give the model back the rounding that it has now."""
    found = [(module, kind, find_hook(module, kind)) for module in model.modules() for kind in _KINDS]
    saved = [(module, kind, hook, hook and dict(vars(hook))) for module, kind, hook in found]
    restore = True
    try:
        yield
        restore = not only_on_error
    finally:
        _leave()
        for module, kind, hook, fields in saved if restore else ():
            if hook:
                vars(hook).update(fields)
            _set_hook(module, kind, hook)


@contextmanager
def suspended() -> Iterator[None]:
    """Let all models run with float activations in this thread for a while."""
    was_suspended, _running.is_suspended = _running.is_suspended, True
    try:
        yield
    finally:
        _running.is_suspended = was_suspended


@contextmanager
def simulating(
    model: nn.Module, ranges: Mapping[str, ActivationRange], rounders: Mapping[str, Rounder]
) -> Iterator[None]:
    """For an export: round to `ranges` for a while, with `rounders` in place of the usual function for some.

    A tensor that is only rearranged, as by a max pooling, a slice or zero padding, goes through its rounder again.
    """
    with restoring(model):
        install(model, ranges)
        for name, module in named_layers(model).items():
            if hook := find_hook(module, LayerHook):
                hook.rounder = rounders.get(name, hook.rounder)
            if junctions := find_hook(module, JunctionHook):
                junctions.rounders = {key: rounders.get(key, one) for key, one in junctions.rounders.items()}
                junctions.repeats = True
        yield


def token_axes(module: nn.Module | None) -> int:
    """How many of the input's last axes share a dynamic range: a token's one, or all of an image's."""
    return 1 + len(getattr(module, "kernel_size", ())) if module is not None and is_convolution(module) else 1


def _joined(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if prefix and not name.startswith(":") else prefix + name


def _set_hook(module: nn.Module, kind: type, hook: LayerHook | JunctionHook | Listener | None) -> None:
    old = find_hook(module, kind)
    if old and hook:
        vars(old).update(vars(hook))
    elif old:
        remove_hook(module, old)
    elif isinstance(hook, LayerHook):
        module.register_forward_pre_hook(hook, with_kwargs=True)
        module.register_forward_hook(hook.after, prepend=True)
    elif isinstance(hook, Listener):
        module.register_forward_pre_hook(hook, with_kwargs=True, prepend=True)
    elif hook:
        module.register_forward_pre_hook(hook, prepend=True)
        module.register_forward_hook(hook.after, always_call=True)
    if bool(old) != bool(hook) and kind is LayerHook and "torch._dynamo" in sys.modules:
        torch._dynamo.reset_code_caches()  # compiled code does not notice a module's first hook
