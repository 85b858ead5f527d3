"""Two additions to the default method, for a calibrated start: a penalty that follows curvature, and learned scales.

Calibration chooses codes whose errors cancel, and a code that flips by chance undoes that. Moving a weight by one
spacing Δ pays only if its gradient exceeds hΔ/2, where h is its curvature, but a straight-through step flips it under
any gradient that lasts. So each weight gets a ρ of its own. Adam's second moment v is about proportional to h, and Adam
divides the gradient by √v, which leaves a ρ in proportion to √v. The weights that matter most are thus fixed first, and
the others make up for their errors.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.optim import Optimizer

from qadmm.distributed import local
from qadmm.errors import QadmmError
from qadmm.grids import Grid, Scales
from qadmm.training.methods.proximal import Proximal, ProximalStack, ProximalState
from qadmm.training.options import Options
from qadmm.training.piece import Piece
from qadmm.weights import QuantizedWeight
from qadmm.weights.fitting import multiplied

MOMENTUM, SQUARE_DECAY = 0.8, 0.99
LEAST_SQUARE = 0.1
"""A second moment counts as at least this share of its layer's mean. Else a rare token would move as fast as any."""

_TYPICAL = 0.5  # a layer's median gradient over its root mean square, roughly
_LEAST_IMPORTANCE = 0.5
_SCALE_TERMS = 5


def rate_factor(step: int, total_steps: int) -> float:
    """A warm-up over a twentieth of the run, or over ten steps, and a linear decay to 0."""
    warm_up = max(total_steps / 20, min(total_steps / 2, 10))
    return max(min((step + 1) / warm_up, 1 - step / total_steps), 0.0)


def adam_correction(steps: int) -> float:
    """The factor that undoes the bias of both moments after so many steps."""
    return math.sqrt(1 - SQUARE_DECAY**steps) / (1 - MOMENTUM**steps)


def relative_spacing(grid: Grid) -> float:
    """About the spacing of a scaled grid over the size of its weights: 1 up to 2 bits, and half for each bit more."""
    return min(1.0, 2.0 ** (2 - grid.code_bits))


