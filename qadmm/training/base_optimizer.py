"""What ADMMQuantizer must know about the optimizer that it wraps."""

import functools
import inspect
from typing import Any

from torch.optim import Optimizer

from qadmm.errors import QadmmError, warn_user

_WEIGHT_COPIES = {"x0", "slow_buffer", "slow_param", "slow_params", "cached_params", "master_param", "master_weight"}
"""The state keys under which MADGRAD, Lookahead, Ranger and optimizers with master weights keep their own weights."""


def refuse_unsuitable(base: Optimizer) -> None:
    has_mode = hasattr(base, "train_mode") or any("train_mode" in group for group in base.param_groups)
    if has_mode or "schedulefree" in type(base).__name__.lower():
        raise QadmmError(
            f"{type(base).__name__} is schedule-free: it keeps its own copies of the weights and swaps them in, which "
            "undoes the quantizer's work. Use AdamW or SGD with a learning rate that decays."
        )


def warn_of_weight_copies(base: Optimizer) -> None:
    """Call this once the optimizer has made its state."""
    if copies := _WEIGHT_COPIES.intersection(key for state in base.state.values() for key in state):
        warn_user(
            f"{type(base).__name__} seems to compute the weights from its own copy ({min(copies)!r}), which does not "
            "follow the quantizer's changes. An optimizer that adds a step to the weights, as AdamW does, is safer."
        )


def drives_closure(base: Optimizer) -> bool:
    """Whether the optimizer needs the closure itself, as L-BFGS does."""
    kind: Any = type(base)
    return _needs_closure(kind)


def describe(base: Optimizer) -> dict[str, Any]:
    """The optimizer's kind and numbers. Replicas that step differently drift apart unnoticed."""
    return {"optimizer": type(base).__name__} | {
        f"param_groups.{index}.{key}": value
        for index, group in enumerate(base.param_groups)
        for key, value in group.items()
        if isinstance(value, float | tuple)
    }


@functools.cache
def _needs_closure(kind: type[Optimizer]) -> bool:
    closure = inspect.signature(kind.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty
