"""Predicts the distance from the float model that a weight adds on each of its candidate grids.

Calibration's own solver quantizes a sample of the rows under one half of the measured second moments, and the error is
scored under the other half. So a grid costs what calibration leaves of its error on inputs that it has not seen.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qadmm.calibration.layer import LayerSolver
from qadmm.calibration.metric import InputMetric
from qadmm.calibration.plan.moments import Sensitivity, importance_sample
from qadmm.calibration.problem import WIDE, LayerProblem
from qadmm.model import Target
from qadmm.weights import Layout, Scheme

_SAMPLED_ENTRIES, _LEAST_ROWS = 1 << 14, 32
_SAMPLES_PER_INPUT = 4  # for the damping. The gradients weigh samples too unevenly to be counted.
_SOLVER = replace(LayerSolver(), iterations=10, most_iterations=10, moves=1, scale_steps=0)


@torch.no_grad()
def predicted_costs(candidates: Sequence[Target], matrix: Tensor, sensitivity: Sensitivity) -> list[float]:
    """`candidates` are one parameter on several grids, and `matrix` holds its values."""
    weights, columns, window = (
        one.to(matrix.device) for one in (sensitivity.rows, sensitivity.columns, sensitivity.window)
    )
    count = max(_LEAST_ROWS, _SAMPLED_ENTRIES // len(window))
    rows, factors = importance_sample(weights * torch.linalg.vector_norm(matrix, dim=1).square(), count)
    sample = matrix[rows][:, window]
    grams = [columns[window].diag()] * 2 if sensitivity.grams is None else sensitivity.grams.to(matrix.device)
    metric = InputMetric(grams[0].unsqueeze(0) / grams[0].trace(), _SAMPLES_PER_INPUT * len(window), margin=WIDE.inputs)
    # The half gives the correlations, and all gradients the size of each input.
    sizes = (columns[window] / grams[1].diagonal()).nan_to_num(0.0, 0.0).sqrt()
    held_out = grams[1] * sizes * sizes.unsqueeze(1)
    held_out.diagonal().copy_(columns[window])
    weights = weights[rows] * factors * _whole_over_window(columns * matrix[rows].square().mean(0), window)

    def cost(target: Target) -> float:
        scheme = Scheme(target.grid, Layout(tuple(sample.shape), 0, target.layout.group_size))
        shared = target.scheme.fit(matrix) if target.layout.group_size == "tensor" else None
        error = scheme.decode(*_SOLVER(LayerProblem(scheme, sample, sample, metric, scales=shared))) - sample
        return float(weights @ torch.linalg.vecdot(error @ held_out, error).clamp_min(0))

    with torch.autocast(matrix.device.type, enabled=False):
        return list(map(cost, candidates))


def _whole_over_window(importance: Tensor, window: Tensor) -> float:
    """The error of all inputs over that of the window's. Its outliers, which calibration spares, count as the rest."""
    others = importance.index_fill(0, window, 0)
    if not others.any():
        return 1.0
    return 1 + float(others.sum() / importance[window].clamp_max(others.max()).sum().clamp_min(1e-3 * others.sum()))
