import accelerate
import pytest
import torch
from torch import nn

import qadmm
from qadmm.calibration.plan.input_rounding import round_in_groups, rounding_costs
from qadmm.formats.gguf.input_rounding import input_group
from qadmm.model import select
from qadmm.model.inputs import as_inputs
from qadmm.model.outputs import Reference
from qadmm.model.substituting import Inventory


def with_a_huge_channel(size):
    """The output ignores that channel, so only the rounding of its neighbours matters."""
    model = nn.Sequential(nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 64))
    model[0].weight.data[:, 0] = 0
    batches = torch.randn(4, 256, 256)
    batches[..., 0] = size
    return model, list(batches)


def test_rounding_gives_255_levels_to_each_group():
    x = torch.randn(5, 64) * torch.tensor([1.0, 100.0]).repeat_interleave(32)
    steps = round_in_groups(x, 32).view(5, 2, 32) / x.view(5, 2, 32).abs().amax(2, keepdim=True) * 127
    torch.testing.assert_close(steps, steps.round(), atol=1e-3, rtol=0)
    assert (round_in_groups(x, 32) - x)[:, :32].abs().max() < 0.02 < (round_in_groups(x, 64) - x)[:, :32].abs().max()


@pytest.mark.parametrize("is_offloaded", [False, True])
def test_the_cost_is_the_distance_that_rounding_causes(is_offloaded, tmp_path):
    model, batches = with_a_huge_channel(30)
    x = torch.cat(batches)
    with torch.no_grad():
        measured = {size: float(Reference(model(x)).distance(model(round_in_groups(x, size)))) for size in (32, 256)}
    if is_offloaded:
        accelerate.disk_offload(model, tmp_path, torch.device("cpu"))
    costs = rounding_costs(model, list(map(as_inputs, batches)), Inventory(model, select(model, "q4_k")), (32, 256))
    assert {size: costs["0.weight", size] for size in measured} == pytest.approx(measured, rel=0.15)


@pytest.mark.parametrize(("size", "expected"), [(1, "q5_k"), (200, "q5_0")])
def test_a_layer_with_a_huge_input_gets_a_type_with_small_groups(size, expected):
    model, batches = with_a_huge_channel(size)
    options = {"grids": ["q5_k", "q5_0"], "check": False, "progress": False}
    grid = qadmm.plan(model, batches, 5.5, input_groups=input_group, **options)
    assert select(model, grid)[0].grid.name == expected


def test_a_plan_keeps_a_grid_to_positive_scales():
    model, batches = with_a_huge_channel(1)
    grid = qadmm.plan(model, batches[:1], 5, grids=["int4-pos"], group_size=64, check=False, progress=False)
    assert all(target.grid.positive_scales for target in select(model, grid)) and '"int4-pos"' in grid.to_toml()


def test_groups_must_be_whole_numbers():
    with pytest.raises(qadmm.QadmmError, match="input_groups"):
        qadmm.plan(*with_a_huge_channel(1), 5, input_groups=lambda grid: 0, progress=False)
