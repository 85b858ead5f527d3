"""The two things that happen to a scaled dual u = λ/ρ. Both work in place."""

from torch import Tensor


def update_dual_(dual: Tensor, residual: Tensor, step: float | Tensor = 1.0) -> Tensor:
    """u ← u + step·residual, where the residual is that of the constraint x = y."""
    return dual.addcmul_(residual, step) if isinstance(step, Tensor) else dual.add_(residual, alpha=step)


def rescale_dual_(dual: Tensor, old_penalty: float | Tensor, new_penalty: float | Tensor) -> Tensor:
    """Keep λ = ρu as it is while ρ changes."""
    return dual.mul_(old_penalty / new_penalty)
