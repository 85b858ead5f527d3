"""ρ for the ADMM methods: a number that follows a schedule, or one for each layer that follows a rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qadmm.admm.penalty import Residuals
from qadmm.training.options import Options, Penalty
from qadmm.training.stack import Stack
from qadmm.training.state import Extent, State, slot

ADAPTIVE_RANGE = 30.0
"""An adaptive ρ stays within this factor of the default. Rounds without a flip would otherwise raise it for ever."""


@dataclass(kw_only=True, eq=False)
class PenalizedState(State):
    penalty: Tensor | None = slot("penalty", Extent.LAYER, optional=True)
    """ρ, where a rule adapts it."""


class Penalties:
    def __init__(self, options: Options, default: Penalty, round_length: int) -> None:
        self.options, self.default, self.rule, self.round_length = options, default, options.rule, round_length

    def first(self, like: Tensor) -> Tensor | None:
        """A new layer's `PenalizedState.penalty`."""
        return like.new_full((1,), self.scheduled(0), dtype=torch.float32) if self.rule else None

    def scheduled(self, step: int) -> float:
        return self.options.scheduled_penalty(step / self.options.total_steps, self.default)

    def at(self, stack: Stack[Any], step: int) -> Tensor:
        """Each layer's ρ. A schedule moves it only between rounds, so that a round minimises one function."""
        if self.rule:
            return stack.state.penalty.to(stack.dtype, copy=True)
        rho = self.scheduled(step - step % self.round_length)
        return torch.full((len(stack.layers),), rho, dtype=stack.dtype, device=stack.device)

    def report(self, stack: Stack[Any], step: int) -> Tensor | float:
        return stack.state.penalty if self.rule else self.scheduled(step - step % self.round_length)

    def adapt(self, stack: Stack[Any], norms: Sequence[Tensor], step: int) -> None:
        """Apply the rule, from each piece's squared norms of x - y, x, y and u. The caller rescales the dual."""
        assert self.rule is not None
        rho, centre = stack.state.penalty, self.scheduled(step)
        gap, x, y, u = stack.total_by_layer(norms, 4).sqrt().float()
        residuals = Residuals(gap, rho * stack.state.change[:, 0].sqrt(), x.maximum(y), rho * u)
        rho.copy_(self.rule.update(rho, residuals).clamp(centre / ADAPTIVE_RANGE, centre * ADAPTIVE_RANGE))
