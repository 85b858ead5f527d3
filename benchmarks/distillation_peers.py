"""Runs `distill` with torchao's PARQ or STE in place of ADMMQuantizer.

The start, the grid, the teacher, the losses, the varied images, Adam's units and the centring of the outputs are the
same. A peer's scales are refitted to its latent weights by least squares, as torchao's are. The grid must be
symmetric, and the groups must divide the rows.
"""

from dataclasses import replace
from functools import partial
from unittest import mock

import torch

from benchmarks.methods import torchao_optimizer
from qadmm import QuantizedWeight
from qadmm.model import model_weights
from qadmm.training.distill import distillation, trainer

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
        levels = self._grid.project(groups / weight.scales.view(-1, 1).clamp_min(1e-30))
        scales = _along(groups, levels)
        self.weights[groups.data_ptr()] = replace(weight, scales=scales.view_as(weight.scales))
        return levels * scales, self._levels * scales


class PeerTrainer(trainer.Trainer):
    def __init__(self, kind, grid, factor, student, start, schedule, compared, centring):
        self._student, self._blocks, self._centring = student, compared, centring
        self._schedule, self._adam = schedule, trainer._adam(student, start, schedule)
        self.losses, self._loss_scale, self._latents = [], 1.0, {}
        for target in student.targets:
            self._adam._units[target.parameter] *= factor
            self._latents[target.parameter] = _latent(target.parameter, start[target.name], _LEANS[kind])
            target.parameter.data = start[target.name].dequantize().contiguous()
        self._levels = CalibratedLevels({target.parameter: start[target.name] for target in student.targets})
        self._quantizer = torchao_optimizer(self._adam, grid, kind, int(0.8 * schedule.settings.steps))
        self._quantizer.quantizer = self._levels
        (self._adam.param_groups[0]["quant_block_size"],) = {one.layout.group_size for one in start.values()}

    def step(self, loss):
        """The first gradient is taken at the calibrated weights. torchao takes the latent ones from the parameters."""
        while self._latents:
            parameter, latent = self._latents.popitem()
            parameter.data.copy_(latent)
        super().step(loss)

    def finish(self):
        weights = {}
        for target in self._student.targets:
            scales = self._levels.weights[target.parameter.data_ptr()].placement
            weights[target.name] = QuantizedWeight.nearest(target.parameter, target.grid, target.layout, scales)
            torch.testing.assert_close(weights[target.name].dequantize(), target.parameter.detach())
        self._centring.finish()
        return model_weights(self._student.model, weights, trained=weights)


def _along(groups, levels):
    return (groups * levels).sum(1, keepdim=True) / levels.square().sum(1, keepdim=True).clamp_min(1e-30)


def _latent(parameter, weight, spacings):
    """The lean has no part along the calibrated weights, so the first refit gives the calibrated scales."""
    calibrated, floats = (one.reshape(-1, weight.layout.group) for one in (weight.dequantize(), parameter.detach()))
    reach = weight.scales.view(-1, 1) * weight.grid.spacing * spacings
    lean = (floats - calibrated).clamp(-reach, reach)
    return (calibrated + lean - calibrated * _along(lean, calibrated)).view(parameter.shape)


def training_with(kind: str, grid: str, factor: float):
    """A context in which `distill` trains by "parq" or "ste", with `factor` times its rate for the weights."""
    return mock.patch.object(distillation, "Trainer", partial(PeerTrainer, kind, grid, factor))
