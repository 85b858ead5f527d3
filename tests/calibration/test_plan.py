import copy
import itertools
import json
import re
import tomllib

import accelerate
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune

import qadmm
from qadmm.calibration.layer import LayerSolver
from qadmm.calibration.options import QUICK
from qadmm.calibration.plan.knapsack import solve_knapsack
from qadmm.model import select
from qadmm.model.outputs import Reference
from tests.networks import ZOO_WEIGHTS, Zoo


def plan(model, batches, bits, **options):
    return qadmm.plan(model, batches, bits, progress=False, **options)


def total(rows, choice):
    return sum(row[index] for row, index in zip(rows, choice, strict=True))


def size(model, grid):
    targets = select(model, grid)
    bits = sum(target.scheme.bits_per_weight * target.parameter.numel() for target in targets)
    return bits / sum(target.parameter.numel() for target in targets)


class Branches(nn.Module):
    """Two layers that look alike, of which one counts a hundred times as much in the squared output."""

    def __init__(self, through=lambda x: x):
        super().__init__()
        self.loud, self.quiet, self.through = nn.Linear(64, 64), nn.Linear(64, 64), through

    def forward(self, x):
        return self.through(self.loud(x) + self.quiet(x) / 10)


@settings(max_examples=200)
@given(
    st.lists(
        st.lists(st.tuples(st.integers(1, 30), st.integers(0, 20)), min_size=1, max_size=4), min_size=1, max_size=5
    ),
    st.integers(0, 60),
)
def test_the_knapsack_equals_brute_force(items, room):
    sizes, costs = ([[option[part] for option in item] for item in items] for part in (0, 1))
    capacity = sum(map(min, sizes)) + room
    fitting = (one for one in itertools.product(*map(range, map(len, sizes))) if total(sizes, one) <= capacity)
    choice = solve_knapsack(sizes, costs, capacity)
    assert total(sizes, choice) <= capacity
    assert total(costs, choice) == min(total(costs, one) for one in fitting)


def test_a_large_knapsack_equals_the_textbook_program():
    random = np.random.default_rng(0)
    sizes = random.integers(1, 60, (300, 1)) * np.array([1, 2, 3, 4, 8])
    costs = random.lognormal(0, 2, (300, 1)) * sizes[:, :1] * 4.0 ** -np.array([1, 2, 3, 4, 8])
    capacity = int(3.2 * sizes[:, 0].sum())
    best = np.zeros(capacity + 1)
    for row, row_costs in zip(sizes, costs, strict=True):
        best = np.min([np.append([np.inf] * s, best[:-s] + c) for s, c in zip(row, row_costs, strict=True)], 0)
    choice = solve_knapsack(sizes, costs, capacity)
    assert total(sizes, choice) <= capacity and total(costs, choice) == pytest.approx(best[-1], rel=1e-10)


def overwritten(x):
    return x.exp().log_()


@pytest.mark.filterwarnings("ignore:The model has no backward pass.*modified by an inplace")
@pytest.mark.parametrize("through", [lambda x: x, torch.Tensor.detach, overwritten, lambda x: {"embedding": x}])
def test_bits_go_where_they_count_with_or_without_gradients(through):
    model, batches = Branches(through), list(torch.randn(4, 256, 64))
    grid = plan(model, batches, 4.5, grids=["int2", "int4", "int6"])
    assert grid == {"loud.weight": "int6", "quiet.weight": "int2"} and grid.bits == 4.5


@pytest.mark.parametrize("output", ["logits", "features"])
def test_the_plan_beats_a_uniform_grid_and_predicts_its_distance(output):
    model, batches, held_out = Branches(), list(torch.randn(4, 256, 64)), torch.randn(512, 64)
    reference, grid = Reference(model(held_out), kind=output), plan(model, batches, 4.5, output=output)
    planned, uniform = copy.deepcopy(model), copy.deepcopy(model)
    qadmm.calibrate(planned, batches, grid, progress=False)
    assert size(model, grid) <= 4.5
    qadmm.calibrate(uniform, batches, "int4", progress=False)
    distance = reference.distance(planned(held_out)).item()
    assert distance < 0.5 * reference.distance(uniform(held_out))
    assert 0.5 < sum(row.cost for row in grid.estimates.values()) / distance < 3


