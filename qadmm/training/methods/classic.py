"""ADMM-Q, ADMM-R and ADMM-S as Huang et al. publish them, with inexact x-updates by the base optimizer.

The parameter is x, and the base optimizer minimises L(x) = f(x) + ⟨λ, x - y⟩ + (ρ/2)‖x - y‖². A round ends with

    λ ← λ + dual_step·ρ(h - y),    y ← P(h + λ/ρ),    where h = relaxation·x + (1 - relaxation)·y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from qadmm.admm.dual import rescale_dual_, update_dual_
from qadmm.admm.updates import soft_fraction
from qadmm.errors import QadmmError
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.methods.penalties import PenalizedState, Penalties
from qadmm.training.methods.projection import project, random_choice, round_seed, squared_norms
from qadmm.training.options import Options
from qadmm.training.piece import Piece
from qadmm.training.stack import Stack
from qadmm.training.state import Extent, slot
from qadmm.weights import QuantizedWeight

PENALTY = 1e-3
ROUNDS = 8
PROBABILITY = 0.3
"""The defaults are the paper's settings for MNIST with pre-training."""


@dataclass(kw_only=True, eq=False)
class ClassicState(PenalizedState):
    dual: Tensor = slot("dual", Extent.WEIGHT)
    """u = λ/ρ"""
    soft_y: Tensor | None = slot("latent", Extent.WEIGHT, optional=True)
    """ADMM-S's y, which lies between x + u and the grid."""
    round_start: Tensor | None = slot("anchor", Extent.WEIGHT, optional=True)
    """x at the start of the round, for the inexactness test."""


Stacks = Sequence[Stack[ClassicState]]


