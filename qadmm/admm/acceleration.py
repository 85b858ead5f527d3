"""Nesterov's acceleration of ADMM: the next iteration starts from v + weight * (v - previous v), for y and λ alike."""

import math

import torch
from torch import Tensor

from qadmm.admm.penalty import Residuals
from qadmm.errors import unknown

ACCELERATIONS = ("nesterov", "restart", "fast")
DECREASE = 0.999  # η of Goldstein et al.


class Momentum:
    """The weights of one run, or of a batch of runs. It reads no value back to the host.

    - "nesterov" never restarts, and needs both terms to be strongly convex.
    - "restart" starts over when the combined residual ρ‖x - y‖² + ρ‖Δy‖² fails to fall (Acary et al., after Goldstein).
    - "fast" skips the extrapolation when the larger residual fails to fall (fast ADMM as Ghadimi et al. give it).
    """

    def __init__(self, kind: str) -> None:
        if kind not in ACCELERATIONS:
            raise unknown("acceleration", kind, ACCELERATIONS)
        self.kind = kind
        self._alpha: Tensor | float = 1.0
        self._last: Tensor | float = math.inf

    def weight(self, rho: Tensor | float, residuals: Residuals) -> Tensor:
        """Call once an iteration. `residuals.dual` is ρ‖Δy‖, measured from the extrapolated y that it started at."""
        alpha = self._alpha * torch.ones_like(residuals.primal)
        self._alpha = (1 + (1 + 4 * alpha**2).sqrt()) / 2
        weight = (alpha - 1) / self._alpha
        if self.kind == "restart":
            combined = rho * residuals.primal**2 + residuals.dual**2 / rho
            fell = combined < DECREASE * self._last
            self._alpha = torch.where(fell, self._alpha, 1.0)
            self._last = torch.where(fell, combined, self._last / DECREASE)
            return weight * fell
        if self.kind == "fast":
            larger = torch.maximum(residuals.primal, residuals.dual)
            fell, self._last = larger < self._last, larger
            return weight * fell
        return weight
