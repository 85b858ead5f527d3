"""Every block grid through each of the library's entry points."""

import copy

import pytest
import torch
from torch import nn

import qadmm
from benchmarks import llama_cpp
from qadmm.formats.gguf.blocks import block_bytes
from qadmm.grids import BLOCK_NAMES, as_grid
from qadmm.weights import Layout

VECTORS = [name for name in BLOCK_NAMES if as_grid(name).vector_size > 1]


def correlated(count):
    mixing = torch.randn(256, 256, generator=torch.Generator().manual_seed(1)) * torch.logspace(0, -2, 256)[:, None]
    return torch.randn(count, 256) @ mixing / 5


def network():
    return nn.Sequential(nn.Linear(256, 16, bias=False))


def check_stored(model, weights, name, path):
    """The weight is on the format's exact set, and a packed file keeps it at no more than the format's size."""
    weight = weights["0.weight"]
    assert weight.grid.name == name
    assert torch.equal(weight.dequantize(), model[0].weight)
    if name in BLOCK_NAMES and llama_cpp.library() is not None:
        assert torch.equal(llama_cpp.dequantize(block_bytes(weight), name, 256), model[0].weight)
    qadmm.save(model, weights, path)
    data = path.read_bytes()
    assert len(data) - 8 - int.from_bytes(data[:8], "little") <= weight.scheme.bits_per_weight * 512 + 4 * (
        name == "nvfp4"
    )
    assert torch.equal(qadmm.load(network(), path)[0].weight, model[0].weight)


def rounding(model, name):
    return qadmm.QuantizedWeight.nearest(model[0].weight, as_grid(name), Layout((16, 256))).dequantize()


@pytest.mark.parametrize("name", [*BLOCK_NAMES, "nvfp4", "fp8"])
@torch.no_grad()
def test_calibration_beats_rounding(name, tmp_path):
    model, inputs = network(), correlated(512)
    expected, rounded = model(inputs), inputs @ rounding(model, name).T
    weights = qadmm.calibrate(model, [correlated(2048)], name, progress=False)
    assert (model(inputs) - expected).square().sum() < 0.35 * (rounded - expected).square().sum()
    check_stored(model, weights, name, tmp_path / "model.safetensors")
    packed = qadmm.load(network(), tmp_path / "model.safetensors", packed=True, exact=True)
    assert (packed(inputs) - model(inputs)).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("name", [*(name for name in BLOCK_NAMES if name not in VECTORS), "nvfp4", "fp8"])
def test_training_beats_rounding(name, tmp_path):
    teacher, inputs, steps = network().requires_grad_(False), correlated(256), 200
    expected, model = teacher(inputs), copy.deepcopy(teacher).requires_grad_()
    error = rounding(model, name) - teacher[0].weight
    adam = torch.optim.Adam(model.parameters(), lr=float(error.std()) / 20)
    optimizer = qadmm.ADMMQuantizer(model, adam, name, steps)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        ((model(inputs) - expected).square().mean() / error.var()).backward()
        optimizer.step()
        schedule.step()
    weights = optimizer.finalize()
    assert (model(inputs) - expected).square().sum() < 0.8 * (inputs @ error.T).square().sum()
    check_stored(model, weights, name, tmp_path / "model.safetensors")


def test_vectors_are_refused_for_training():
    model = network()
    with pytest.raises(qadmm.QadmmError, match=r"vector codebook.*scales"):
        optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "iq2_xs", 10)
        model(correlated(4)).sum().backward()
        optimizer.step()


def test_a_plan_chooses_among_the_types_that_fit():
    model, batches = nn.Sequential(nn.Linear(256, 96), nn.Tanh(), nn.Linear(96, 16)), [correlated(64)]
    grid = qadmm.plan(model, batches, bits=3.7, grids=list(BLOCK_NAMES), progress=False)
    weights = qadmm.calibrate(model, batches, grid, progress=False)
    size = sum(block_bytes(weight).numel() for weight in weights.values())
    assert 3.2 < 8 * size / (256 * 96 + 96 * 16) <= 3.7
    assert weights["2.weight"].grid.block_size == 32