class FineTuning(Proximal):
    """The default method with `curvature_weighted` or a `scale_learning_rate`."""

    def __init__(self, options: Options, base: Optimizer) -> None:
        super().__init__(options)
        if options.fused:
            raise QadmmError("fused=True takes neither curvature_weighted nor a scale_learning_rate. Leave it out.")
        if "betas" not in base.defaults:
            raise QadmmError(
                f"curvature_weighted and scale_learning_rate need Adam or AdamW, not {type(base).__name__}."
            )
        self._base, self._typical = base, torch.ones(())

    def start(self, weight: QuantizedWeight, x: Tensor) -> ProximalState:
        state = super().start(weight, x)
        if self.constants.scale_learning_rate and weight.grid.scaled:
            state.scale_training = state.scale.new_zeros(*state.scale.shape, _SCALE_TERMS)
        return state

    def before_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        for stack in stacks:
            if stack.state.scale_training is not None:
                rate = self.constants.scale_learning_rate * rate_factor(step, self.options.total_steps)
                _step_scales(stack, stack.state.scale_training, rate * adam_correction(step + 1))
        super().before_step(stacks, step)

    def after_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        if self.constants.curvature_weighted and self.ends_round(step):
            layers = torch.cat([self._mean_squares(stack).to(stacks[0].device) for stack in stacks])
            moving = layers.where(layers > 0, math.inf).sort().values  # nanmedian is not deterministic on CUDA
            self._typical = (
                moving.gather(0, ((layers > 0).sum(0, keepdim=True) - 1).clamp_min(0) // 2).sqrt() * _TYPICAL
            )
        super().after_step(stacks, step)

    def importance(self, stack: ProximalStack, piece: Piece) -> Tensor | None:
        if not self.constants.curvature_weighted:
            return None
        return self._squares(stack, piece).sqrt_().div_(self._typical.to(stack.device)).clamp_min_(_LEAST_IMPORTANCE)

    def _mean_squares(self, stack: ProximalStack) -> Tensor:
        sums = [self._squares(stack, piece).flatten(1).sum(1)[None] for piece in stack.pieces]
        return stack.total_by_layer(sums, 1)[0] / stack.tensor(
            [one.parameter.numel() for one in stack.layers], stack.dtype
        )

    def _squares(self, stack: ProximalStack, piece: Piece) -> Tensor:
        """Adam's second moments, for a move of one spacing. A weight that has had no gradient has none."""
        out = torch.zeros(piece.shape, dtype=stack.dtype, device=stack.device)
        parts = piece.as_rows(out).split([rows.stop - rows.start for _, _, rows in piece.members])
        for part, (layer, _, rows) in zip(parts, piece.members, strict=True):
            if (square := self._base.state.get(layer.parameter, {}).get("exp_avg_sq")) is not None:
                part.copy_(torch.atleast_1d(local(square))[rows])
        return out.mul_((piece.place(stack.state.scales).scale * stack.grid.spacing).square())


def _step_scales(stack: ProximalStack, training: Tensor, rate: float) -> None:
    """Adam on the scales' logarithms, for each group and for each channel. z moves along, so no code changes.

    A channel's gradient is the sum of its groups', so it has less noise. What the format's rounding takes from a step
    is kept for the next one. A step at most halves or doubles a scale.
    """
    mean, square, channel_square, scale_rest, offset_rest = training.unbind(2)
    gradient = _scale_gradient(stack)
    mean.lerp_(gradient, 1 - MOMENTUM)
    direction = mean * _inverse_root(stack, square.lerp_(gradient.square(), 1 - SQUARE_DECAY))
    if gradient.shape[1] > 1:
        channel_square = channel_square[:, :1].lerp_(gradient.sum(1, keepdim=True).square(), 1 - SQUARE_DECAY)
        direction += mean.sum(1, keepdim=True) * _inverse_root(stack, channel_square)
    old = stack.state.scales
    exact = replace(old, scale=old.scale + scale_rest, offset=None if old.offset is None else old.offset + offset_rest)
    wanted = multiplied(exact, direction.mul_(-rate * relative_spacing(stack.grid)).exp_().clamp_(0.5, 2))
    new = stack.scheme.scale_format.nearest(wanted, old)
    scale_rest.copy_(wanted.scale - new.scale)
    if wanted.offset is not None and new.offset is not None:
        offset_rest.copy_(wanted.offset - new.offset)
    _rescale(stack, new)


def _scale_gradient(stack: ProximalStack) -> Tensor:
    """The gradient with respect to the logarithm of a factor on each group's values."""
    for layer in stack.layers:
        if layer.parameter.grad is None:
            layer.parameter.grad = torch.zeros_like(layer.parameter)
    products = (torch.mul(one.read("grad"), one.read(briefly=True), out=one.spare(1)) for one in stack.pieces)
    sums = [piece.grouping.sum(product)[None] for piece, product in zip(stack.pieces, products, strict=True)]
    return stack.total_by_group(sums, 1)[0].float()


def _inverse_root(stack: ProximalStack, squares: Tensor) -> Tensor:
    return squares.maximum(stack.by_scale_row(stack.mean_by_layer(squares.mean(1))) * LEAST_SQUARE + 1e-30).rsqrt_()


def _rescale(stack: ProximalStack, new: Scales) -> None:
    old = stack.state.scales
    ratio = (new.scale / old.scale).where(old.scale != 0, 1.0)
    shift = None if new.offset is None or old.offset is None else new.offset - old.offset * ratio
    for piece in stack.pieces:
        z = piece.view_of("z", stack.state.z).mul_(piece.grouping.spread(ratio[piece.scale_rows]))
        if shift is not None:
            z.add_(piece.grouping.spread(shift[piece.scale_rows]))
    stack.state.set_scales(new)
