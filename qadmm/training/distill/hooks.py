"""Hooks that last for one pass."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn


@contextmanager
def hooked(
    modules: Mapping[str, nn.Module], hook: Callable[..., Any], *, before: bool = False, first: bool = False
) -> Iterator[None]:
    """Have `hook` called with a module's name and a forward hook's arguments, or with `before` a pre-hook's.

    `first` puts it ahead of other hooks, such as FSDP2's, which frees the module's weights. A compiled model runs
    eagerly meanwhile, since compiled code does not notice new hooks.
    """
    with ExitStack() as stack:
        for name, module in modules.items():
            register = module.register_forward_pre_hook if before else module.register_forward_hook
            stack.callback(register(partial(hook, name), prepend=first).remove)
        if modules and "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield
