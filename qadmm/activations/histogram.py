"""Finds the range with the least weighted squared error, from a histogram of a tensor's values."""

import torch
from torch import Tensor

from qadmm.weights.ranges import ActivationGrid, ActivationRange, zero_points

_BINS = 1 << 16


def bins_of(x: Tensor) -> Tensor:
    """Each value's bin is its bfloat16 form, so one histogram covers any range to 0.4%."""
    return x.detach().to(torch.bfloat16).flatten().view(torch.int16).int().bitwise_and_(_BINS - 1)


class Histogram:
    """A value counts once, and again by the square of the output's gradient with respect to it."""

    @torch.inference_mode(False)
    def __init__(self) -> None:
        self._counts = torch.zeros(_BINS, dtype=torch.float64, device="cpu")
        self._importance = torch.zeros_like(self._counts)

    def add(self, bins: Tensor) -> None:
        self._counts += torch.bincount(bins, minlength=_BINS).cpu()

    def weigh(self, bins: Tensor, gradient: Tensor) -> None:
        squares = gradient.flatten().float().square()
        sums = squares.new_zeros(_BINS).index_add_(0, bins, squares).cpu()
        if sums.isfinite().all():
            self._importance += sums

    @property
    def is_finite(self) -> bool:
        return bool(_values()[self._counts > 0].isfinite().all())

    def best_range(self, grid: ActivationGrid) -> ActivationRange | None:
        """None if the values are not finite, or say nothing because they are all zero."""
        seen = self._counts > 0
        values = _values()[seen]
        if not values.isfinite().all() or not (values.abs() > 1e-30).any():
            return None
        # Gradients alone would ignore a rare, large value at which the output happens to be flat.
        counts, importance = (part[seen] / part.sum().clamp_min(1e-300) for part in (self._counts, self._importance))
        return _search(values, counts + importance, grid)


def _values() -> Tensor:
    return torch.arange(_BINS, dtype=torch.int32, device="cpu").to(torch.int16).view(torch.bfloat16).double()


def _search(values: Tensor, masses: Tensor, grid: ActivationGrid) -> ActivationRange:
    """Take turns on the scale and the zero point, from the range that holds every value and from a centred one."""
    low, high, last = min(float(values.min()), 0), max(float(values.max()), 0), grid.levels - 1

    def errors(scales: Tensor, zeros: Tensor) -> Tensor:
        scales, zeros = scales.view(-1, 1), zeros.view(-1, 1)
        return ((values / scales + zeros).round().clamp(0, last).sub(zeros).mul(scales) - values).square() @ masses

    def best_scale(scales: Tensor, zero: Tensor) -> Tensor:
        return scales[errors(scales, zero).argmin()]

    allowed = values.new_tensor(zero_points(grid) if low < 0 else [0])
    coarse = (high - low) / last * 2 ** values.new_tensor(range(4, -64, -1)).div(4)
    fine = 2 ** values.new_tensor(range(-8, 9)).div(32)
    found = []
    for start in {-low / (high - low) * last, last / 2} if low < 0 else {0}:
        zero = allowed[(allowed - start).abs().argmin()]
        scale = best_scale(coarse, zero)
        for _ in range(3 if low < 0 else 1):
            zero = allowed[errors(scale, allowed).argmin()]
            scale = best_scale(scale * fine, zero)
        found.append((float(errors(scale, zero)), float(scale.float()), float(zero)))
    return ActivationRange(grid, *min(found)[1:])
