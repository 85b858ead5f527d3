"""Gives values to the tensors of a model on the meta device that no file holds."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed
from qadmm.model.naming import plain_modules


def unsaved_buffers(model: nn.Module) -> list[tuple[nn.Module, str, Tensor]]:
    """Compute non-persistent meta buffers, such as rotary frequencies, or refuse the model. It is left unchanged."""
    # transformers keeps this step in the model's _init_weights, and torch in each module's reset_parameters.
    initializers: list[Any] = [module._init_weights for module in model.modules() if hasattr(module, "_init_weights")]
    initializers.append(lambda module: module.reset_parameters())
    modules, found = list(plain_modules(model)), []
    waiting = {
        prefix + name: (module, name)
        for prefix, module in modules
        for name in sorted(module._non_persistent_buffers_set)
        if _is_meta(module._buffers.get(name))
    }
    for prefix, module in reversed(modules):  # a buffer's own module first. Some are set by a module further up
        inside = [name.removeprefix(prefix) for name in waiting if name.startswith(prefix)]
        values = _recompute(module, inside, initializers) if inside else {}
        found += [(*waiting.pop(prefix + name), value) for name, value in values.items()]
    missing = list(waiting)
    for prefix, module in modules:
        if not module._forward_pre_hooks:  # the hooks of weight_norm and pruning set such attributes on each call
            missing += [prefix + name for name, value in vars(module).items() if _is_meta(value)]
    if missing:
        raise QadmmError(
            f"The file cannot fill {listed(missing)}, which is on the meta device and not in the state_dict. "
            "Create it with device='cpu', or build the model under accelerate.init_empty_weights()."
        )
    return found


def _is_meta(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_meta


def _recompute(module: nn.Module, names: list[str], initializers: list[Callable[..., Any]]) -> dict[str, Tensor]:
    """A buffer counts as computed if an initializer brings it to the same values from zeros and from ones."""
    values: dict[str, Tensor] = {}
    for initialize in initializers:
        try:
            first, second = (_initialized(module, names, initialize, fill) for fill in (0, 1))
        except Exception:  # the model's own code, which need not exist or work on meta tensors
            continue
        values |= {name: first[name] for name in names if torch.equal(first[name], second[name])}
    return values


def _initialized(module: nn.Module, names: list[str], initialize: Callable[..., Any], fill: int) -> dict[str, Tensor]:
    """Run the initializer on a copy of the module in which only the named buffers have memory."""
    hollow: dict[int, Any] = {id(buffer): torch.empty_like(buffer, device="meta") for buffer in module.buffers()}
    for parameter in module.parameters():
        hollow[id(parameter)] = nn.Parameter(torch.empty_like(parameter, device="meta"), parameter.requires_grad)
    double = copy.deepcopy(module, hollow)
    for name in names:
        parent, _, attribute = name.rpartition(".")
        setattr(double.get_submodule(parent), attribute, torch.full_like(double.get_buffer(name), fill, device="cpu"))
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        initialize(double)
    return {name: double.get_buffer(name).cpu() for name in names}
