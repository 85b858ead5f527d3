import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from qadmm import Codebook, Lattice, QadmmError, QuantizedWeight
from qadmm.model import pruned_entries, select


def sparse(share=0.5, dtype=torch.float32):
    layer = nn.Linear(64, 32).to(dtype)
    prune.remove(prune.random_unstructured(layer, "weight", share), "weight")
    return layer


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.98])
def test_a_pruned_weight_is_noticed(share, dtype):
    layer = sparse(share, dtype)
    assert torch.equal(pruned_entries(select(layer, "int4"), None)["weight"], layer.weight == 0)
    assert not pruned_entries(select(layer, "int4"), False)


def test_a_mask_counts_though_the_parameter_is_dense():
    layer = prune.l1_unstructured(nn.Linear(8, 8), "weight", 0.5)
    assert torch.equal(pruned_entries(select(layer, "ternary"), None)["weight_orig"], layer.weight_mask == 0)
    assert not pruned_entries(select(layer, "binary"), None)


@pytest.mark.parametrize("case", ["ternary", "int3", "int4", "zeros", "identity", "padding"])
def test_other_zeros_are_kept_only_on_request(case):
    layer = nn.Embedding(4, 64, padding_idx=0) if case == "padding" else nn.Linear(64, 64)
    if case in ("zeros", "identity"):
        layer.weight.data = torch.eye(64) * (case == "identity")
    elif case != "padding":
        (target,) = select(layer, case, 32)
        layer.weight.data = QuantizedWeight.nearest(torch.randn(64, 64), target.grid, target.layout).dequantize()
    assert not pruned_entries(select(layer, "int4"), None)
    assert torch.equal(pruned_entries(select(layer, "int4"), True)["weight"], layer.weight == 0)


@pytest.mark.parametrize("grid", ["binary", "sign", "int2", Codebook([-1, 0.5, 2]), Lattice(1, 1, 4)])
def test_a_grid_without_zero_is_refused_or_warned_of(grid):
    with pytest.raises(QadmmError, match=r"holds zero.*ternary"):
        pruned_entries(select(sparse(), grid), True)
    with pytest.warns(UserWarning, match="looks pruned"):
        assert not pruned_entries(select(sparse(), grid), None)


@pytest.mark.parametrize("grid", ["ternary", "int2-zp", "int3", "int8-zp", Codebook([-1, 0, 2]), Lattice(0.1)])
def test_grids_with_zero(grid):
    assert pruned_entries(select(sparse(), grid, 16), True)
