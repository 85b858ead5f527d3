"""The default method's arithmetic on one piece. `fused=True` compiles each function as it stands.

`weights` are the parameters' values, and the other tensors broadcast against them. `spare` are two tensors of their
shape that may be overwritten, or None where new memory costs nothing.
"""

import torch
from torch import Tensor

from qadmm.admm.dual import rescale_dual_, update_dual_
from qadmm.grids import Grid, Scales
from qadmm.training.methods.projection import centred, decoded, measure_change, squared_norms
from qadmm.weights import Scheme

Spare = tuple[Tensor | None, Tensor | None]


def soft_point(
    grid: Grid, z: Tensor, scales: Scales, softness: Tensor | float | None, out: Tensor, spare: Spare
) -> None:
    """Write S(z) to `out`. A softness of None is 0."""
    levels = scales.to_levels(z, out=out)
    levels = grid.project_(levels) if softness is None else grid.soft_project_(levels, softness, spare[0])
    scales.to_values(levels, out=out)


def open_step(
    grid: Grid, z: Tensor, weights: Tensor, gain: Tensor, scales: Scales, codes: Tensor, spare: Spare
) -> Tensor:
    """Begin a round's last step: subtract the weights from z. Return each tile's ⟨weights, q⟩ for y's levels q."""
    z.addcmul_(weights, gain, value=-1)
    return _tiles(centred(decoded(grid, codes, z.dtype, spare[0]), scales).mul_(weights))


def close_step(
    scheme: Scheme,
    z: Tensor,
    weights: Tensor,
    gain: Tensor,
    scales: Scales,
    codes: Tensor,
    before: Tensor,
    spare: Spare,
) -> Tensor:
    """Add the stepped weights to z. Return each tile's ⟨step, q⟩ and ‖q‖², and the sums that fit scales to z."""
    z.addcmul_(weights, gain)
    return _round_sums(scheme, z, weights, scales, codes, before, spare)


def advance(
    grid: Grid,
    z: Tensor,
    weights: Tensor,
    gain: Tensor,
    scales: Scales,
    first_softness: Tensor | float,
    fade: Tensor | None,
    next_fade: Tensor | None,
) -> None:
    """A whole ordinary step, for weights that were S(z) before the base optimizer moved them."""
    old = torch.empty_like(z)
    soft_point(grid, z, scales, None if fade is None else first_softness * fade, old, (None, None))
    z.addcmul_(weights - old, gain)
    soft_point(grid, z, scales, None if next_fade is None else first_softness * next_fade, weights, (None, None))


def close_recomputed_step(
    scheme: Scheme,
    z: Tensor,
    weights: Tensor,
    gain: Tensor,
    scales: Scales,
    codes: Tensor,
    softness: Tensor | float | None,
) -> Tensor:
    """`close_step` for such weights, with no `open_step` before it. The step takes the weights' place."""
    old = torch.empty_like(z)
    soft_point(scheme.grid, z, scales, softness, old, (None, None))
    z.addcmul_(weights.sub_(old), gain)
    return _round_sums(scheme, z, weights, scales, codes, 0.0, (None, None))


def _round_sums(
    scheme: Scheme, z: Tensor, weights: Tensor, scales: Scales, codes: Tensor, before: Tensor | float, spare: Spare
) -> Tensor:
    old = centred(decoded(scheme.grid, codes, z.dtype, spare[0]), scales)
    along, energy = _tiles(torch.mul(old, weights, out=spare[1])) - before, _tiles(old.square_())
    new = centred(scheme.grid.project_(scales.to_levels(z, out=old)), scales)
    return torch.stack([along, energy, *scheme.sums(z, new, sum_groups=_tiles).unbind()])


def end_round(
    grid: Grid,
    z: Tensor,
    u: Tensor,
    codes: Tensor,
    scales: Scales,
    margin: float,
    factors: tuple[Tensor, ...],
    measure: bool,
    softness: Tensor | float | None,
    out: Tensor,
    spare: Spare,
) -> Tensor:
    """Clip z to `margin` spacings beyond the levels, update y, x and u, and write S(z) to `out`.

    `factors` are the pull, the dual step, this round's ρ and the next one's. Returns each block's change of y, and
    with `measure` the squared norms of x - y, x, y and u.
    """
    pull, dual_step, rho, next_rho = factors
    low, high = grid.bounds
    levels = scales.to_levels(z, out=spare[0]).clamp_(low - margin * grid.spacing, high + margin * grid.spacing)
    scales.to_values(levels, out=z)
    measures = measure_change(decoded(grid, codes, z.dtype, spare[1]), grid.project_(levels), scales)
    codes.copy_(levels if grid.affine == (1.0, 0.0) else grid.encode(levels))
    y = scales.to_values(levels, out=levels)
    x = z.lerp_(y, pull).sub_(u)
    gap = torch.sub(x, y, out=spare[1])
    rescale_dual_(update_dual_(u, gap, dual_step), rho, next_rho)
    if measure:
        measures = torch.cat([measures, squared_norms(gap, x, y, u)])
    soft_point(grid, x.add_(u), scales, softness, out, spare)
    return measures


def _tiles(values: Tensor) -> Tensor:
    return values.sum(2, keepdim=True)
