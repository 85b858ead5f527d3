"""Predicts the distance from the float model that a weight adds on each of its candidate grids."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qadmm.calibration.plan.sensitivity import Sensitivity
from qadmm.grids import Scales
from qadmm.model import Target
from qadmm.weights.fitting import first_scales, search_ratios

_SAMPLED_ENTRIES, _LEAST_ROWS = 1 << 15, 32
_FULL_GAIN_BITS = 4.0
_SCALE_RATIOS = 1.12, 1.4


def predicted_costs(candidates: Sequence[Target], sensitivity: Sensitivity) -> list[float]:
    """`candidates` are one parameter on several grids. Each is tried by rounding a sample of the rows."""
    matrix = candidates[0].layout.to_matrix(candidates[0].parameter.detach()).float()
    sample = _sampled_rows(matrix, sensitivity)
    whole = matrix, sensitivity
    return [_cost(one, *(whole if one.layout.group_size == "tensor" else sample)) for one in candidates]


def _cost(target: Target, rows: Tensor, sensitivity: Sensitivity) -> float:
    """Each group gets the best of a few scales, as in calibration: the plain fit may clip what matters most."""
    scheme, fitted = target.scheme, first_scales(target.scheme, rows)
    # Making up for an error pushes other entries outward, and a grid with few levels soon clips them.
    gain = min(1.0, 0.5 + 0.5 * target.grid.code_bits / _FULL_GAIN_BITS)

    def errors(scales: Scales) -> Tensor:
        scales = scheme.scale_format.nearest(scales)
        error = scheme.decode(scheme.encode(rows, scales), scales).sub_(rows)
        return scheme.layout.sum_groups(sensitivity.distances(error, gain))

    return float(search_ratios(fitted, _SCALE_RATIOS if target.grid.scaled else (), errors)[1].sum())


def _sampled_rows(matrix: Tensor, sensitivity: Sensitivity) -> tuple[Tensor, Sensitivity]:
    """Rows drawn evenly by their importance, and a sensitivity under which they stand for all rows."""
    count = max(_LEAST_ROWS, _SAMPLED_ENTRIES // matrix.shape[1])
    importance = (sensitivity.rows * torch.linalg.vector_norm(matrix, dim=1).square()).cpu().double()
    if len(matrix) <= count or not importance.any():
        return matrix, sensitivity
    expected = importance * (count / importance.sum())
    marks = torch.arange(count, device="cpu", dtype=torch.float64) + 0.5
    rows, draws = torch.searchsorted(expected.cumsum(0), marks).unique(return_counts=True)
    factors = (draws / expected[rows]).float().to(matrix.device)
    rows = rows.to(matrix.device)
    return matrix[rows], replace(sensitivity, rows=sensitivity.rows[rows] * factors)
