"""The default ADMM method, with what distillation adds to it: steps for the scales, and a pull by importance."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qadmm.calibration.metric import positive_median
from qadmm.distributed import local
from qadmm.grids import Scales
from qadmm.training.distill.optimizer import RelativeAdam
from qadmm.training.distill.scales import ScaleSteps
from qadmm.training.distill.schedule import Schedule, SettlingSchedule
from qadmm.training.methods.proximal import Proximal, ProximalStack
from qadmm.training.options import Options
from qadmm.training.piece import Piece

_TYPICAL = 0.5  # a layer's median gradient over its root mean square, roughly
_LEAST_IMPORTANCE = 0.5


class ScaleLearning(Proximal):
    def __init__(self, options: Options, schedule: Schedule, scale_steps: ScaleSteps) -> None:
        super().__init__(options)
        self._schedule, self._scale_steps = schedule, scale_steps

    def before_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        self._scale_steps.step(stacks, self._schedule.float_rate(step))
        super().before_step(stacks, step)


class Settling(ScaleLearning):
    """Follows each step with the proximal map of Σ λᵢ|zᵢ - P(z)ᵢ|, as ProxQuant (Bai et al.) does with one λ for all.

    A narrowing ramp leaves the weights that matter most between two levels until the end, and rounding them then loses
    more than training has gained. Here λᵢ is in proportion to the weight's curvature. So those weights settle first,
    and the others make up for their errors.
    """

    _schedule: SettlingSchedule

    def __init__(
        self, options: Options, schedule: SettlingSchedule, scale_steps: ScaleSteps, adam: RelativeAdam
    ) -> None:
        """`adam` is the base optimizer."""
        super().__init__(options, schedule, scale_steps)
        self._adam = adam

    def after_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        typical, schedule = self._typical_gradient(stacks), self._schedule
        pull = schedule.weight_rate(step) * schedule.pull(step)
        for stack in stacks:
            spacing = stack.grid.spacing
            pulls = stack.tensor([pull * spacing * schedule.share(one.parameter) for one in stack.layers], stack.dtype)
            for piece in stack.pieces:
                scales = piece.place(stack.state.scales)
                importance = self._root_squares(piece).mul_(scales.scale.abs() * (spacing / typical.to(stack.device)))
                _pull(stack, piece, scales, importance.clamp_min_(_LEAST_IMPORTANCE).mul_(piece.each(pulls)))
        super().after_step(stacks, step)

    def _root_squares(self, piece: Piece) -> Tensor:
        """The size of the gradients, in `spare(1)`. Its square is in proportion to the curvature.

        Adam divides the gradient by this size, so a pull that grows with it is a force that grows with its square.
        """
        out = piece.spare(1)
        parts = piece.as_rows(out).split([rows.stop - rows.start for _, _, rows in piece.members])
        for part, (layer, _, rows) in zip(parts, piece.members, strict=True):
            torch.sqrt(torch.atleast_1d(local(self._adam.moments[layer.parameter][1]))[rows], out=part)
        return out

    def _typical_gradient(self, stacks: Sequence[ProximalStack]) -> Tensor:
        """That of a typical weight in the median layer, for a move of one spacing. Idle layers do not count."""
        layers = []
        for stack in stacks:
            noise = torch.stack([self._adam.noise[layer.parameter] for layer in stack.layers])
            squares = noise * stack.mean_by_layer(stack.state.scale.square().mean(1)) * stack.grid.spacing**2
            layers.append(squares.to(stacks[0].device))
        return positive_median(torch.cat(layers))[0].sqrt() * _TYPICAL


def _pull(stack: ProximalStack, piece: Piece, scales: Scales, reach: Tensor) -> None:
    """Move each weight toward its nearest level by up to `reach`. Within a step, z lacks the parameter's values."""
    z, stepped = piece.view_of("z", stack.state.z), piece.read(briefly=True)
    levels = scales.to_levels(z.add_(stepped), out=z).clamp_(*stack.grid.bounds)
    gap = stack.grid.project_(piece.spare(2).copy_(levels)).sub_(levels).clamp_max_(reach)
    scales.to_values(levels.add_(gap.clamp_min_(reach.neg_())), out=z).sub_(stepped)
