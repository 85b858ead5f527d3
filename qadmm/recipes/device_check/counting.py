"""Counts the operator calls of a step."""

from collections.abc import Callable
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

_FREE = {"empty", "empty_like", "new_empty", "lift_fresh", "_unsafe_view"}


class _Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += func.namespace == "aten" and not func.is_view and func.overloadpacket.__name__ not in _FREE
        return func(*args, **(kwargs or {}))


def count_calls(step: Callable[[], object], steps: int) -> float:
    """The mean number of operator calls that compute something. On a GPU each is a kernel launch."""
    with _Counter() as counter:
        for _ in range(steps):
            step()
    return counter.calls / steps
