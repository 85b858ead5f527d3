"""Divides a model into blocks by its structure, and intercepts their calls."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from qadmm.calibration.capture.memory import Trimmer

_CONTAINERS = nn.ModuleList, nn.ModuleDict, nn.Sequential


def blocks_of(model: nn.Module) -> list[nn.Module]:
    return list(dict.fromkeys(_cover(model)))


@contextmanager
def intercepted(blocks: Iterable[nn.Module], handler: Callable[..., Any]) -> Iterator[None]:
    """Calling a block calls `handler(block, *args, **kwargs)`. `block._call_impl` runs its hooks and its forward."""
    with ExitStack() as stack:
        for block in blocks:
            stack.callback(_set_call, block, vars(block).get("_compiled_call_impl"))
            _set_call(block, partial(handler, block))
        yield


def checkpointed(model: nn.Module, mode: TorchFunctionMode) -> AbstractContextManager[None]:
    """Activation checkpointing: the backward pass runs each block of several layers again, under `mode`."""

    def call(block: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        def run(*given: Any) -> Any:
            trim()
            return block._call_impl(*given, **kwargs)

        return checkpoint(run, *args, use_reentrant=False, context_fn=lambda: (nullcontext(), mode))

    trim = Trimmer(seconds=0)
    return intercepted((block for block in blocks_of(model) if _matrices(block) > 1), call)


def _set_call(block: nn.Module, call: Callable[..., Any] | None) -> None:
    vars(block).pop("_compiled_call_impl", None)
    vars(block).update({} if call is None else {"_compiled_call_impl": call})


def _cover(module: nn.Module) -> Iterator[nn.Module]:
    """Modules that cover a model: the items of its lists of layers, and whatever stands beside those lists."""
    for child in module.children():
        inner: Mapping[str, nn.Module] = dict(child.named_modules())
        if isinstance(module, _CONTAINERS):
            is_split = any(_is_stack(one) and "expert" not in name for name, one in inner.items())
        else:
            is_split = any(isinstance(one, _CONTAINERS) and _matrices(one) for one in inner.values())
        yield from _cover(child) if is_split or isinstance(child, nn.ModuleList | nn.ModuleDict) else [child]


def _is_stack(module: nn.Module) -> bool:
    """Whether it lists several blocks of one class."""
    kinds = Counter(type(child) for child in module.children() if _matrices(child) > 1)
    return isinstance(module, _CONTAINERS) and max(kinds.values(), default=0) > 1


def _matrices(module: nn.Module) -> int:
    return sum(parameter.dim() > 1 for parameter in module.parameters())
