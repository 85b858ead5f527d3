"""The peer of the benchmark, which is also an independent implementation of the rounding."""

import copy

import pytest
import torch
from torch import nn

import qadmm
from benchmarks import activations_brevitas
from qadmm import activations
from tests.activated import images


@pytest.mark.parametrize("grid", ["binary", "int2", "int4"])
def test_brevitas_gives_the_same_outputs_from_the_same_codes_and_ranges(grid):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(144, 5))
    weights = qadmm.calibrate(model, images(), grid, activations={"0": "int6", "3": grid}, progress=False)
    activations.install(peer := copy.deepcopy(model), {})
    activations_brevitas.convert(peer, weights, weights.activations)
    (x,) = images(1, seed=1)
    assert (peer(x) - model(x)).abs().median() < 1e-5
    assert len([name for name, _ in peer.named_parameters() if "_quant." in name]) == 4
    assert all(gradient.any() for gradient in torch.autograd.grad(peer(x).square().sum(), list(peer.parameters())))
