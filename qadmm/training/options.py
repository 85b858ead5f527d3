"""ADMMQuantizer's settings, checked once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from qadmm.admm.penalty import Geometric, PenaltyRule, as_rule
from qadmm.admm.updates import check_steps
from qadmm.errors import QadmmError, unknown

Penalty = float | Callable[[float], float] | str | PenaltyRule

_ADMM = ("penalty", "dual_step", "relaxation", "round_length")
METHODS = {
    "proximal": (*_ADMM, "max_gain", "fused", "compact_state"),
    "admm-q": (*_ADMM, "inexactness"),
    "admm-r": (*_ADMM, "inexactness", "update_probability"),
    "admm-s": (*_ADMM, "inexactness", "soft_weight"),
    "pgd": ("round_length",),
    "gd-proj": (),
    "binary-connect": (),
}
"""Each method, and the options that it uses."""


@dataclass(frozen=True)
class ProximalConstants:
    """The default method's constants. To try others, pass an instance as ADMMQuantizer's `method`."""

    round_length: int = 8
    penalty: Geometric = field(default_factory=lambda: Geometric(1e-4, 10.0))
    penalty_delay: float = 2.0
    """ρ follows `penalty` at progress ** penalty_delay. An earlier pull stops weights that should still flip."""
    dual_ratio: float = 1.0
    """The dual step, as a multiple of the pull c. Far past c, the dual outruns x, and both oscillate."""
    hard_from: float = 0.85
    """The fraction of the run from which training sees only discrete weights."""
    hardening: float = 0.7
    """The softness falls by the factor 1 - (progress / hard_from) ** hardening."""
    margin: float = 0.65
    """How far z may go past the outer levels, in spacings. Without a limit, weights drift too far out ever to flip."""
    calibrated_softness: float = 0.5
    """A calibrated run starts this soft, with each z where S(z) is the calibrated level."""
    scale_rate: float = 1.0
    """A factor on the scales' steps."""
    scale_slack: float = 3.0
    """A scale is at least its least-squares fit over this, so that weights which start at or near zero can grow."""
    least_travel: float = 0.4
    """The gain lengthens steps until step × √total_steps is this many half spacings, times the first softness."""
    max_gain: float = 10.0
    longest_sgd_step: float = 0.05
    """After a calibrated start, the share of its norm by which one gradient may move a parameter under SGD."""
    curvature_weighted: bool = False
    """Whether each weight's ρ is multiplied by the root of Adam's second moment, over that of a typical weight."""
    scale_learning_rate: float = 0.0
    """If not 0, Adam trains the scales' logarithms, at this peak rate for 2 bits and at half for each bit more."""

    @classmethod
    def for_fine_tuning(cls, scale_learning_rate: float) -> "ProximalConstants":
        """The constants of `distill`, for a calibrated start and Adam. Try 0.075 / √total_steps as the rate."""
        return cls(
            round_length=4,
            penalty=Geometric(0.2, 5.0),
            penalty_delay=3.0,
            dual_ratio=0.0,
            margin=0.5,
            scale_rate=0.0,
            max_gain=1.0,
            curvature_weighted=True,
            scale_learning_rate=scale_learning_rate,
        )

    def default_penalty(self, progress: float) -> float:
        return self.penalty(progress**self.penalty_delay)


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
    fused: bool | None = None
    compact_state: bool | None = None
    keep_zeros: bool | None = None
    constants: ProximalConstants = field(default_factory=ProximalConstants)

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
        if (rate := self.constants.scale_learning_rate) != 0 and not _is_positive(rate):
            raise QadmmError(f"scale_learning_rate must be finite and not negative, not {rate!r}.")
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

    def describe(self) -> dict[str, Any]:
        """The settings in a form that processes can compare. A function stands as three of its values."""
        settings = {one.name: getattr(self, one.name) for one in fields(self)}
        if self.rule is None and callable(self.penalty):
            settings["penalty"] = [self.penalty(progress) for progress in (0.0, 0.5, 1.0)]
        return settings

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
