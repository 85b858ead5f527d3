"""Finds the codes and scales of float values that lie on a grid already.

A least-squares search does not: its trial scales miss the one under which the error is zero. But a group's value of
largest magnitude is some level times the scale, so trying each level in turn finds it.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

from qadmm.grids import Grid, Scales
from qadmm.weights.quantized import QuantizedWeight
from qadmm.weights.scheme import Scheme

_PROBE_GROUPS, _PROBE_INPUTS = 16, 512
_PIECE_ELEMENTS = 1 << 22
_MOST_LEVELS = 256
_MOST_ERROR = 0.22
"""In spacings, as a root mean square. Values that are spread evenly have 0.29."""
_NEGLIGIBLE_ERROR = 2**-8  # relative; the most that rounding to bfloat16 can cause


def recover_checkpoint(values: Tensor, scheme: Scheme) -> QuantizedWeight | None:
    """`recover` for a weight of unknown origin, such as one from another tool's quantization-aware training.

    The values may have been stored in 16 bits before they got their present dtype. For values off the grid, this looks
    only at a few groups.
    """
    values = values.detach()
    sample = values[:1].flatten()[:_PROBE_INPUTS] if values.dim() else values
    for dtype in (torch.bfloat16, torch.float16) if values.dtype.itemsize > 2 else ():
        if sample.to(dtype).eq(sample).all() and (narrow := values.to(dtype)).eq(values).all():
            values = narrow
            break
    weight = recover(values, scheme)
    return weight if weight and _distance(weight, values) <= _NEGLIGIBLE_ERROR * values.float().norm() else None


def recover(values: Tensor, scheme: Scheme, hint: Scales | None = None) -> QuantizedWeight | None:
    """The weight whose values these are, up to the rounding of their dtype, or None if they are off the grid.

    `hint` are scales that are probably near the true ones. This waits for the device.
    """
    grid, layout = scheme.grid, scheme.layout
    if not grid.scaled:
        weight = QuantizedWeight.nearest(values, grid, layout)
        return weight if weight.dequantize(values.dtype).equal(values) else None
    if grid.code_range is None or grid.code_range[1] - grid.code_range[0] >= _MOST_LEVELS:
        return None
    matrix = layout.to_matrix(values.detach())
    parts = [matrix.reshape(1, 1, -1)] if layout.group_size == "tensor" else layout.split(matrix)
    if not _may_be_on_grid(grid, parts[0][:: max(1, len(parts[0]) // _PROBE_GROUPS), :1, :_PROBE_INPUTS]):
        return None
    hint = scheme.fit(matrix.float()) if hint is None else hint
    found, start = [], 0
    for part in parts:
        groups, step = slice(start, start := start + part.shape[1]), max(1, _PIECE_ELEMENTS // part[0].numel())
        pieces = []
        for rows in (slice(first, first + step) for first in range(0, len(part), step)):
            near = hint.map(lambda one, where=(rows, groups, None): one[where])
            if (scales := _search(scheme, part[rows], near)) is None:
                return None
            pieces.append(scales.map(lambda one: one.squeeze(2)))
        found.append(Scales.join(pieces))
    choices = [*scheme.scale_format.originals(Scales.join(found, 1)), hint]
    weights = (QuantizedWeight.nearest(values, grid, layout, scales) for scales in choices)
    return min(weights, key=lambda weight: _distance(weight, values))


def _distance(weight: QuantizedWeight, values: Tensor) -> float:
    return float((weight.dequantize(values.dtype) - values).float().norm())


def _may_be_on_grid(grid: Grid, stored: Tensor) -> bool:
    """Try all candidates at once on a few groups."""
    choices = torch.tensor(_choices(grid), device=stored.device).view(-1, 1, 1, 1)
    scales = _candidate(grid, stored.float(), choices, None)
    return bool(_is_near(grid, stored, scales, _error(grid, stored, scales)).any(0).all())


def _search(scheme: Scheme, stored: Tensor, hint: Scales) -> Scales | None:
    """The scales of [channels, groups, inputs] values, or None if some group is off the grid."""
    grid, values = scheme.grid, stored.float()
    enough = values.abs().amax(-1, keepdim=True) * 1e-6

    def candidates() -> Iterator[Scales]:
        return chain([hint], (_candidate(grid, values, choice, hint) for choice in _choices(grid)))

    best, error = _best(grid, stored, candidates(), enough)
    if not _is_near(grid, stored, best, error).all():
        return None
    polished: Iterable[Scales] = _polished(grid, stored, best)
    if scheme.scale_format.rounds_each_group:  # a third of the true scale may fit as well, and not be such a number
        polished = map(scheme.scale_format.nearest, chain(polished, candidates()))
    return _best(grid, stored, polished, enough=torch.zeros_like(error))[0]


def _error(grid: Grid, stored: Tensor, scales: Scales) -> Tensor:
    """Each group's root mean square error."""
    values = stored.float()
    return grid.quantize(values, scales).to(stored.dtype).float().sub_(values).square_().mean(-1, True).sqrt_()


