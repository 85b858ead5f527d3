"""ADMMQuantizer's settings, checked once."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qadmm.admm.penalty import PenaltyRule, as_rule
from qadmm.admm.updates import check_steps
from qadmm.errors import QadmmError, unknown

Penalty = float | Callable[[float], float] | str | PenaltyRule

_ADMM = ("penalty", "dual_step", "relaxation", "round_length")
METHODS = {
    "proximal": (*_ADMM, "max_gain"),
    "admm-q": (*_ADMM, "inexactness"),
    "admm-r": (*_ADMM, "inexactness", "update_probability"),
    "admm-s": (*_ADMM, "inexactness", "soft_weight"),
    "pgd": ("round_length",),
    "gd-proj": (),
    "binary-connect": (),
}
"""Each method, and the options that it uses."""


@dataclass(frozen=True)
class Options:
    """None stands for the method's own default. ADMMQuantizer documents the fields."""

    method: str
    total_steps: int
    penalty: Penalty | None = None
    dual_step: float | None = None
    relaxation: float | None = None
    round_length: int | None = None
    inexactness: float | None = None
    update_probability: float | None = None
    soft_weight: float | None = None
    seed: int = 0
    max_gain: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        for name in sorted({name for names in METHODS.values() for name in names} - set(METHODS[self.method])):
            if getattr(self, name) is not None:
                users = ", ".join(method for method, names in METHODS.items() if name in names)
                raise QadmmError(f"The method {self.method!r} has no use for {name}. It belongs to: {users}.")
        for name in ("total_steps", "round_length"):
            value = getattr(self, name)
            if (value is not None or name == "total_steps") and not (_is_positive(value) and value == int(value)):
                raise QadmmError(f"{name} must be a positive whole number, not {value!r}.")
        for name in ("inexactness", "soft_weight", "update_probability"):
            if (value := getattr(self, name)) is not None and not _is_positive(value):
                raise QadmmError(f"{name} must be positive and finite, not {value!r}.")
        if (self.update_probability or 1) > 1:
            raise QadmmError(f"update_probability must be at most 1, not {self.update_probability!r}.")
        if self.max_gain is not None and not (_is_positive(self.max_gain) and self.max_gain >= 1):
            raise QadmmError(f"max_gain must be finite and at least 1, not {self.max_gain!r}.")
        if self.method == "admm-s" and self.soft_weight is None:
            raise QadmmError(
                "ADMM-S needs soft_weight, its β. y is at most β/ρ from x + λ/ρ, over all weights together."
            )
        check_steps(1.0 if self.relaxation is None else self.relaxation, self.dual_step or 0.0)
        if self.rule is None and self.penalty is not None:
            self.scheduled_penalty(0.0, self.penalty)

    @property
    def rule(self) -> PenaltyRule | None:
        """The adaptive rule, if `penalty` is one."""
        return as_rule(self.penalty) if isinstance(self.penalty, str | PenaltyRule) else None

    def scheduled_penalty(self, progress: float, default: Penalty) -> float:
        """ρ at this fraction of the run. An adaptive rule starts from the default's value."""
        penalty = default if self.penalty is None or self.rule else self.penalty
        rho = penalty(min(progress, 1.0)) if callable(penalty) else penalty
        if not _is_positive(rho):
            raise QadmmError(f"penalty must be positive and finite, not {rho!r}.")
        return float(rho)  # type: ignore[arg-type]


def _is_positive(value: object) -> bool:
    try:
        return not isinstance(value, bool) and bool(0 < value < math.inf)  # type: ignore[operator]
    except TypeError:
        return False
