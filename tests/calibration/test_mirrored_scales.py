"""Calibration gives some groups of an integer grid a negative scale. Whatever reads its weights must keep the sign."""

import pytest
import torch
from torch import nn

import qadmm
from qadmm.grids import as_grid
from qadmm.weights import Layout, Scheme
from qadmm.weights.fitting import first_scales
from qadmm.weights.recovery import recover
from tests.deployment import error

GROUP = 16


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv1d(8, 16, 4), nn.ReLU(), nn.Flatten(), nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 8))


def batches(count=4):
    return list(torch.randn(count, 64, 8, 7, generator=torch.Generator().manual_seed(1)))


def calibrated(grid="int3", **options):
    model = network().eval()
    weights = qadmm.calibrate(model, batches(), grid, group_size=GROUP, progress=False, **options)
    assert all((one.scales < 0).any() and (one.scales > 0).any() for one in weights.values())
    return model, weights


@pytest.mark.parametrize("grid", ["int3", "int4"])
def test_the_signs_are_nearly_the_best_of_both(grid):
    matrix = torch.randn(200, 70, generator=torch.Generator().manual_seed(0))
    scheme = Scheme(as_grid(grid), Layout(tuple(matrix.shape), group_size=32))

    def errors(values, scales):
        return scheme.layout.sum_groups((scheme.decode(scheme.encode(values, scales), scales) - values).square())

    plain, negated = errors(matrix, scheme.fit(matrix)), errors(-matrix, scheme.fit(-matrix))
    ours = errors(matrix, first_scales(scheme, matrix)).sum()
    assert ours < 0.9 * plain.sum()
    assert ours < 1.03 * plain.minimum(negated).sum()


@pytest.mark.parametrize(
    ("grid", "group_size"),
    [("int3", None), ("int4", "tensor"), ("int4-zp", 16), ("int4-pos", 16), ("int8", 16), ("ternary", 16)],
)
def test_other_schemes_keep_positive_scales(grid, group_size):
    weights = qadmm.calibrate(network(), batches(), grid, group_size=group_size, progress=False)
    assert all((one.scales > 0).all() for one in weights.values())


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("grid", ["int3", "int4", "int6"])
def test_the_packed_file(grid, packed, tmp_path):
    model, weights = calibrated(grid)
    qadmm.save(model, weights, tmp_path / "model")
    loaded, x = qadmm.load(network(), tmp_path / "model", packed=packed).eval(), batches()[0]
    with torch.no_grad():
        assert error(loaded(x), model(x)) < 0.02


@pytest.mark.filterwarnings("ignore:The file is right, but these layers will compute in float")
@pytest.mark.parametrize("activations", [None, "int8"])
def test_onnx(activations, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    (model, weights), x = calibrated("int4", activations=activations), batches()[0]
    qadmm.export_onnx(model, weights, x, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert error(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], model(x)) < 0.02


def test_the_codes_are_found_again_from_the_values():
    for weight in calibrated()[1].values():
        assert error(recover(weight.dequantize(), weight.scheme).dequantize(), weight.dequantize()) < 1e-6


@pytest.mark.parametrize("method", ["proximal", "admm-q", "binary-connect"])
def test_training_from_a_calibration_keeps_the_signs_and_the_fit(method):
    model, exact, (_, start) = network(), network(), calibrated()
    base = torch.optim.Adam(model.parameters(), 1e-4)
    optimizer = qadmm.ADMMQuantizer(model, base, "int3", 40, group_size=GROUP, calibration=batches(), method=method)
    for x in batches(40):
        optimizer.zero_grad()
        (model(x) - exact(x).detach()).square().mean().backward()
        optimizer.step()
    weights = optimizer.finalize()
    assert torch.equal(weights["0.weight"].scales.sign(), start["0.weight"].scales.sign())
    assert all(error(weights[name].dequantize(), exact.get_parameter(name)) < 0.3 for name in weights)


def test_distillation_improves_on_them():
    options = {"steps": 60, "group_size": GROUP, "calibration": [batches()[0][:16]], "progress": False}
    weights = qadmm.distill(network(), batches(40), "int3", **options)
    assert weights.improved and (weights["3.weight"].scales < 0).any()