def _is_near(grid: Grid, stored: Tensor, scales: Scales, error: Tensor) -> Tensor:
    rounding = stored.float().abs().amax(-1, keepdim=True) * 4 * max(torch.finfo(stored.dtype).eps, 2e-7)
    return (error <= rounding) & (error <= scales.scale.abs() * grid.spacing * _MOST_ERROR + 1e-30)


def _best(grid: Grid, stored: Tensor, candidates: Iterable[Scales], enough: Tensor) -> tuple[Scales, Tensor]:
    """For each group, the candidate with the least error. One that is within `enough` is kept."""
    best, least = None, torch.full_like(enough, torch.inf)
    for scales in candidates:
        error = _error(grid, stored, scales)
        better = (error < least) & (least > enough)
        best = scales if best is None else scales.map(lambda new, old, better=better: new.where(better, old), best)
        least = error.where(better, least)
        if (least <= enough).all():
            break
    assert best is not None
    return best, least


def _choices(grid: Grid) -> list[float]:
    """From the finest scale to the coarsest: the steps between a group's extremes, or the level of its peak."""
    low, high = grid.bounds
    if grid.has_offsets or grid.has_zero_points:
        return [float(steps) for steps in range(int(high - low), 0, -1)]
    assert grid.code_range is not None
    codes = torch.arange(grid.code_range[0], grid.code_range[1] + 1, grid.code_stride, device="cpu")
    return sorted(filter(None, grid.decode(codes).tolist()), key=abs, reverse=True)


def _candidate(grid: Grid, values: Tensor, choice: Tensor | float, hint: Scales | None) -> Scales:
    """The scales that put each group's extremes on levels, for one of the `_choices` or a tensor of them."""
    least, most = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    low, high = grid.bounds
    if grid.has_offsets:
        scale = (most - least) / choice
        if hint is None or hint.offset is None:
            return Scales(scale, offset=least)
        below = ((least - hint.offset) / scale).nan_to_num(0.0).round().clamp_min(low).clamp_max(high - choice)
        return Scales(scale, offset=least - scale * below)
    if grid.has_zero_points:
        least, most = least.clamp_max(0), most.clamp_min(0)
        scale = (most - least) / choice
        return Scales(scale, (low - (least / scale).nan_to_num(0.0).round()).clamp(low, high))
    scale = torch.where(most >= -least, most, least) / choice
    if grid.signed_scales:
        return Scales(scale)
    needs_sign = torch.as_tensor(-choice > high, device=values.device)  # a positive peak is on that level if mirrored
    return Scales(scale.where(needs_sign & grid.mirrors_groups, scale.abs()))


def _polished(grid: Grid, stored: Tensor, scales: Scales) -> Iterator[Scales]:
    """Scales near these that may give the stored values to the last bit."""
    yield scales
    for end in (-torch.inf, torch.inf):
        scale = scales.scale
        for _ in range(2):
            scale = scale.nextafter(torch.full_like(scale, end))
            yield Scales(scale, scales.zero, scales.offset)
    if scales.offset is None:  # the middle of the interval in which every product rounds to its stored value
        size = stored.float().abs()
        levels = (grid.project_(scales.to_levels(stored.float())) - (0 if scales.zero is None else scales.zero)).abs()
        half_step = size.log2().floor().exp2() * torch.finfo(stored.dtype).eps / 2
        lowest = ((size - half_step) / levels).where(levels > 0, 0).amax(-1, keepdim=True)
        highest = ((size + half_step) / levels).where(levels > 0, torch.inf).amin(-1, keepdim=True)
        yield Scales(((lowest + highest) / 2).nan_to_num(0.0, 0.0).copysign(scales.scale), scales.zero)
