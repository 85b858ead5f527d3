"""Runs the step's arithmetic as it is written, or compiled into one kernel for each function."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from qadmm.errors import warn_user

P = ParamSpec("P")
R = TypeVar("R")

_VARIANTS = 256
"""A function is compiled once for each grid, dtype and kind of grouping. torch's own limit is 8."""


class Compiler:
    def __init__(self) -> None:
        self.works = True
        self._ready: set[torch.device] = set()
        self._refused: set[Any] = set()
        """The functions and shapes that the compiler has failed on."""

    def prepare(self, devices: set[torch.device]) -> None:
        """Stop compiling, with a warning, unless torch.compile can build a kernel for each device."""
        for device in devices - self._ready:
            if self.works and (fault := _compiler_fault(device)):
                self.works = False
                warn_user(
                    f"fused=True needs a compiler for {device.type}: a C++ compiler on a CPU, Triton on a GPU. "
                    f"The step runs eagerly instead. torch.compile said: {fault}"
                )
            self._ready.add(device)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to call `run`."""
        if not self.works:
            return contextlib.nullcontext()
        return torch._dynamo.config.patch(
            recompile_limit=_VARIANTS, accumulated_recompile_limit=_VARIANTS, specialize_float=True, specialize_int=True
        )

    def run(self, function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """A failure to compile comes before any argument is changed, so the function can still run as it is written."""
        if self.works and not (self._refused and _case(function, args) in self._refused):
            try:
                return _compiled(function)(*map(_unviewed, args), **kwargs)
            except torch._dynamo.exc.TorchDynamoException as error:
                self._refused.add(case := _case(function, args))
                warn_user(
                    f"With fused=True, torch.compile failed on {function.__name__} for weights viewed as "
                    f"{list(case[1])}, which therefore runs eagerly: {_first_line(error)}"
                )
        return function(*args, **kwargs)


def _case(function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    return function, *(value.shape for value in args if isinstance(value, Tensor))


def _first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True, fullgraph=True)


def _unviewed(value: Any) -> Any:
    """torch.compile also specialises on the tensor that an argument is a view of. A detached one has none."""
    return value.detach() if isinstance(value, Tensor) and value._is_view() else value


def _probe(values: Tensor) -> Tensor:
    return values * 2 + 1


def _compiler_fault(device: torch.device) -> str | None:
    try:
        _compiled(_probe)(torch.zeros(8, device=device))
    except Exception as error:  # each backend and platform has errors of its own
        return _first_line(error)
    return None
