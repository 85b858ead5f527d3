"""How the default method's scales, gain and pull follow the base optimizer's step, once a round."""

import math

import torch
from torch import Tensor

from qadmm.grids import Scales
from qadmm.grids.scales import TINY
from qadmm.training.options import Options
from qadmm.training.piece import Piece
from qadmm.weights import Scheme
from qadmm.weights.fitting import stepped


def move_scales_(scheme: Scheme, old: Scales, sums: Tensor, rate: float, slack: float) -> Tensor:
    """Take the step of `fitting.stepped`, from `close_step`'s sums. Return each row's mean squared scale."""
    old.map(Tensor.copy_, stepped(scheme, old, sums, rate, slack))
    return old.scale.square().mean(1)


def sample(piece: Piece, weights: Tensor) -> Tensor:
    """A view of about 32 inputs of every row. Such a sample does not depend on how the rows are sharded."""
    rows = piece.as_rows(weights)
    return rows[:, :: max(1, rows.shape[1] // 32)] if rows.dim() > 1 else rows


def row_steps(moves: Tensor, mean_square_scale: Tensor, spacing: float) -> Tensor:
    """Each row's mean squared step in half spacings, and the square of that, from [rows, inputs] `moves`.

    The clamp keeps fourth powers finite where the scales are zero.
    """
    unit = mean_square_scale.clamp_min(TINY).rsqrt_().mul_(2 / spacing)
    rows = (moves * unit).clamp_(-1e3, 1e3).square_().mean(1)
    return torch.stack([rows, rows.square()])


def fit_gain_(
    options: Options, length: int, gain: Tensor, first_softness: Tensor, steps: Tensor, rows: Tensor, penalties: Tensor
) -> Tensor:
    """Fit each layer's gain. Return its pull c and its dual step, stacked on its `penalties`.

    `steps` are the layers' sums of `row_steps`. The gain follows the rows that move, each weighed by its own step,
    since in an embedding most rows stand still. It only falls, so that it undoes no decay of the learning rate.
    """
    constants = options.constants
    moving = (steps[1] / steps[0].clamp_min(TINY)).sqrt_()
    wanted = first_softness * (constants.least_travel / math.sqrt(options.total_steps)) / moving
    wanted.clamp_(1, options.max_gain or constants.max_gain)
    gain.copy_(torch.where(moving > 0, wanted.minimum(gain.where(gain > 0, wanted)), gain))
    strength = (steps[0] / rows).sqrt_().mul_(gain.clamp_min(1)).mul_(penalties[0]).mul_(length)
    pull = strength / (1 + strength)
    dual_step = pull * constants.dual_ratio if options.dual_step is None else torch.full_like(pull, options.dual_step)
    return torch.stack([pull, dual_step * (options.relaxation or 1.0), penalties[0], penalties[1]])


def weigh_pull(options: Options, factors: Tensor, importance: Tensor | None) -> tuple[Tensor, ...]:
    """`fit_gain_`'s factors for a piece, if each weight's ρ is multiplied by its `importance`, which is overwritten."""
    pull, dual_step, *penalties = factors.unbind()
    if importance is None:
        return pull, dual_step, *penalties
    ratio = importance.div_(torch.addcmul(1 - pull, importance, pull))
    follows_pull = options.dual_step is None and options.constants.dual_ratio
    dual_step = dual_step * ratio if follows_pull else dual_step
    return ratio.mul_(pull), dual_step, *penalties
