"""Classical ADMM solvers, one file per problem. Each loads on first use, as some need the `solvers` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from qadmm.solvers.solution import Solution, Status

if TYPE_CHECKING:
    from qadmm.solvers.discrete import is_stationary, solve_discrete

_HOMES = {
    "is_stationary": "discrete",
    "solve_discrete": "discrete",
}

__all__ = ["Solution", "Status", "is_stationary", "solve_discrete"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