class Classic(TrainingMethod[ClassicState]):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.length = int(options.round_length or max(1, options.total_steps // ROUNDS))
        self.penalties = Penalties(options, PENALTY, self.length)
        self.probability = (options.update_probability or PROBABILITY) if options.method == "admm-r" else None
        self.dual_step = 1.0 if options.dual_step is None else options.dual_step
        self.soft = options.method == "admm-s"

    def start(self, weight: QuantizedWeight, x: Tensor) -> ClassicState:
        return ClassicState.at(
            weight,
            dual=x.new_zeros(()).expand_as(x),
            penalty=self.penalties.first(x),
            soft_y=x if self.soft else None,
            round_start=x if self.options.inexactness else None,
        )

    def adjust_gradients(self, stacks: Stacks, step: int, evaluation: int | None) -> Tensor | None:
        self._make_gradients_dense(stacks)
        if not evaluation:
            if step == 0 and self.soft:
                self._soften(stacks, 0)
            if self.options.inexactness and self._accurate_enough(stacks, step):
                self._end_round(stacks, step, step)
        terms = []
        for stack in stacks:
            penalty = self.penalties.at(stack, step)
            for piece in stack.pieces:
                gap, rho = self._gap(stack, piece), piece.each(penalty)
                if evaluation is not None:
                    with_gap, without = squared_norms(gap, piece.of(stack.state.dual))
                    terms.append((rho.flatten() * (with_gap - without)).sum().to(stacks[0].device) / 2)
                piece.write(piece.read("grad").addcmul_(gap, rho), "grad")
        return torch.stack(terms).sum() if terms else None

    def after_step(self, stacks: Stacks, step: int) -> None:
        if (step + 1) % self.length == 0:
            self._end_round(stacks, step, step + 1)

    def penalty(self, stack: Stack[ClassicState], step: int) -> Tensor | float:
        return self.penalties.report(stack, step)

    def _make_gradients_dense(self, stacks: Stacks) -> None:
        for layer in (layer for stack in stacks for layer in stack.layers):
            if layer.parameter.grad is None:
                layer.parameter.grad = torch.zeros_like(layer.parameter)
            elif layer.parameter.grad.is_sparse:
                raise QadmmError(f"{layer.name} has a sparse gradient, which {self.options.method} cannot add to.")

    def _y(self, stack: Stack[ClassicState], piece: Piece) -> Tensor:
        """In a new tensor."""
        return stack.y(piece) if stack.state.soft_y is None else piece.of(stack.state.soft_y).clone()

    def _gap(self, stack: Stack[ClassicState], piece: Piece) -> Tensor:
        """x - y + u, which is ∇(L - f) / ρ."""
        y = self._y(stack, piece)
        return torch.sub(piece.read(), y, out=y).add_(piece.of(stack.state.dual))

    def _accurate_enough(self, stacks: Stacks, step: int) -> bool:
        """Remark 4.2's test, ‖∇L‖ ≤ ργ·min(‖x - y‖, ‖x - x at the round's start‖). It waits for the device."""
        totals = []
        for stack in stacks:
            assert stack.state.round_start is not None
            norms, penalty = [], self.penalties.at(stack, step)
            for piece in stack.pieces:
                x, slope = piece.read(), self._gap(stack, piece).addcdiv_(piece.read("grad"), piece.each(penalty))
                norms.append(squared_norms(slope, x - self._y(stack, piece), x - piece.of(stack.state.round_start)))
            totals.append(stack.total_by_layer(norms, 3).sum(1).to(stacks[0].device))
        slope_norm, *distances = torch.stack(totals).sum(0).sqrt().tolist()
        return slope_norm <= (self.options.inexactness or 0) * min(distances)

    def _end_round(self, stacks: Stacks, step: int, next_step: int) -> None:
        for stack in stacks:
            self._update_dual(stack, step, next_step)
            chosen = None
            if self.probability is not None:
                seed = round_seed(self.options.seed, next_step)
                chosen = partial(random_choice, stack, probability=self.probability, seed=seed)
            if (soft_y := stack.state.soft_y) is not None:
                for piece in stack.pieces:
                    piece.of(soft_y).copy_(self._target(stack, piece))
            project(stack, partial(self._y if self.soft else self._target, stack), chosen)
            if (round_start := stack.state.round_start) is not None:
                for piece in stack.pieces:
                    piece.of(round_start).copy_(piece.read())
        if self.soft:
            self._soften(stacks, next_step)

    def _target(self, stack: Stack[ClassicState], piece: Piece) -> Tensor:
        """h + u, the point that the y-update projects."""
        x, u = piece.read(), piece.of(stack.state.dual)
        return x + u if self.options.relaxation is None else self._y(stack, piece).lerp_(x, self.options.relaxation) + u

    def _update_dual(self, stack: Stack[ClassicState], step: int, next_step: int) -> None:
        norms, old = [], self.penalties.at(stack, step)
        for piece in stack.pieces:
            x, y, u = piece.read(), self._y(stack, piece), piece.of(stack.state.dual)
            update_dual_(u, x - y, self.dual_step * (self.options.relaxation or 1.0))
            if self.penalties.rule:
                norms.append(squared_norms(x - y, x, y, u))
        if self.penalties.rule:
            self.penalties.adapt(stack, norms, step)
        new = self.penalties.at(stack, next_step)
        for piece in stack.pieces:
            rescale_dual_(piece.of(stack.state.dual), piece.each(old), piece.each(new))

    def _soften(self, stacks: Stacks, step: int) -> None:
        """Move `soft_y` from x + u toward the grid. The distance to the grid is one norm over all layers."""
        squares = []
        for stack in stacks:
            norms = [squared_norms(stack.y(piece) - self._y(stack, piece)) for piece in stack.pieces]
            squares.append(stack.total_by_layer(norms, 1).sum().to(stacks[0].device))
        distance = torch.stack(squares).sum().sqrt()
        for stack in stacks:
            assert stack.state.soft_y is not None
            radius = (self.options.soft_weight or 0) / self.penalties.at(stack, step)
            fraction = soft_fraction(distance.to(stack.device), radius).to(stack.dtype)
            for piece in stack.pieces:
                piece.of(stack.state.soft_y).lerp_(stack.y(piece), piece.each(fraction))
