"""train="scales": packed codes that stay fixed, in little memory."""

import copy
import gc
from dataclasses import replace

import pytest
import torch
from torch import nn

import qadmm
from qadmm.grids import as_grid
from qadmm.grids.names import GRID_NAMES
from qadmm.model import named_tensors, select
from qadmm.training.distill import packed_weight, training_bytes
from qadmm.training.distill.packed_weight import PackedCodes
from qadmm.weights import Layout
from qadmm.weights.quantized import check_on_grid
from tests.distillation import batches, convolutional, distill, divergence, images, rounded, teacher
from tests.networks import assert_same, snapshot
from tests.pretrained import language_model

pytestmark = pytest.mark.filterwarnings("error")
LAYOUTS = [Layout((5, 7)), Layout((5, 7), group_size=3), Layout((6, 4, 3), 1, "tensor"), Layout((6, 4, 3), 1, 2, 2)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("grid", ["binary", "ternary", "int3-zp", "int8"])
def test_values_and_gradients_are_those_of_plain_tensors(grid, layout, monkeypatch):
    monkeypatch.setattr(packed_weight, "_CPU_PIECE", 16)
    values, gradient = torch.randn(2, *layout.shape, generator=torch.Generator().manual_seed(0))
    weight = qadmm.QuantizedWeight.nearest(values, as_grid(grid), layout)
    packed = PackedCodes(weight, torch.device("cpu"), trains=True)
    assert packed.unpack("cpu", first=True).codes.equal(weight.codes)
    for logarithm in packed.logarithms:
        logarithm.detach().normal_(std=0.2)
    scales = weight.scales * sum(packed.logarithms).exp()
    levels = replace(weight, scales=torch.ones_like(scales)).dequantize()
    expected = levels * layout.from_matrix(
        layout.expand(qadmm.grids.Scales(scales)).scale.expand(layout.channels, layout.inputs)
    )
    torch.testing.assert_close(ours := packed.differentiable(torch.float32), expected)
    torch.testing.assert_close(*(torch.autograd.grad(one, packed.logarithms, gradient) for one in (ours, expected)))


def test_every_grid_ends_at_scales_that_its_format_holds(tmp_path):
    class Parallel(nn.ModuleList):
        def forward(self, x):
            return {"features": torch.cat([layer(x) for layer in self], 1)}

    torch.manual_seed(0)
    grids = [name for name in GRID_NAMES if not name.startswith("int") or name in ("int2", "int5-zp")]
    model = Parallel(nn.Linear(256, 2, bias=False) for _ in grids)
    floats, start = copy.deepcopy(model), rounded(model, {f"{i}.weight": grid for i, grid in enumerate(grids)})
    with torch.no_grad():  # now the start's scales are too small
        for layer in model:
            layer.weight *= 1.2
    data = list(torch.randn(12, 64, 256))
    weights = distill(model, data, start=start, steps=12, train="scales", learning_rate=0.1)
    assert all(weights[name].codes.equal(weight.codes) for name, weight in start.items())
    grew = {one.grid.name for name, one in weights.items() if one.dequantize().norm() > start[name].dequantize().norm()}
    assert grew >= set(grids) - {"sign", "mxfp4", "nvfp4"}
    qadmm.save(model, weights, tmp_path / "model")
    assert_same(qadmm.load(floats, tmp_path / "model"), snapshot(model))


@pytest.mark.parametrize(("dtype", "is_cast"), [(torch.bfloat16, False), (torch.float32, True)])
def test_it_learns_in_half_precision_as_in_float32(dtype, is_cast):
    expected = distill(teacher(), start=rounded(teacher()), steps=20, train="scales")
    model, data = teacher().to(dtype), [one.to(dtype) for one in batches()]
    with torch.autocast("cpu", enabled=is_cast):
        weights = distill(model, data, start=rounded(model), steps=20, train="scales")
    check_on_grid(named_tensors(model), weights)
    assert weights.end_distance < 1.2 * expected.end_distance < 0.9 * expected.start_distance


def test_it_calibrates_as_calibrate_does_and_ends_with_the_model_that_it_judged():
    model, calibrated, new = convolutional(), convolutional(), torch.cat(images(4, seed=9))
    first, options = images(1, size=2), {"grid": "int3", "activations": "int4"}
    qadmm.calibrate(calibrated, first, progress=False, **options)
    weights = distill(model, images(), calibration=first, held_out=[new], steps=20, train="scales", **options)
    assert weights.start_distance == pytest.approx(divergence(calibrated, convolutional(), new), rel=1e-3)
    assert weights.end_distance == pytest.approx(divergence(model, convolutional(), new), rel=1e-3)
    assert weights.improved and all(one.grad is None for one in model.parameters())


@pytest.mark.parametrize("top_logits", [None, 8])
def test_an_offloaded_model_ends_as_one_in_memory(top_logits, tmp_path):
    from accelerate import disk_offload

    model = language_model()
    offloaded = disk_offload(copy.deepcopy(model), tmp_path, torch.device("cpu"))
    data = list(torch.randint(96, (8, 4, 16), generator=torch.Generator().manual_seed(0)))
    options = {"steps": 10, "train": "scales", "top_logits": top_logits, "start": rounded(model, "int2")}
    expected, weights = distill(model, data, **options), distill(offloaded, data, **options)
    assert weights.improved and weights.losses == pytest.approx(expected.losses, rel=1e-4)
    assert all(one.is_meta for one in offloaded.parameters())
    torch.testing.assert_close(offloaded(data[0]).logits, model(data[0]).logits, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("grid", "is_cast"), [(("int4", 32), False), ("q4_1", True), ("q2_k", False)])
def test_a_step_holds_under_two_bytes_a_weight(grid, is_cast):
    def tensor_bytes():
        storages = (one.untyped_storage() for one in gc.get_objects() if type(one) in (torch.Tensor, nn.Parameter))
        return sum({one._cdata: one.nbytes() for one in storages}.values())

    def measure(*_):
        if torch.is_grad_enabled() and next(passes) == 1:
            held.append(tensor_bytes() - before)

    torch.manual_seed(0)
    model, passes, held = nn.Sequential(*(nn.Linear(256, 256) for _ in range(3))), iter(range(9)), []
    data, start = list(torch.randn(4, 2, 256)), rounded(model, {"*": grid})
    model.register_forward_hook(measure)
    gc.collect()  # else what other tests left behind is freed during the run, and hides what that holds
    before = tensor_bytes()
    with torch.autocast("cpu", enabled=is_cast):
        distill(model, data, start=start, steps=2, train="scales", held_out=data[:2])
    estimate = training_bytes(select(model, {"*": grid}), "scales")
    assert 0.2 * estimate < held[0] < 1.3 * estimate < 2 * 3 * 256**2


def test_a_vector_codebook_trains_only_its_scales():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(256, 8))
    with pytest.raises(qadmm.QadmmError, match='train="scales"'):
        qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "iq2_xs", 9)
    start, data = rounded(model, "iq2_xs"), list(torch.randn(10, 64, 256) + 1)
    weights = distill(model, data, start=start, steps=20)
    assert weights.improved and weights["0.weight"].codes.equal(start["0.weight"].codes)
