"""Rules for the penalty ρ. Whoever applies one rescales the scaled dual u = λ/ρ by old ρ / new ρ."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.errors import QadmmError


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

    def update(self, rho: Tensor, residuals: Residuals) -> Tensor:
        raised = torch.where(residuals.primal > self.ratio * residuals.dual, rho * self.factor, rho)
        return torch.where(residuals.dual > self.ratio * residuals.primal, rho / self.factor, raised)
