"""Rules for the penalty ρ. Whoever applies one rescales the scaled dual u = λ/ρ by old ρ / new ρ."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from qadmm.errors import QadmmError, unknown

PENALTIES = ("ghadimi", "di_cairano", "acary", "normal")
"""The initial penalties that the solvers take by name."""


class Residuals(NamedTuple):
    """Norms after one iteration on the constraint x = y. Each is a tensor, so a batch of problems works too."""

    primal: Tensor
    """‖x - y‖"""
    dual: Tensor
    """ρ‖y - previous y‖"""
    primal_scale: Tensor
    """max(‖x‖, ‖y‖)"""
    dual_scale: Tensor
    """‖λ‖"""

    def are_small(self, relative: float, primal_floor: float = 0.0, dual_floor: float = 0.0) -> Tensor:
        """The usual stopping rule. A floor is the absolute tolerance times the root of the residual's length."""
        primal_small = self.primal <= primal_floor + relative * self.primal_scale
        return primal_small & (self.dual <= dual_floor + relative * self.dual_scale)


@runtime_checkable
class PenaltyRule(Protocol):
    """An adaptive rule. It keeps no state, so one rule serves many layers, and it reads no value back to the host."""

    def update(self, rho: Tensor, residuals: Residuals) -> Tensor: ...


@dataclass(frozen=True)
class Geometric:
    """A schedule: ρ goes from `start` to `end` by a constant factor."""

    start: float
    end: float

    def __post_init__(self) -> None:
        if not (0 < self.start < math.inf and 0 < self.end < math.inf):
            raise QadmmError(f"ρ must be positive and finite, not {self.start!r} to {self.end!r}.")

    def __call__(self, progress: float) -> float:
        """ρ at a fraction of the run, from 0 to 1."""
        return self.start * (self.end / self.start) ** progress


@dataclass(frozen=True)
class Balanced:
    """He, Yang and Wang's balancing: change ρ by `factor` when one residual exceeds `ratio` times the other."""

    ratio: float = 10.0
    factor: float = 2.0

    def __post_init__(self) -> None:
        _check_factors(ratio=self.ratio, factor=self.factor)

    def update(self, rho: Tensor, residuals: Residuals) -> Tensor:
        raised = torch.where(residuals.primal > self.ratio * residuals.dual, rho * self.factor, rho)
        return torch.where(residuals.dual > self.ratio * residuals.primal, rho / self.factor, raised)


@dataclass(frozen=True)
class Wohlberg:
    """Wohlberg's balancing of the relative residuals, which does not depend on the problem's units.

    When primal / dual is more than `ratio` away from `target`, ρ moves by the root of that, up to `max_factor`.
    """

    ratio: float = 10.0
    max_factor: float = 100.0
    target: float = 1.0

    def __post_init__(self) -> None:
        _check_factors(ratio=self.ratio, max_factor=self.max_factor)
        if not 0 < self.target < math.inf:
            raise QadmmError(f"target must be positive and finite, not {self.target!r}.")

    def update(self, rho: Tensor, residuals: Residuals) -> Tensor:
        primal, dual = residuals.primal / residuals.primal_scale, residuals.dual / residuals.dual_scale
        excess = primal / (self.target * dual)  # 0/0 fails both comparisons below, and so keeps ρ
        factor = excess.sqrt().clamp(1 / self.max_factor, self.max_factor)
        return torch.where((excess > self.ratio) | (excess < 1 / self.ratio), rho * factor, rho)


class Secant(NamedTuple):
    """Inner products of a change s in one term's argument and the change d in its (sub)gradient."""

    ss: Tensor
    sd: Tensor
    dd: Tensor


@dataclass(frozen=True)
class Spectral:
    """Xu, Figueiredo and Goldstein's rule: ρ is the geometric mean of the two terms' Barzilai-Borwein curvatures.

    A curvature counts only if the correlation behind it exceeds `correlation`. ρ moves by at most `max_factor`.
    """

    correlation: float = 0.2
    max_factor: float = 100.0

    def __post_init__(self) -> None:
        _check_factors(max_factor=self.max_factor)
        if not 0 <= self.correlation < 1:
            raise QadmmError(f"correlation must be in [0, 1), not {self.correlation!r}.")

    def update(self, rho: Tensor, residuals: Residuals, secants: tuple[Secant, Secant] | None = None) -> Tensor:
        """`secants` are those of f and g. Norms alone give only g's curvature ‖Δλ‖/‖Δy‖, with no correlation test."""
        if secants is None:
            estimate = rho * (rho * residuals.primal / residuals.dual)
        else:
            first, second = map(self._curvature, secants)
            estimate = torch.where(first.isnan(), second, torch.where(second.isnan(), first, (first * second).sqrt()))
        usable = estimate.isfinite() & (estimate > 0)
        return torch.where(usable, estimate.clamp(rho / self.max_factor, rho * self.max_factor), rho)

    def _curvature(self, secant: Secant) -> Tensor:
        """The hybrid of the two Barzilai-Borwein estimates, or NaN where it is not to be trusted."""
        steepest, minimal = secant.dd / secant.sd, secant.sd / secant.ss
        hybrid = torch.where(2 * minimal > steepest, minimal, steepest - minimal / 2)
        return torch.where(secant.sd > self.correlation * secant.ss.sqrt() * secant.dd.sqrt(), hybrid, math.nan)


def _check_factors(**values: float) -> None:
    for name, value in values.items():
        if not value >= 1:
            raise QadmmError(f"{name} must be at least 1, not {value!r}.")


RULES: dict[str, PenaltyRule] = {"he": Balanced(), "wohlberg": Wohlberg(), "spectral": Spectral()}


def as_rule(rule: str | PenaltyRule) -> PenaltyRule:
    """The rule of that name with its paper's constants. A rule object is returned as it is."""
    if isinstance(rule, PenaltyRule):
        return rule
    if not isinstance(rule, str) or rule not in RULES:
        raise unknown("penalty rule", rule, RULES)
    return RULES[rule]
