"""Classical ADMM solvers, one file per problem. Each loads on first use, as some need the `solvers` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from qadmm.solvers.solution import Solution, Status

if TYPE_CHECKING:
    from qadmm.solvers.consensus import solve_consensus
    from qadmm.solvers.contact import solve_contact
    from qadmm.solvers.discrete import is_stationary, solve_discrete
    from qadmm.solvers.fclib import ContactProblem, read_fclib
    from qadmm.solvers.qp import QuadraticProgram, solve_qp
    from qadmm.solvers.ridge import solve_ridge
    from qadmm.solvers.sharing import solve_sharing
    from qadmm.solvers.terms import Term
    from qadmm.solvers.tuning import optimal_preconditioner, tune_qp, tune_ridge

_HOMES = {
    "ContactProblem": "fclib",
    "QuadraticProgram": "qp",
    "Term": "terms",
    "is_stationary": "discrete",
    "optimal_preconditioner": "tuning",
    "read_fclib": "fclib",
    "solve_consensus": "consensus",
    "solve_contact": "contact",
    "solve_discrete": "discrete",
    "solve_qp": "qp",
    "solve_ridge": "ridge",
    "solve_sharing": "sharing",
    "tune_qp": "tuning",
    "tune_ridge": "tuning",
}

__all__ = [
    "ContactProblem",
    "QuadraticProgram",
    "Solution",
    "Status",
    "Term",
    "is_stationary",
    "optimal_preconditioner",
    "read_fclib",
    "solve_consensus",
    "solve_contact",
    "solve_discrete",
    "solve_qp",
    "solve_ridge",
    "solve_sharing",
    "tune_qp",
    "tune_ridge",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
