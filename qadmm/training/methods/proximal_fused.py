"""The default method with compiled kernels.

A compiled kernel is bound by memory, not by arithmetic. So instead of subtracting the parameter from z before the base
optimizer's step, which is a pass over both, it computes again afterwards what the parameter was: S(z).
"""

from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

from torch import Tensor

from qadmm.training import fusion
from qadmm.training.methods import proximal_kernels as kernels
from qadmm.training.methods import proximal_rules as rules
from qadmm.training.methods.proximal import Proximal, ProximalStack
from qadmm.training.options import Options
from qadmm.training.piece import Piece

P = ParamSpec("P")
R = TypeVar("R")


class FusedProximal(Proximal):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._compiler = fusion.Compiler()
        self._fades_for: object = None
        self._last_fades: list[Tensor | None] = []

    def before_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        self._compiler.prepare({stack.device for stack in stacks})
        with self._compiler.scope():
            super().before_step([stack for stack in stacks if not self._recomputes(stack)], step)
            for stack in filter(self._recomputes, stacks):
                for piece in () if stack.is_placed else stack.pieces:
                    self.write(stack, piece, step)

    def abandon_step(self, stacks: Sequence[ProximalStack]) -> None:
        super().abandon_step([stack for stack in stacks if not self._recomputes(stack)])

    def after_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        with self._compiler.scope():
            super().after_step(stacks, step)
        for stack in stacks:
            stack.is_placed = True

    def run(self, kernel: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        return self._compiler.run(kernel, *args, **kwargs)

    def first_softness(self, stack: ProximalStack, piece: Piece) -> Tensor | float:
        """A kernel would be compiled anew for each number."""
        if not self._compiler.works:
            return super().first_softness(stack, piece)
        return piece.kept("softness tensor", stack.state.first_softness, piece.each)

    def spare(self, piece: Piece, count: int = 2) -> kernels.Spare:
        return (None, None) if self._compiler.works else super().spare(piece, count)

    def advance(self, stack: ProximalStack, piece: Piece, step: int) -> None:
        if not self._recomputes(stack):
            super().advance(stack, piece, step)
            return
        parts = self.step_parts(stack, piece)[:4]
        self.run(kernels.advance, stack.grid, *parts, self.first_softness(stack, piece), *self._fades(stack, step))
        piece.write(parts[1])

    def close_step(self, stack: ProximalStack, piece: Piece, step: int) -> tuple[Tensor, Tensor]:
        if not self._recomputes(stack):
            return super().close_step(stack, piece, step)
        parts = self.step_parts(stack, piece)
        tiles = self.run(kernels.close_recomputed_step, stack.scheme, *parts, self.softness(stack, piece, step))
        return tiles, rules.sample(piece, parts[1]).clone()

    def _fades(self, stack: ProximalStack, step: int) -> tuple[Tensor | None, Tensor | None]:
        """`fade` at this step and the next, as tensors that all pieces on a device share."""
        if (key := (step, stack.device)) != self._fades_for:
            fades = self.fade(step), self.fade(step + 1)
            like = stack.state.first_softness
            self._fades_for, self._last_fades = (
                key,
                [None if one is None else like.new_full((1,), one) for one in fades],
            )
        return self._last_fades[0], self._last_fades[1]

    def _recomputes(self, stack: ProximalStack) -> bool:
        """A half-precision parameter is S(z) rounded, and the compiler drops roundings."""
        return self._compiler.works and stack.layers[0].parameter.dtype == stack.dtype
