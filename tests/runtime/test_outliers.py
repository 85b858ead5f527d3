"""A packed layer whose inputs have outliers is as accurate as one without."""

import pytest
import torch
from torch import nn

import qadmm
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
