"""Pieces of the y- and dual updates. They are tensor ops that never read a value back to the host."""

import math

import torch
from torch import Tensor

from qadmm.errors import QadmmError, warn_user

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def random_mask(like: Tensor, probability: float, generator: torch.Generator | None) -> Tensor:
    """ADMM-R: the coordinates of y that take their new value in this round, each with the given probability."""
    return torch.rand(like.shape, generator=generator, device=like.device) < probability


def soft_fraction(distance: Tensor, radius: float | Tensor) -> Tensor:
    """ADMM-S: y = z + fraction * (P(z) - z), where distance = ‖P(z) - z‖ and radius = β/ρ.

    This y minimises β·dist(y, grid) + (ρ/2)‖y - z‖².
    """
    return (radius / distance.clamp_min(torch.finfo(distance.dtype).tiny)).clamp_max(1)


def check_steps(relaxation: float, dual_step: float) -> None:
    """Refuse a relaxation or a dual step that makes no sense, and warn where the theory ends."""
    if not 0 < relaxation <= 2:
        raise QadmmError(f"relaxation must be in (0, 2], not {relaxation!r}.")
    if not 0 <= dual_step < math.inf:
        raise QadmmError(f"dual_step must be finite and at least 0, not {dual_step!r}.")
    if dual_step > GOLDEN_RATIO:
        warn_user(f"dual_step={dual_step} is past the golden ratio, beyond which ADMM is not known to converge.")


def lyapunov_measure(dual_error: float, y_error: float, primal: float, *, rho: float, dual_step: float = 1.0) -> float:
    """Gu and Yang's Rᵏ, from the norms ‖λ - λ*‖, ‖y - y*‖ and ‖Ax - y‖.

    On a convex problem with a fixed ρ and no relaxation it never grows, if the dual step γ is at most the golden ratio.
    They define it for γ ≥ 1. Below that, the last term's weight γ - 1 becomes γ(1 - γ).
    """
    weight = max(dual_step - 1, dual_step * (1 - dual_step))
    return dual_error**2 + rho**2 * (dual_step * y_error**2 + weight * primal**2)
