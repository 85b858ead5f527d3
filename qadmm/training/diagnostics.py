"""How far a run is from the grid, and how fast it still moves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from qadmm.training.layer import Layer
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.methods.projection import squared_norms
from qadmm.training.stack import Stack


@dataclass(frozen=True)
class Diagnostics:
    """Figures for all quantized weights together, and in `layers` for each. Norms are relative to ‖y‖."""

    primal_residual: float
    """‖x - y‖"""
    dual_residual: float
    """How far flips moved y in the last round. Times ρ, this is the dual residual of the textbooks."""
    grid_distance: float
    """‖w - P(w)‖ for the weights w that the model holds now. It is 0 once training sees only discrete weights."""
    flip_rate: float
    """The fraction of weights that changed their level in the last round."""
    penalty: float | None = None
    """ρ, if the method has one and it is the same throughout."""
    layers: Mapping[str, "Diagnostics"] = field(default_factory=dict, repr=False)


def diagnose(stacks: Sequence[Stack[Any]], method: TrainingMethod[Any], step: int) -> Diagnostics:
    figures = sorted((row for stack in stacks for row in _measure(stack, method, step)), key=lambda row: row[0].index)
    reports = {layer.name: _from_sums(sums, penalty, {}) for layer, sums, penalty in figures}
    penalties = {penalty for _, _, penalty in figures}
    totals = [sum(column) for column in zip(*(sums for _, sums, _ in figures), strict=True)]
    return _from_sums(totals, penalties.pop() if len(penalties) == 1 else None, reports)


def _measure(
    stack: Stack[Any], method: TrainingMethod[Any], step: int
) -> Iterator[tuple[Layer, list[float], float | None]]:
    """Each layer, with the arguments of `_from_sums`."""
    norms = []
    for piece in stack.pieces:
        y, held = stack.y(piece), piece.read()
        off_grid = held - stack.grid.quantize(held, piece.place(stack.state.scales))
        norms.append(squared_norms(y, method.x(stack, piece) - y, off_grid))
    rows = torch.cat([stack.total_by_layer(norms, 3).T, stack.state.change], 1).tolist()
    rho = method.penalty(stack, step)
    penalties = rho.tolist() if isinstance(rho, Tensor) else [rho] * len(rows)
    for layer, sums, penalty in zip(stack.layers, rows, penalties, strict=True):
        yield layer, [*sums, layer.parameter.numel()], penalty


def _from_sums(sums: Sequence[float], penalty: float | None, layers: Mapping[str, Diagnostics]) -> Diagnostics:
    y, gap, distance, moved, flips, count = sums
    primal, dual, off_grid = (math.sqrt(part / (y or 1.0)) for part in (gap, moved, distance))
    return Diagnostics(primal, dual, off_grid, flips / count, penalty, layers)
