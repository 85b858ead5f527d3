"""A packed layer whose inputs have outliers is as accurate as one without."""

import pytest
import torch
from torch import nn

import qadmm
from qadmm.runtime.kernels import Int4Kernel, Int8Kernel, int4
from tests.pretrained import rounded


@pytest.mark.parametrize(("grid", "group_size"), [("int8", None), ("int4", 128), ("int4-zp", 32), ("ternary", None)])
@pytest.mark.parametrize(("size", "count"), [(1e3, 1), (1e2, 8), (1e4, 3)])
def test_inputs_that_the_weights_make_nothing_of_do_not_drown_the_others(grid, group_size, size, count, tmp_path):
    layer, large = nn.Linear(600, 32, bias=False), torch.arange(count) * 71
    layer.weight.data[:, large] = 0
    qadmm.save(layer, rounded(layer, grid, group_size), tmp_path / "layer")
    packed = qadmm.load(nn.Linear(600, 32, bias=False), tmp_path / "layer", packed=True, kernel="onnxruntime")
    assert qadmm.packed_layers(packed)["weight"].kernel == "onnxruntime"
    inputs = torch.randn(2, 3, 600)
    inputs[0, 1:, large] = size  # in some rows only
    inputs[1, 0] = 0
    wanted, given = layer(inputs).detach(), packed(inputs)
    limit = 0.01 + size / 1e5  # 16 bits round by about 1e-5 of a block's peak
    assert ((given - wanted).norm(dim=-1) <= limit * wanted.norm(dim=-1)).all()
    assert torch.equal(packed(inputs[0, 1]), given[0, 1])


@pytest.mark.parametrize(("grid", "group_size"), [("int4-zp", 16), ("int8-zp", None), ("int5-zp", 32)])
def test_zero_points_on_the_bfloat16_kernels(grid, group_size):
    layer = nn.Linear(64, 64, bias=False)
    layer.weight.data.normal_()[:, 5] = 0
    weight, inputs = rounded(layer, grid, group_size)["weight"], torch.randn(2, 64)
    inputs[1, 5] = 1e4
    kernels = [Int8Kernel(weight.scheme, torch.float32, 8, 0, group_size or 64)]
    if grid == "int4-zp":  # one of the tilings is this processor's
        kernels = [Int4Kernel(weight.scheme, torch.float32, 4, 0, 32, 32, *tiling) for tiling in int4._TILINGS]
    for channels in (range(64), range(7, 50)):
        wanted = layer(inputs).detach()[:, channels]
        errors = [(one.multiply(one.pack(weight), inputs, channels, None) - wanted).norm(dim=1) for one in kernels]
        assert (min(errors, key=lambda error: error[0]) < 0.015 * wanted.norm(dim=1)).all()