def test_a_layer_that_calibration_can_mend_needs_fewer_bits():
    """Both layers get inputs of one size, but those of `easy` lie near a subspace."""

    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.easy, self.hard = nn.Linear(64, 64), nn.Linear(64, 64)

        def forward(self, narrow, wide):
            return self.easy(narrow) + self.hard(wide)

    mixing = torch.randn(4, 64) / 2
    batches = [qadmm.Inputs(torch.randn(256, 4) @ mixing, torch.randn(256, 64)) for _ in range(4)]
    assert plan(Two(), batches, 4.5, grids=["int3", "int4", "int5"]) == {"easy.weight": "int3", "hard.weight": "int5"}


def test_every_kind_of_weight_is_planned_and_the_model_is_untouched():
    model, batches = Zoo(), [torch.randint(11, (16, 5))]
    model.conv.weight.requires_grad_(False)
    model.project.weight.grad = gradient = torch.ones(8, 8)
    model.embed.weight.register_post_accumulate_grad_hook(lambda _: pytest.fail("the user's hook ran"))
    before, parameters, random = copy.deepcopy(model.state_dict()), list(model.parameters()), torch.get_rng_state()
    with torch.inference_mode():
        grid = plan(nn.DataParallel(model), iter(batches), 6)
    assert list(grid) == ZOO_WEIGHTS and 5.5 < size(model, grid) == pytest.approx(grid.bits) and grid.bits <= 6
    assert grid == plan(model, batches, 6) and torch.equal(random, torch.get_rng_state())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))
    assert model.training and not model.conv.weight.requires_grad and gradient.eq(1).all()
    assert [parameter.grad is not None for parameter in parameters].count(True) == 1


def test_an_impossible_budget_is_refused_with_the_least_that_works():
    model, batches = nn.Linear(70, 8), [torch.randn(16, 70)]
    with pytest.raises(qadmm.QadmmError, match="cannot be met") as caught:
        plan(model, batches, 1.2)
    least = float(re.search(r"least that can is ([\d.]+),", str(caught.value))[1])
    assert least == 1.458 and plan(model, batches, least) == {"weight": "binary"}
    assert plan(model, batches, 3 + 32 / 70) == {"weight": "int3"}


def test_patterns_fix_limit_and_exclude_and_the_plan_carries_its_groups():
    model, batches = nn.Sequential(*(nn.Linear(64, 64) for _ in range(4))), [torch.randn(64, 64)]
    grids = {"*": ["int2", "int3"], "0": None, "1": ("int8", "channel"), "2": [("int4", 16), "int8"]}
    grid = plan(model, batches, 6.2, grids=grids, group_size=32)
    assert grid == {"1.weight": "int8", "2.weight": ("int4", 16), "3.weight": ("int3", 32)}
    assert size(model, grid) == grid.bits == pytest.approx(18.5 / 3)
    for saved in (tomllib.loads(grid.to_toml())["quantize"]["grid"], json.loads(json.dumps(grid))):
        assert [one.scheme for one in select(model, saved)] == [one.scheme for one in select(model, grid)]
    lines = [line.split() for line in str(grid).splitlines()]
    assert lines[2][:5] == ["2.weight", "4,096", "int4,", "16", "6.00"] and lines[4] == ["all", "12,288", "6.17"]


def test_block_grids_are_used_where_they_fit():
    model, batches = nn.Sequential(nn.Linear(256, 96), nn.Linear(96, 20), nn.Linear(20, 4)), [torch.randn(64, 256)]
    grid = plan(model, batches, 3.1, grids=["q2_k", "q4_k", "q8_0"])
    assert grid == {"0.weight": "q2_k", "1.weight": "q8_0"} and size(model, grid) == grid.bits


