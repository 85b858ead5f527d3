"""Quantizes one weight from the statistics of its inputs."""

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.calibration.statistics import Statistics
from qadmm.weights import QuantizedWeight, Target


def _damped(statistics: Statistics) -> Tensor:
    gram = statistics.gram.clone()
    diagonal = gram.diagonal(dim1=1, dim2=2)
    mean = diagonal.mean(1, keepdim=True)
    diagonal += 0.01 * mean.where(mean > 0, 1.0)
    return gram


def continuous_solution(target: Target, statistics: Statistics) -> Tensor:
    """The [channels, inputs] matrix V that minimises ‖FWᵀ - XVᵀ‖², damped toward the weight W."""
    matrix = target.layout.to_matrix(target.parameter.detach()).float()
    if statistics.drift is None:
        return matrix.clone()
    rows = matrix.unflatten(0, (len(statistics.gram), -1))
    return matrix + torch.linalg.solve(_damped(statistics), rows @ statistics.drift, left=False).flatten(0, 1)


def solve_layer(target: Target, statistics: Statistics) -> QuantizedWeight:
    grid, layout = target.grid, target.layout
    centre, gram = continuous_solution(target, statistics), _damped(statistics)
    scales = layout.fit(grid, centre)
    placed = layout.expand(scales)
    root = gram.diagonal(dim1=1, dim2=2).sqrt().unsqueeze(1)
    values, vectors = torch.linalg.eigh(gram / root / root.mT)
    y, u = grid.quantize(centre, placed), torch.zeros_like(centre)
    schedule = Geometric(0.03, 5.0)
    for step in range(100):
        rho = schedule(step / 99)
        pull = ((y - u - centre).unflatten(0, (len(gram), -1)) * root) @ vectors
        x = centre + ((pull * (rho / (values + rho)).unsqueeze(1)) @ vectors.mT / root).flatten(0, 1)
        y = grid.quantize(x + u, placed)
        u = (u + x - y) * (rho / schedule((step + 1) / 99))
    return QuantizedWeight.from_matrix(grid.encode(placed.to_levels(y)), scales, grid, layout)
