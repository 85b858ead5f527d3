"""Finds the codes and scales of float values that lie on a grid already.

A least-squares search does not: its trial scales miss the one under which the error is zero. But a group's value of
largest magnitude is some level times the scale, so trying each level in turn finds it.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from qadmm.grids import Grid, Scales
from qadmm.weights.quantized import QuantizedWeight
from qadmm.weights.scheme import Scheme

_PROBE_GROUPS, _PROBE_INPUTS = 16, 512
_MOST_LEVELS = 256
_MOST_ERROR = 0.22
"""In spacings, as a root mean square. Values that are spread evenly have 0.29."""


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
    rows = parts[0][:: max(1, len(parts[0]) // _PROBE_GROUPS)]
    if _search(grid, rows[:, :1, :_PROBE_INPUTS], None) is None:
        return None
    hint = scheme.fit(matrix.float()) if hint is None else hint
    found, start = [], 0
    for part in parts:
        groups = slice(start, start := start + part.shape[1])
        if (scales := _search(grid, part, hint.map(lambda one, groups=groups: one[:, groups, None]))) is None:
            return None
        found.append(scales.map(lambda one: one.squeeze(2)))
    weights = [QuantizedWeight.nearest(values, grid, layout, scales) for scales in (Scales.join(found, 1), hint)]
    return min(weights, key=lambda weight: float((weight.dequantize(values.dtype) - values).float().norm()))


def _search(grid: Grid, stored: Tensor, hint: Scales | None) -> Scales | None:
    """The scales of [channels, groups, inputs] values, or None if some group is off the grid."""
    values = stored.float()
    rounding = values.abs().amax(-1, keepdim=True) * 4 * max(torch.finfo(stored.dtype).eps, 2e-7)
    best, error = _best(
        grid, stored, _candidates(grid, values, hint), enough=values.abs().amax(-1, keepdim=True) * 1e-6
    )
    if not ((error <= rounding) & (error <= best.scale.abs() * grid.spacing * _MOST_ERROR + 1e-30)).all():
        return None
    return _best(grid, stored, _polished(grid, stored, best), enough=torch.zeros_like(error))[0]


def _best(grid: Grid, stored: Tensor, candidates: Iterable[Scales], enough: Tensor) -> tuple[Scales, Tensor]:
    """For each group, the candidate with the least root mean square error. One that is within `enough` is kept."""
    values, best, least = stored.float(), None, torch.full_like(enough, torch.inf)
    for scales in candidates:
        error = grid.quantize(values, scales).to(stored.dtype).float().sub_(values).square_().mean(-1, True).sqrt_()
        better = (error < least) & (least > enough)
        best = scales if best is None else scales.map(lambda new, old, better=better: new.where(better, old), best)
        least = error.where(better, least)
        if (least <= enough).all():
            break
    assert best is not None
    return best, least


def _candidates(grid: Grid, values: Tensor, hint: Scales | None) -> Iterator[Scales]:
    """The hint, and then scales that put each group's extremes on levels, from the finest to the coarsest."""
    if hint is not None:
        yield hint
    least, most = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    low, high = grid.bounds
    if grid.has_offsets:
        for steps in range(int(high - low), 0, -1):
            scale = (most - least) / steps
            below = 0 * scale if hint is None else ((least - hint.parts[2]) / scale).nan_to_num(0.0).round()  # type: ignore[operator]
            yield Scales(scale, offset=least - scale * below.clamp(low, high - steps))
    elif grid.has_zero_points:
        least, most = least.clamp_max(0), most.clamp_min(0)
        for steps in range(int(high - low), 0, -1):
            scale = (most - least) / steps
            yield Scales(scale, (low - (least / scale).nan_to_num(0.0).round()).clamp(low, high))
    else:
        assert grid.code_range is not None
        codes = torch.arange(grid.code_range[0], grid.code_range[1] + 1, grid.code_stride, device="cpu")
        peak = torch.where(most >= -least, most, least)
        for level in sorted(filter(None, grid.decode(codes).tolist()), key=abs, reverse=True):
            needs_sign = grid.signed_scales or -level > high  # a positive peak is on that level only if mirrored
            yield Scales(peak / level if needs_sign else (peak / level).abs())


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
