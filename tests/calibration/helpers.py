"""Small models, inputs and measures that the tests of calibration share."""

import copy

import pytest
import torch
from torch import nn

from qadmm.calibration import calibrate, calibrate_targets
from qadmm.calibration.layer import LayerSolution
from qadmm.calibration.options import Method
from qadmm.model import named_tensors, select
from qadmm.model.running import run_batch
from qadmm.weights import QuantizedWeight, check_on_grid


def correlated(*shape):
    """Inputs with a few strong directions along the last axis, as activations have."""
    size = shape[-1]
    mixing = torch.linalg.qr(torch.randn(size, size, generator=torch.Generator().manual_seed(1)))[0]
    return torch.randn(shape) / torch.arange(1, size + 1) @ mixing * size**0.5


def mlp(width=24, depth=2):
    return nn.Sequential(*(layer for _ in range(depth) for layer in (nn.Linear(width, width), nn.Tanh())))


def rounded_copy(model, grid, group_size=None):
    model = copy.deepcopy(model)
    for target in select(model, grid, group_size):
        target.parameter.data.copy_(QuantizedWeight.nearest(target.parameter, target.grid, target.layout).dequantize())
    return model


@torch.no_grad()
def outputs(model, batches):
    results = [run_batch(model.eval(), batch) for batch in batches]
    return torch.cat([getattr(result, "logits", result).flatten().float() for result in results])


def error_against_rounding(model, batches, grid="int3", group_size=None, rounded=(), **options):
    """Calibrate, check the result, and return the output's squared error as a fraction of rounding's."""
    exact, plain = outputs(model, batches), outputs(rounded_copy(model, grid, group_size), batches)
    weights = calibrate(model, batches, grid=grid, group_size=group_size, progress=False, **options)
    assert list(weights) == [target.name for target in select(model, grid)]
    assert weights.rounded == rounded
    check_on_grid(named_tensors(model), weights)
    return float((outputs(model, batches) - exact).square().sum() / (plain - exact).square().sum())


class Custom(nn.Module):
    def __init__(self, function, **members):
        super().__init__()
        self.function = function
        for name, member in members.items():
            setattr(self, name, member)

    def forward(self, x, **options):
        return self.function(self, x, **options)


def problems(model, batches, grid="int4", group_size=None, **ingredients):
    """Each layer's problem, in order, if all are rounded. The model is not changed."""
    found = []

    def solve(problem):
        if not found or problem.weight is not found[-1].weight:  # the last layer may be solved twice
            found.append(problem)
        scales = problem.scheme.fit(problem.centre)
        return LayerSolution(problem.scheme.encode(problem.centre, scales), scales)

    method = Method(solve, **{"follows_float": False, "weighs_outputs": False, "is_checked": False} | ingredients)
    calibrate_targets(model, batches, select(model, grid, group_size), method=method, install=False, progress=False)
    return found


def same_codes(first, second):
    return list(first) == list(second) and all(torch.equal(first[name].codes, second[name].codes) for name in first)


def tiny(family, kind="AutoModelForCausalLM", **options):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 32, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return getattr(transformers, kind).from_config(transformers.AutoConfig.for_model(family, **sizes | options))
