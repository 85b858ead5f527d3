"""The updates of consensus ADMM, one agent at a time, and the penalties for which Hong et al. prove convergence.

Agent k holds x and the unscaled dual λ for the constraint x = y, where y is shared. In a round:

1. y = prox(Σ contribution(x, λ, ρ) / Σρ), summed over all agents, idle or not. This sum is the only communication.
2. Each agent that takes part minimises g(x) + (ρ/2)‖x - anchor(y, λ, ρ)‖², or takes `linearized_step`.
3. The same agents take `dual_update`.
"""

import math

import numpy as np
from torch import Tensor


def contribution(x: Tensor, dual: Tensor, rho: float | Tensor) -> Tensor:
    """ρx + λ, an agent's term in the sum that gives the shared variable."""
    return rho * x + dual


def anchor(shared: Tensor, dual: Tensor, rho: float | Tensor) -> Tensor:
    """y - λ/ρ, the point that the penalty pulls an agent's x toward."""
    return shared - dual / rho


def linearized_step(
    shared: Tensor, gradient: Tensor, dual: Tensor, rho: float | Tensor, lipschitz: float | Tensor
) -> Tensor:
    """The x of proximal ADMM, y - (∇g(y) + λ)/(ρ + L). The gradient is taken at the shared y, not at the old x."""
    return shared - (gradient + dual) / (rho + lipschitz)


def dual_update(dual: Tensor, x: Tensor, shared: Tensor, rho: float | Tensor, dual_step: float = 1.0) -> Tensor:
    """λ + γρ(x - y)"""
    return dual + dual_step * rho * (x - shared)


def penalty_bound(lipschitz: float, *, convex: bool = False) -> float:
    """Exact steps converge for any ρ above this, if the gradient is L-Lipschitz (Assumptions A2 and C2).

    They need ρ·m > 2L², where the subproblem's modulus of convexity m is at least ρ - L, or ρ for a convex term.
    """
    return (math.sqrt(2) if convex else 2) * lipschitz


def proximal_penalty_bound(lipschitz: float, *, period: int = 1) -> float:
    """Linearized steps converge for any ρ above this, if no agent waits more than `period` rounds (Assumption B)."""
    cubics = [1, -7, -4, -16], [1, 0, -16 * period**2, -64 * period**2]  # (2.50) and (2.51), in ρ/L
    return lipschitz * max(float(np.roots(cubic).real.max()) for cubic in cubics)
