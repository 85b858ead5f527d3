"""Fits and refits the scales of a scheme, for calibration, plans and training.

`Scheme.fit` and `Scheme.refit` are plain least squares. The functions here build on them.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from qadmm.grids import Scales
from qadmm.grids.scales import TINY
from qadmm.weights.scheme import Scheme


def first_scales(scheme: Scheme, matrix: Tensor, importance: Tensor | None = None, relaxed: bool = False) -> Scales:
    """The scales with which a solver starts. The arguments are those of `Scheme.fit`.

    An integer grid has one more level below zero than above. A negative scale gives that level to a group whose
    largest value is positive, which at 3 bits saves 14% of the squared error. A whole channel has large values of both
    signs, so it gains little, and some engines refuse a negative scale there.
    """
    layout = scheme.layout
    if scheme.grid.mirrors_groups and layout.scale_shape[1] > 1:
        excess = torch.cat([part.amax(2) + part.amin(2) for part in layout.split(matrix)], 1)
        return scheme.fit_with_signs(matrix, -excess, importance)
    return scheme.fit(matrix, importance, relaxed)


def multiplied(scales: Scales, factor: Tensor) -> Scales:
    """The scales under which every value is `factor` times as large. The scale format has yet to round them."""
    return Scales(scales.scale * factor, scales.zero, None if scales.offset is None else scales.offset * factor)


def stepped(scheme: Scheme, old: Scales, sums: Tensor, rate: float, slack: float) -> Scales:
    """Move each scale by `rate` times the part of a step of the weights that lies along its levels q.

    `sums` are each group's ⟨step, q⟩ and ‖q‖², and then the `Scheme.sums` of the latent weights. A scale at most halves
    or doubles, unless those weights have outgrown it `slack` times.
    """
    size, along = old.scale.abs(), sums[0] / sums[1].clamp_min(TINY)
    along = along.where(old.scale >= 0, -along)
    least = scheme.refit(sums[2:], old).scale.abs().div_(slack)
    scale = size.add(along, alpha=rate).clamp_(size / 2, size * 2).maximum(least).float().copysign_(old.scale)
    return scheme.scale_format.nearest(replace(old, scale=scale), old)


def newton_step(
    gradient: Tensor, diagonal: Tensor, hessian_times: Callable[[Tensor], Tensor], steps: int, by_row: bool
) -> Tensor:
    """The change of [channels, groups] scales that minimises a quadratic, after `steps` of conjugate gradients.

    `diagonal` is that of the Hessian. With `by_row`, each row is a problem of its own.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1, keepdim=True) if by_row else (a * b).sum()

    weights, residual = diagonal.reciprocal().where(diagonal > 0, 0), -gradient
    change, direction = torch.zeros_like(residual), residual * weights
    size = dot(residual, direction)
    for _ in range(steps):
        product = hessian_times(direction)
        length = (size / dot(direction, product)).nan_to_num(0, 0, 0)
        change, residual = change + length * direction, residual - length * product
        size, last = dot(residual, residual * weights), size
        direction = residual * weights + (size / last).nan_to_num(0, 0, 0) * direction
    return change
