"""How far a run is from the grid, and how fast it still moves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch

from qadmm.training.layer import Layer, squared_norm
from qadmm.training.updates import Update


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


def diagnose(layers: Sequence[Layer], update: Update, step: int) -> Diagnostics:
    sums, reports = {}, {}
    for layer in layers:
        norms = layer.zeros(3)
        for piece in layer.pieces():
            y, held = piece.y(), piece.parameter.to(layer.dtype)
            parts = (y, update.x(piece) - y, held - layer.grid.quantize(held, piece.scales))
            norms += torch.stack([squared_norm(part) for part in parts])
        sums[layer.name] = [*layer.total(norms).tolist(), *layer.state["change"].tolist(), layer.parameter.numel()]
        rho = update.penalty(layer, step)
        reports[layer.name] = _from_sums(sums[layer.name], None if rho is None else float(rho), {})
    penalties = {report.penalty for report in reports.values()}
    totals = [sum(column) for column in zip(*sums.values(), strict=True)]
    return _from_sums(totals, penalties.pop() if len(penalties) == 1 else None, reports)


def _from_sums(sums: Sequence[float], penalty: float | None, layers: Mapping[str, Diagnostics]) -> Diagnostics:
    y, gap, distance, moved, flips, count = sums
    primal, dual, off_grid = (math.sqrt(part / (y or 1.0)) for part in (gap, moved, distance))
    return Diagnostics(primal, dual, off_grid, flips / count, penalty, layers)
