"""Module hooks and attributes that last for a while, and hooks that are copied with a model."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import nn


def set_until_exit(stack: ExitStack, owner: object, name: str, value: Any) -> None:
    """Set an attribute, and restore it when the stack closes."""
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def uncompiled() -> AbstractContextManager[Any]:
    """Run compiled models eagerly, since compiled code does not notice new hooks."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


@contextmanager
def hooked(
    modules: Mapping[str, nn.Module], hook: Callable[..., Any], *, before: bool = False, first: bool = False
) -> Iterator[None]:
    """Have `hook` called with a module's name and a forward hook's arguments, or with `before` a pre-hook's.

    `first` puts it ahead of other hooks, such as FSDP2's, which frees the module's weights.
    """
    with ExitStack() as stack:
        for name, module in modules.items():
            register = module.register_forward_pre_hook if before else module.register_forward_hook
            stack.callback(register(partial(hook, name), prepend=first).remove)
        if modules:
            stack.enter_context(uncompiled())
        yield


def find_hook(module: nn.Module, kind: type) -> Any:
    """The module's forward pre-hook of this class, or None."""
    return next((hook for hook in module._forward_pre_hooks.values() if type(hook) is kind), None)


def remove_hook(module: nn.Module, hook: object) -> None:
    """Remove a hook and its bound methods. A handle would point at the original's hooks after a model is copied."""
    for hooks in (module._forward_pre_hooks, module._forward_hooks):
        for key in [key for key, one in hooks.items() if getattr(one, "__self__", one) is hook]:
            del hooks[key]
            module._forward_pre_hooks_with_kwargs.pop(key, None)
            module._forward_hooks_always_called.pop(key, None)
