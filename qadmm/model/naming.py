"""Names of a model's tensors that stay the same under DDP, torch.compile and activation checkpointing."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

_WRAPPER_CHILDREN = {"_orig_mod", "_checkpoint_wrapped_module"}
_PARALLEL = (nn.DataParallel, nn.parallel.DistributedDataParallel)

Lineage = tuple[tuple[str, nn.Module], ...]
"""The modules from a model down to one of its parts, each with the name that its parent gives it."""


def plain_modules(model: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yield (prefix of its tensors' names, module) for every path to a module. Wrappers add nothing to a prefix."""
    return ((path, lineage[-1][1]) for path, lineage in lineages((("", model),), prefix))


def lineages(lineage: Lineage, prefix: str = "") -> Iterator[tuple[str, Lineage]]:
    """`plain_modules` of the last module in `lineage`, with each module's ancestors. Wrappers are no ancestors."""
    yield prefix, lineage
    own_name, module = lineage[-1]
    for name, child in module._modules.items():
        if child is not None and _is_wrapped(module, name):
            yield from lineages((*lineage[:-1], (own_name, child)), prefix)
        elif child is not None:
            yield from lineages((*lineage, (name, child)), f"{prefix}{name}.")


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside torch.compile, DDP and activation checkpointing."""
    inner = [child for name, child in model._modules.items() if child is not None and _is_wrapped(model, name)]
    return unwrapped(inner[0]) if inner else model


def _is_wrapped(module: nn.Module, child: str) -> bool:
    if child == vars(module).get("_qadmm_wraps"):  # a PEFT wrapper whose adapters are merged and gone
        return True
    return child in _WRAPPER_CHILDREN or (child == "module" and isinstance(module, _PARALLEL))


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The model's own parameter and persistent buffer objects by plain name. A tied one appears under each name."""
    return {
        prefix + name: tensor
        for prefix, module in plain_modules(model)
        for name, tensor in (*module._parameters.items(), *module._buffers.items())
        if tensor is not None and name not in module._non_persistent_buffers_set
    }


def plain_state(model: nn.Module) -> dict[str, Any]:
    """`named_tensors`, and the extra state of modules that define `get_extra_state`."""
    extra = {
        f"{prefix}_extra_state": module.get_extra_state()
        for prefix, module in plain_modules(model)
        if type(module).get_extra_state is not nn.Module.get_extra_state
    }
    return named_tensors(model) | extra
