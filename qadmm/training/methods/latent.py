"""Methods that keep the float weights in their state, because the parameter holds a point on or near the grid."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from qadmm.training.methods.base import TrainingMethod
from qadmm.training.piece import Piece
from qadmm.training.stack import Stack
from qadmm.training.state import Extent, State, slot
from qadmm.weights import QuantizedWeight


@dataclass(kw_only=True, eq=False)
class LatentState(State):
    z: Tensor = slot("latent", Extent.WEIGHT)
    """The float weights whose projection is the discrete model."""


L = TypeVar("L", bound=LatentState)


class LatentMethod(TrainingMethod[L]):
    """The base optimizer steps from the parameter's point, and z moves by the same amount, times a gain.

    `before_step` subtracts the parameter from z and `after_step` adds it again. So no copy of it is needed, z stays in
    float32 beside a half-precision parameter, and an optimizer that calls its closure several times needs no care.
    """

    @abstractmethod
    def point(self, stack: Stack[L], piece: Piece, step: int) -> Tensor:
        """What the parameters should hold, in a new tensor."""

    def gain(self, stack: Stack[L]) -> Tensor | None:
        """For each layer, how many times the base optimizer's step z moves. None and 0 stand for 1."""
        return None

    def steepness(self, stack: Stack[L], piece: Piece, step: int) -> Tensor | float:
        """The factor by which `point` can magnify a rounding error in z, leaving ties aside."""
        return 0.0

    def place(self, stacks: Sequence[Stack[L]], step: int) -> None:
        for stack in stacks:
            for piece in stack.pieces:
                piece.write(self.point(stack, piece, step))

    def before_step(self, stacks: Sequence[Stack[L]], step: int) -> None:
        self.add_parameters(stacks, -1)

    def abandon_step(self, stacks: Sequence[Stack[L]]) -> None:
        self.add_parameters(stacks, 1)

    def add_parameters(self, stacks: Sequence[Stack[L]], sign: int) -> None:
        for stack in stacks:
            for piece in stack.pieces:
                piece.add_parameters(stack.state.z, self.gain(stack), sign)

    def x(self, stack: Stack[L], piece: Piece) -> Tensor:
        return piece.of(stack.state.z)

    def projection(self, stack: Stack[L], position: int) -> QuantizedWeight:
        """The whole of P(z) for one layer."""
        layer, state = stack.layers[position], stack.part(position)
        z = layer.shard.gather(state.z).reshape(layer.scheme.layout.shape)
        return QuantizedWeight.nearest(z, stack.grid, layer.scheme.layout, state.scales.map(Tensor.clone))

    def count_edits(self, stack: Stack[L], step: int) -> Tensor:
        """For each layer, how many weights others have edited, and how many of those edits are large."""
        return stack.count_by_layer((self._find_edits(stack, piece, step)[:2] for piece in stack.pieces), 2)

    def absorb_edits(self, stack: Stack[L], step: int) -> None:
        """Add each small edit, such as weight decay by hand, to z like a step. After a large one z starts anew."""
        for piece in stack.pieces:
            (edited, large, edit), z = self._find_edits(stack, piece, step), piece.of(stack.state.z)
            z.copy_(torch.where(large, piece.read(), torch.where(edited, z + edit, z)))

    def _find_edits(self, stack: Stack[L], piece: Piece, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """Which weights hold none of the method's point, z and P(z), which of those by far, and the difference."""
        held, z, scales = piece.read(), piece.of(stack.state.z), piece.place(stack.state.scales)
        stored, computed = torch.finfo(stack.layers[0].parameter.dtype), torch.finfo(torch.float32)
        size = (
            held.abs() + scales.scale.abs() * stack.grid.spacing + (0 if scales.offset is None else scales.offset.abs())
        )
        rounding = (held.abs() + stored.tiny) * stored.eps + size * (2 * computed.eps)
        edit = held - self.point(stack, piece, step)
        is_point = edit.abs() <= rounding + size * (4 * computed.eps * self.steepness(stack, piece, step))
        nearest = stack.grid.quantize(z, scales)
        # Comparing distances accepts either neighbour where z lies midway between two levels.
        is_projection = ((held - z).abs() - (nearest - z).abs()).abs() <= rounding
        edited = ~(is_point | is_projection | (held == z))
        return edited, edited & ~(edit.abs() < scales.scale.abs() * (stack.grid.spacing / 4)), edit
