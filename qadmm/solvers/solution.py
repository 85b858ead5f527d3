"""What every solver returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from qadmm.errors import listed


class Status(StrEnum):
    """How a solver ended. Each member equals its string, so `solution.status == "solved"` works."""

    SOLVED = "solved"
    """The solver's stopping test was met. On a nonconvex problem that means stationary, not optimal."""
    ITERATION_LIMIT = "iteration_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    DIVERGED = "diverged"


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. What only one problem has is in `details`, and also reads as an attribute."""

    x: Any
    """A NumPy array or a tensor, with a leading axis if the solver was given a batch of problems."""
    objective: Any
    """A float, or a tensor with one value for each problem of a batch."""
    status: Status
    iterations: int
    details: dict[str, Any] = field(default_factory=dict, repr=False)

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("details", {})  # absent while an instance is copied or unpickled
        if name not in details:
            raise AttributeError(f"This solution has no {name!r}. Its details are: {listed(details, 20)}.")
        return details[name]
