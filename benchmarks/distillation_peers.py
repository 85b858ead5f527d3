"""Runs `distill` with torchao's PARQ or STE in place of ADMMQuantizer.

The start, the grid, the teacher, the losses, the varied images, Adam's units and the centring of the outputs are the
same. A peer's scales are refitted to its latent weights by least squares, as torchao's are. The groups must
divide the rows.
"""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import torch

import qadmm
from benchmarks.methods import torchao_optimizer
from qadmm import QuantizedWeight
from qadmm.model import model_weights
from qadmm.training.distill import loop, stages
from qadmm.training.distill.full import FullLearner
from qadmm.training.distill.optimizer import RelativeAdam
from qadmm.training.distill.start import adopted
from qadmm.training.distill.trials import Hyperparameters, climb
from qadmm.training.start import grid_of

_LEANS = {"ste": 0.25, "parq": 0.0}
"""How many spacings a latent weight leans toward the float one. PARQ begins soft, so any lean would undo the start."""


class CalibratedLevels:
    """A quantizer for torchao that goes on from the calibrated scales. Its own fit would lose the calibration."""

    def __init__(self, weights):
        """`weights` maps each parameter to its start."""
        self.weights = {parameter.data_ptr(): weight for parameter, weight in weights.items()}
        (self._grid,) = {weight.grid for weight in weights.values()}
        low, high = self._grid.bounds
        self._levels = torch.arange(low, high + self._grid.spacing / 2, self._grid.spacing)

    def get_quant_size(self, bits):
        return len(self._levels)

    def quantize(self, groups, bits, dim=None):
        weight = self.weights[groups.data_ptr()]
        levels = self._grid.project(groups * weight.placement.inverse().view(-1, 1))
        scales = _along(groups, levels)
        self.weights[groups.data_ptr()] = replace(weight, scales=scales.view_as(weight.scales))
        return levels * scales, (self._levels * scales).sort(1).values


class StatelessAdam(torch.optim.Optimizer):
    """RelativeAdam with its moments out of sight, since torchao wants an empty state at its first step."""

    def __init__(self, units):
        super().__init__(list(units), {"lr": 1.0})
        self._adam = RelativeAdam(units)

    def step(self, closure=None):
        self._adam.param_groups[0]["lr"] = self.param_groups[0]["lr"]
        self._adam.step()


class PeerOptimizer:
    """torchao's optimizer for the weights and Adam for the float parameters, as the one group that the loop expects.

    torchao takes axis 0 for the channels, so it trains a copy of each weight as a [channels, inputs] matrix.
    """

    def __init__(self, kind, steps, units, starts):
        """The parameters must hold their float values."""
        self.param_groups, self._starts = [{"params": list(units)}], starts
        self._matrices = {one: _latent(one, start, _LEANS[kind]).requires_grad_() for one, start in starts.items()}
        own_units = {
            matrix: starts[one].layout.to_matrix(units[one].expand_as(one))[:, :1]
            for one, matrix in self._matrices.items()
        }
        self._base = StatelessAdam(own_units)
        self._floats = RelativeAdam({one: unit for one, unit in units.items() if one not in starts})
        self._quantizer = torchao_optimizer(self._base, "int2", kind, int(0.8 * steps))
        self._quantizer.quantizer = CalibratedLevels({self._matrices[one]: start for one, start in starts.items()})
        (self._base.param_groups[0]["quant_block_size"],) = {one.layout.group_size for one in starts.values()}

    def step(self):
        self._base.param_groups[0]["lr"] = self._floats.param_groups[0]["lr"] = self.param_groups[0]["lr"]
        for parameter, matrix in self._matrices.items():
            matrix.grad = self._starts[parameter].layout.to_matrix(parameter.grad).contiguous()
        self._quantizer.step()
        self._floats.step()
        for parameter, matrix in self._matrices.items():
            parameter.copy_(self._starts[parameter].layout.from_matrix(matrix))

    def zero_grad(self):
        for parameter in self.param_groups[0]["params"]:
            parameter.grad = None

    def weight(self, parameter) -> QuantizedWeight:
        latest = self._quantizer.quantizer.weights[self._matrices[parameter].data_ptr()]
        weight = QuantizedWeight.nearest(parameter, latest.grid, latest.layout, latest.placement)
        torch.testing.assert_close(weight.dequantize(), parameter.detach())
        return weight


class PeerLearner(FullLearner):
    def __init__(self, kind, *arguments):
        super().__init__(*arguments)
        self._kind = kind

    def begin(self, values, steps):
        """The first gradient is taken at the calibrated weights."""
        starts = {target.parameter: self._start[target.name] for target in self._student.trained_targets}
        self._float_model.restore(starts)
        self.optimizer = PeerOptimizer(self._kind, steps, self.units(values), starts)
        self.reset()
        self.centring.start()

    def finish(self):
        trained = {target.name: self.optimizer.weight(target.parameter) for target in self._student.trained_targets}
        self.centring.finish()
        del self.optimizer
        self._weights = model_weights(self._student.model, self._start | trained, trained=trained)


def _along(groups, levels):
    return (groups * levels).sum(1, keepdim=True) / levels.square().sum(1, keepdim=True).clamp_min(1e-30)


def _latent(parameter, weight, spacings):
    """The lean has no part along the calibrated weights, so the first refit gives the calibrated scales."""
    matrices = map(weight.layout.to_matrix, (weight.dequantize(), parameter.detach()))
    calibrated, floats = (one.reshape(-1, weight.layout.group) for one in matrices)
    reach = weight.scales.view(-1, 1).abs() * weight.grid.spacing * spacings
    lean = (floats - calibrated).clamp(-reach, reach)
    return (calibrated + lean - calibrated * _along(lean, calibrated)).view(len(weight.scales), -1).contiguous()


def distill_from(start, model, batches, **options):
    """`distill`, with a stored `start` in place of its first calibration."""
    with mock.patch.object(stages.Distillation, "_start", lambda self, *_: adopted(self._student, start, ())):
        return qadmm.distill(model, batches, grid_of(start), keep_zeros=False, **options)


@contextmanager
def training_with(kind: str, values: Hyperparameters):
    """A context in which `distill` trains by "parq" or "ste", with these values and no trials or fallbacks."""
    with (
        mock.patch.object(stages, "FullLearner", partial(PeerLearner, kind)),
        mock.patch.object(loop.Training, "_choose", lambda self, _: self._new_progress(values)),
        mock.patch.object(loop.Training, "_fallbacks", lambda *_: ()),
    ):
        yield


def tuned_peer(kind: str, steps: int, run: Callable[[], tuple]) -> tuple:
    """The best result of `run`, which calls `distill` and whose last item is the held-out distance of its end.

    The search changes what `distill`'s trials do, over a wider range, and judges by whole runs.
    """

    @cache
    def result(values: Hyperparameters) -> tuple:
        with training_with(kind, values):
            return run()

    def distance(values: Hyperparameters) -> float:
        return result(values)[-1]

    best = Hyperparameters.untried(steps)
    for move in Hyperparameters.code_rate, Hyperparameters.float_rate:
        best = climb(distance, best, move, (1 / 3,) * 3, (3,) * 3)
    return result(min(best, best._replace(block_share=0.0), key=distance))