def test_a_codebook_is_a_candidate_but_has_no_place_in_a_config():
    codebook = qadmm.Codebook([-2, -0.5, 0.5, 2])
    grid = plan(nn.Linear(64, 8), [torch.randn(16, 64)], 2.5, grids=[codebook, "int8"])
    assert grid == {"weight": codebook} and "codebook(4)" in str(grid)
    with pytest.raises(qadmm.QadmmError, match="have a name"):
        grid.to_toml()


def test_an_unused_weight_is_not_starved():
    model = Branches()
    model.spare = nn.Linear(64, 64)
    with pytest.warns(UserWarning, match=r"depends on spare\.weight"):
        grid = plan(model, [torch.randn(256, 64)], 4.5)
    assert grid.estimates["spare.weight"].bits >= 4.5 and "not reached" in str(grid)


def test_a_pruned_weight_gets_a_grid_with_zero():
    model = Branches()
    prune.l1_unstructured(model.quiet, "weight", 0.5)
    grid = plan(model, [torch.randn(256, 64)], 4.5, grids=["int2", "int3", "int5", "int6"])
    assert grid == {"loud.weight": "int5", "quiet.weight_orig": "int3"}
    copy.deepcopy(model)  # fails if the layer still holds a product with a graph


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": "3"}, "finite number"),
        ({"bits": float("nan")}, "finite number"),
        ({"bits": -1}, "cannot be met"),
        ({"bits": None}, "one budget"),
        ({"size": 9000}, "one budget"),
        ({"bits": None, "size": 100}, "least that can is 1,536"),
        ({"bits": None, "size": "4GB"}, "whole number of bytes"),
        ({"together": [["loud", "quiet"]]}, "has no loud"),
        ({"grids": []}, "empty list"),
        ({"grids": ["int4", "int9"]}, "Unknown grid"),
        ({"grids": {"lod": "int4"}}, "matches no parameter"),
        ({"output": "logit"}, "Did you mean 'logits'"),
        ({"batches": []}, "no batches"),
        ({"batches": [torch.ones(2, 64)] * 2 + [torch.ones(2, 5)]}, "fails on batch 2"),
        ({"batches": [torch.ones(2, 64) / 0]}, "Non-finite"),
        ({"model": Branches(torch.argmax)}, "no floating-point"),
        ({"model": Branches(torch.ones_like)}, "depends on none"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(qadmm.QadmmError, match=message):
        plan(**{"model": Branches(), "batches": [torch.ones(2, 64)], "bits": 4} | options)


def test_the_cost_of_a_layer_with_huge_inputs_is_what_calibration_leaves():
    """As in a language model's output layer, a few inputs are huge, and the others predict them."""
    model, inputs = nn.Linear(128, 256, bias=False), torch.randn(4096, 128)
    inputs[:, :4] = 2 * inputs[:, 4:] @ torch.randn(124, 4)
    nn.init.normal_(model.weight, std=0.01).data[:, :4] *= 3
    batches, options = inputs.split(256), {"group_size": 32, "progress": False}
    predicted = qadmm.plan(model, batches, 4, grids=["int3"], **options).estimates["weight"].cost
    reference = Reference(model(inputs).detach(), qadmm.Inputs(inputs))
    qadmm.calibrate(model, batches, "int3", **options)
    assert 0.5 < predicted / reference.distance(model(inputs)).item() < 3


def test_a_budget_in_bytes_with_the_formats_own_sizes():
    model, batches = Branches(), [torch.randn(256, 64)]
    options = {"grids": ["int2", "int4", "int6"], "check": False}
    grid = plan(model, batches, None, size=4608, **options)
    assert grid == {"loud.weight": "int6", "quiet.weight": "int2"} and grid.nbytes == 4608
    whole_nibbles = {"int2": 2048, "int4": 2048, "int6": 4096}
    grid = plan(model, batches, None, size=4608, sizes=lambda target: whole_nibbles[target.grid.name], **options)
    assert set(grid.values()) == {"int4"} and grid.nbytes == 4096


def test_weights_that_must_share_a_grid_do():
    model, batches = nn.Sequential(Branches(), Branches()), [torch.randn(256, 64)]
    together = [("0.loud.weight", "0.quiet.weight"), ("0.quiet.weight", "1.loud.weight", "1.loud.bias")]
    grid = plan(model, batches, 4.5, together=together, check=False)
    assert grid["0.loud.weight"] == grid["0.quiet.weight"] == grid["1.loud.weight"] and grid.bits <= 4.5
    with pytest.raises(qadmm.QadmmError, match="none in common"):
        plan(model, batches, 4.5, together=together, grids={"0": "int3", "1": "int4"})


class Threshold(Branches):
    """The output does not move with the quiet branch until its error is large, and then it moves much."""

    def __init__(self):
        super().__init__()
        self.register_buffer("exact", self.quiet.weight.detach().clone())

    def forward(self, x):
        error = self.quiet(x) - nn.functional.linear(x, self.exact, self.quiet.bias)
        return self.loud(x) + self.quiet(x) / 100 + 20 * nn.functional.softshrink(error, 0.15)


def test_a_prediction_that_misleads_gives_way_to_the_uniform_grid_or_a_rival():
    model, batches, options = Threshold(), list(torch.randn(4, 128, 64)), {"grids": ["int2", "int4", "int5", "int6"]}
    assert plan(model, batches, 4.5, check=False, **options)["quiet.weight"] == "int2"
    grid = plan(model, batches, 4.5, **options)
    assert set(grid.values()) == {"int4"} and grid.trials["uniform"] < 0.1 * grid.trials["predicted"]
    grid = plan(model, batches, 4.5, rivals=[{"loud": "int2", "quiet": "int8"}], held_out=batches[:1], **options)
    assert list(grid.trials) == ["predicted", "uniform", "rival 1"] and "rival 1" in str(grid)


def test_an_offloaded_model_gets_the_same_plan(tmp_path):
    model, batches = nn.Sequential(Branches(), nn.Tanh(), Branches()), list(torch.randn(2, 128, 64))
    expected = plan(model, batches, 4.5)
    grid = plan(accelerate.disk_offload(model, tmp_path, "cpu"), batches, 4.5)
    assert grid == expected and grid.trials == pytest.approx(expected.trials, rel=0.05)
    assert [one.cost for one in grid.estimates.values()] == pytest.approx(
        [one.cost for one in expected.estimates.values()], rel=0.05
    )
    assert all(parameter.is_meta for parameter in model.parameters())


def test_trials_of_huge_layers_solve_a_weight_once_for_each_grid(monkeypatch):
    model, batches = nn.Sequential(*(nn.Linear(64, 64, bias=False) for _ in range(3))), list(torch.randn(4, 128, 64))
    rivals = [{"0": "int3", "1": "int5", "2": "int4"}, {"0": "int3", "1": "int4", "2": "int5"}]
    solve, solved = LayerSolver.__call__, []
    monkeypatch.setattr("qadmm.calibration.options.is_huge", lambda *_: True)
    monkeypatch.setattr(LayerSolver, "__call__", lambda self, one: solved.append(self) or solve(self, one))
    shared = plan(model, batches, 4.5, grids=["int3", "int4", "int5"], rivals=rivals).trials
    assert 3 < solved.count(QUICK.solve) < 3 * len(shared)
    alone = plan(model, batches, 4.5, grids=["int3", "int4", "int5"], rivals=rivals[1:]).trials
    assert shared["rival 2"] == pytest.approx(alone["rival 1"], rel=0.05)
