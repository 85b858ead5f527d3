"""The three baselines of Huang et al."""

from collections.abc import Sequence

from torch import Tensor

from qadmm.training.methods.base import TrainingMethod
from qadmm.training.methods.latent import LatentMethod, LatentState
from qadmm.training.methods.projection import project
from qadmm.training.piece import Piece
from qadmm.training.stack import Stack
from qadmm.training.state import State
from qadmm.weights import QuantizedWeight


class RoundAtEnd(TrainingMethod[State]):
    """GD+Proj: train in float."""

    def start(self, weight: QuantizedWeight, x: Tensor) -> State:
        return State.at(weight)


class ProjectedGradient(RoundAtEnd):
    """PGD: round the weights after each step, or after each `round_length` steps."""

    starts_on_grid = True

    def after_step(self, stacks: Sequence[Stack[State]], step: int) -> None:
        if (step + 1) % (self.options.round_length or 1) == 0:
            for stack in stacks:
                project(stack, Piece.read)
            self.place(stacks, step + 1)


class BinaryConnect(LatentMethod[LatentState]):
    """Courbariaux et al.'s straight-through method: take the gradient at P(z) and apply it to z.

    On a grid without a scale, z is clipped to the grid's range, as published. Clipping would shrink a fitted scale.
    """

    starts_on_grid = True

    def start(self, weight: QuantizedWeight, x: Tensor) -> LatentState:
        return LatentState.at(weight, z=x)

    def point(self, stack: Stack[LatentState], piece: Piece, step: int) -> Tensor:
        return stack.y(piece)

    def after_step(self, stacks: Sequence[Stack[LatentState]], step: int) -> None:
        self.add_parameters(stacks, 1)
        for stack in stacks:
            if not stack.grid.scaled:
                stack.state.z.clamp_(*stack.grid.bounds)
            project(stack, lambda piece, z=stack.state.z: piece.of(z))  # type: ignore[misc]
        self.place(stacks, step + 1)
