"""Names of a model's tensors that stay the same under DDP, torch.compile and activation checkpointing."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

_WRAPPER_CHILDREN = {"_orig_mod", "_checkpoint_wrapped_module"}
_PARALLEL = (nn.DataParallel, nn.parallel.DistributedDataParallel)


def plain_modules(model: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yield (prefix of its tensors' names, module) for every path to a module. Wrappers add nothing to a prefix."""
    yield prefix, model
    for name, child in model._modules.items():
        if child is not None:
            wrapped = name in _WRAPPER_CHILDREN or (name == "module" and isinstance(model, _PARALLEL))
            yield from plain_modules(child, prefix if wrapped else f"{prefix}{name}.")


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
