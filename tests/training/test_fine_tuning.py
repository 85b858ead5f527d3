"""The curvature-weighted penalty and the learned scales, in a user's own loop."""

import copy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

import qadmm
from qadmm import ProximalConstants
from qadmm.admm.penalty import Geometric
from tests.networks import Zoo, assert_same, small_mlp, snapshot, train

TUNING = ProximalConstants.for_fine_tuning(0.02)
FIRM = replace(TUNING, penalty=Geometric(0.45, 12.0), penalty_delay=1.0)


def build(model=small_mlp, grid="int2", method=TUNING, kind=torch.optim.Adam, **options):
    torch.manual_seed(0)
    model = model()
    return model, qadmm.ADMMQuantizer(model, kind(model.parameters(), 0.01), grid, 24, method=method, **options)


def test_a_scale_moves_as_adam_moves_its_logarithm():
    torch.manual_seed(0)
    model, gradients = nn.Linear(8, 3, bias=False), torch.randn(6, 3, 8).abs() + 1
    start = qadmm.calibrate(model, [torch.randn(32, 8)], "int2", progress=False)
    model.weight.data.abs_()  # so that all rows have gradients of one size, above the floor of the second moment
    start["weight"] = qadmm.QuantizedWeight.nearest(model.weight, start["weight"].grid, start["weight"].layout)
    values, logarithm = start["weight"].dequantize(), torch.zeros(3, 1, requires_grad=True)
    ours = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 1e-12), None, 6, start=start, method=TUNING)
    plain = torch.optim.Adam([logarithm], betas=(0.8, 0.99))
    for gradient, factor in zip(gradients, [1 / 3, 2 / 3, 2 / 3, 1 / 2, 1 / 3, 1 / 6], strict=True):
        plain.param_groups[0]["lr"] = 0.02 * factor
        for optimizer, weight in (ours, model.weight), (plain, values * logarithm.exp()):
            optimizer.zero_grad()
            (weight * gradient).sum().backward()
            optimizer.step()
    torch.testing.assert_close(ours.finalize()["weight"].dequantize(), values * logarithm.exp(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("is_weighted", [True, False])
def test_noise_flips_the_codes_that_matter_least(is_weighted):
    """Half of the inputs have ten times the gradient. Adam alone moves both halves equally far."""
    torch.manual_seed(0)
    model = nn.Linear(64, 64, bias=False)
    model.weight.data = torch.randn(64, 64).sign()
    method = replace(FIRM, curvature_weighted=is_weighted, scale_learning_rate=1e-9)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.2), "binary", 40, method=method)
    signs = model.weight.sign()
    for _ in range(40):
        model.weight.grad = torch.randn(64, 64) * torch.tensor([1.0, 10.0]).repeat_interleave(32)
        optimizer.step()
    flat, steep = optimizer.finalize()["weight"].codes.ne(signs).view(64, 2, 32).sum((0, 2))
    assert flat > 100 and (steep < 0.6 * flat if is_weighted else steep > 0.75 * flat)


@pytest.mark.parametrize(
    ("model", "options"), [(Zoo, {"group_size": 3}), (small_mlp, {"grid": "int3-zp", "group_size": "tensor"})]
)
def test_it_resumes_bit_for_bit(model, options):
    (model, optimizer), (other, resumed) = build(model, **options), build(model, **options)
    train(model, optimizer, range(6))
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(model, optimizer, range(6, 13))
    train(other, resumed, range(6, 13))
    assert_same(other, snapshot(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": torch.optim.SGD}, "need Adam or AdamW, not SGD"),
        ({"fused": True}, "fused=True takes neither"),
        ({"method": ProximalConstants(scale_learning_rate=-1)}, "scale_learning_rate must be"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(qadmm.QadmmError, match=message):
        build(**options)


def test_a_state_of_version_5_goes_on():
    saved = torch.load(Path(__file__).parents[1] / "released/optimizer-v5.pt", weights_only=True)
    model, optimizer = build(group_size=5, method=FIRM)  # the constants that wrote it
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    train(model, optimizer, range(6, 8))
    torch.testing.assert_close(model.state_dict(), saved["later"], rtol=1e-3, atol=1e-4)
