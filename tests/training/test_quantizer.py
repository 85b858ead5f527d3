"""What ADMMQuantizer does to a model."""

import copy
import math

import pytest
import torch
from torch import nn

import qadmm
from qadmm.model import select
from qadmm.training import piece
from tests.networks import ZOO_WEIGHTS, Zoo, assert_same, batch, gains, loss, small_mlp, snapshot, train


def wrap(model, grid="binary", steps=40, **options):
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return qadmm.ADMMQuantizer(model, torch.optim.Adam(parameters, 0.01), grid=grid, total_steps=steps, **options)


@pytest.mark.parametrize(
    ("grid", "group_size", "levels"),
    [
        ("sign", None, 2),
        ("binary", None, 2),
        ("ternary", 5, 3),
        ("int2", "tensor", 4),
        ("int3-zp", 16, 8),
        (qadmm.Lattice(0.25, -1, 1), None, 9),
        (qadmm.Codebook([-2, -1, 0, 1, 4]), None, 5),
    ],
)
def test_every_kind_of_layer_learns_and_ends_on_the_grid(grid, group_size, levels):
    model = Zoo()
    keys = list(model.state_dict())
    optimizer = wrap(model, grid, 80, group_size=group_size)
    train(model, optimizer, range(80), torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 80))
    weights = optimizer.finalize()
    assert list(weights) == ZOO_WEIGHTS
    assert list(model.state_dict()) == keys
    assert model.head.weight is model.embed.weight
    assert model.conv.weight.is_contiguous(memory_format=torch.channels_last)
    for name, weight in weights.items():
        assert torch.equal(model.get_parameter(name), weight.dequantize())
        assert len(weight.codes.unique()) <= levels
    if grid != "sign":  # ±1 saturates layers that no norm follows
        assert held_out_loss(model) < 0.85 * math.log(11)  # guessing scores log(11)


def held_out_loss(model):
    return sum(loss(model, step) for step in range(1000, 1008)) / 8


def test_weights_of_exactly_one_learn_where_norms_follow_them():
    model = nn.Sequential(*small_mlp(), nn.BatchNorm1d(3))
    optimizer = wrap(model, "sign", 150)
    train(model, optimizer, range(150))
    optimizer.finalize()
    assert model[0].weight.abs().unique().tolist() == [1]
    assert held_out_loss(model) < 0.6 * math.log(3)


@pytest.mark.parametrize("group_size", [None, 5, "tensor"])
@pytest.mark.parametrize("method", ["proximal", "admm-r"])
def test_the_size_of_the_pieces_does_not_matter(monkeypatch, group_size, method):
    results = []
    for size in (7, 1 << 16):
        monkeypatch.setattr(piece, "CPU_ELEMENTS", size)
        torch.manual_seed(0)
        model = Zoo().double()
        train(model, wrap(model, "ternary", 16, group_size=group_size, method=method), range(9))
        results.append({name: model.get_parameter(name) for name in ZOO_WEIGHTS})
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW, torch.optim.RMSprop, torch.optim.Adagrad])
def test_training_beats_rounding_a_float_run(kind):
    losses, rate = {}, {torch.optim.SGD: 0.3, torch.optim.Adagrad: 0.05}.get(kind, 0.01)
    for method in ("proximal", "gd-proj"):
        torch.manual_seed(0)
        model = small_mlp()
        optimizer = qadmm.ADMMQuantizer(model, kind(model.parameters(), rate), "binary", 200, method=method)
        train(model, optimizer, range(200), torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200))
        optimizer.finalize(batch(model, step) for step in range(10))
        losses[method] = sum(loss(model.eval(), step) for step in range(1000, 1020))
    assert losses["proximal"] < 0.8 * losses["gd-proj"]


def gain_of(optimizer):
    return gains(optimizer)[0]


def test_the_gain_makes_up_for_a_low_learning_rate():
    losses = []
    for max_gain in (None, 1):
        torch.manual_seed(0)
        model = small_mlp()
        base = torch.optim.Adam(model.parameters(), 3e-4)
        optimizer = qadmm.ADMMQuantizer(model, base, "binary", 200, max_gain=max_gain)
        train(model, optimizer, range(200))
        optimizer.finalize(batch(model, step) for step in range(10))
        losses.append(loss(model.eval(), 999))
    assert losses[0] < 0.7 * losses[1]


def test_the_gain_follows_a_warm_up_but_not_a_decay():
    model = small_mlp()
    optimizer, seen = wrap(model), []
    for rate in (0, 1e-6, 2e-3, 1e-6, 1.0):
        optimizer.param_groups[0]["lr"] = rate
        train(model, optimizer, range(8))
        seen.append(gain_of(optimizer))
    assert seen[:2] == [0, 10] and 1 < seen[2] == seen[3] < 10 and seen[4] == 1


def test_rows_that_stand_still_do_not_raise_the_gain():
    model = nn.Embedding(1000, 8)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters(), 0.1), "binary", 100)
    for _ in range(8):
        optimizer.zero_grad()
        model(torch.tensor([3])).sum().backward()
        optimizer.step()
    assert gain_of(optimizer) == 1


@pytest.mark.parametrize("grid", ["binary", "ternary", "int4"])
def test_a_layer_that_starts_at_zero_learns(grid):
    model = small_mlp()
    nn.init.zeros_(model[3].weight)
    optimizer = wrap(model, grid, 150)
    train(model, optimizer, range(150))
    optimizer.finalize()
    assert loss(model, 999) < 0.5


@pytest.mark.parametrize("method", ["proximal", "admm-q", "pgd", "binary-connect"])
def test_frozen_unused_and_dead_weights(method):
    model = small_mlp()
    model[0].weight.requires_grad_(False)
    model[3].unused = nn.Linear(4, 4)
    model[3].unused.weight.data[1] = 0
    frozen = model[0].weight.clone()
    optimizer = wrap(model, "ternary", method=method)
    train(model, optimizer, range(40))
    weights = optimizer.finalize()
    target = select(model, "ternary")[0]
    assert torch.equal(model[0].weight, qadmm.QuantizedWeight.nearest(frozen, target.grid, target.layout).dequantize())
    assert not weights["3.unused.weight"].dequantize()[1].any()
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_sparse_gradients():
    model = nn.Embedding(20, 6, sparse=True)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SparseAdam(model.parameters(), 0.2), "binary", 40)
    for _ in range(40):
        optimizer.zero_grad()
        (model(torch.tensor([3, 5])) - 1).square().sum().backward()
        optimizer.step()
    assert (optimizer.finalize()["weight"].codes[[3, 5]] == 1).all()


def test_quantized_restores_everything_and_leaves_the_run_alone():
    model, other = small_mlp(), small_mlp()
    other.load_state_dict(model.state_dict())
    optimizer = wrap(model)
    for step in range(12):
        before = snapshot(model)
        with pytest.raises(KeyError), optimizer.quantized([batch(model, 0)]):
            assert len(model[0].weight[0].abs().unique()) == 1
            loss(model, 1)
            raise KeyError
        assert_same(model, before)
        optimizer.diagnostics()
        train(model, optimizer, [step])
    train(other, wrap(other), range(12))
    assert_same(model, other.state_dict())
    with optimizer.quantized(), pytest.raises(qadmm.QadmmError, match="inside quantized"):
        optimizer.step()


def test_finalize_gathers_the_batch_norm_statistics_of_the_discrete_weights():
    model = small_mlp()
    optimizer = wrap(model)
    train(model, optimizer, range(40))
    before, inputs = snapshot(model), torch.randn(400, 10) + 3
    for bad in ([], [inputs * torch.nan], [inputs, "text"]):
        with pytest.raises(qadmm.QadmmError):
            optimizer.finalize(bad)
        assert_same(model, before)
    optimizer.finalize([(inputs[:300], None), {"input": inputs[300:]}])
    torch.testing.assert_close(model[1].running_mean, model[0](inputs).mean(0))
    torch.testing.assert_close(model[1].running_var, model[0](inputs).var(0), rtol=0.05, atol=0)
    assert model.training and model[1].momentum == 0.1


def test_stopping_early_and_going_past_the_end():
    model = small_mlp()
    optimizer = wrap(model)
    train(model, optimizer, range(10))
    assert optimizer.diagnostics().grid_distance > 0.05
    with pytest.warns(UserWarning, match="10 of 40"):
        optimizer.finalize()
    assert optimizer.diagnostics().grid_distance < 1e-6
    train(model, optimizer, range(10, 40))
    at_end = sum(loss(model, step) for step in range(1000, 1010))
    train(model, optimizer, range(40, 200))
    assert optimizer.diagnostics().grid_distance < 1e-6
    assert sum(loss(model, step) for step in range(1000, 1010)) < at_end


def test_diagnostics_match_their_definitions():
    model = small_mlp()
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.1), "sign", 16, method="admm-q")
    train(model, optimizer, range(2))
    old = optimizer.state_dict()["state"][0]["admm0_codes"].clone()
    train(model, optimizer, range(2))
    y, x = optimizer.state_dict()["state"][0]["admm0_codes"].float(), model[0].weight.detach()
    report = optimizer.diagnostics().layers["0.weight"]
    assert report.flip_rate == pytest.approx((y != old).float().mean()) and report.flip_rate > 0
    assert report.primal_residual == pytest.approx((x - y).norm() / y.norm())
    assert report.dual_residual == pytest.approx((y - old).norm() / y.norm())
    assert report.grid_distance == pytest.approx((x - x.sign()).norm() / y.norm())


@pytest.mark.parametrize("method", ["proximal", "admm-q"])
@pytest.mark.parametrize("rule", ["he", "wohlberg", "spectral"])
def test_a_rule_adapts_the_penalty(method, rule):
    model = small_mlp()
    optimizer = wrap(model, steps=100, method=method, penalty=rule, round_length=4)
    start = optimizer.diagnostics().penalty
    train(model, optimizer, range(100))
    assert any(layer.penalty != start for layer in optimizer.diagnostics().layers.values())
    assert loss(model, 999) < 0.6


def test_a_calibrated_run_starts_at_the_layer_wise_solution():
    model, other = small_mlp(), small_mlp()
    train(model, torch.optim.Adam(model.parameters(), 0.01), range(100))
    other.load_state_dict(model.state_dict())
    batches = [batch(model, step) for step in range(4)]
    expected = qadmm.calibrate(other, batches, grid="int2", progress=False)
    optimizer = wrap(model, "int2", calibration=batches)
    torch.testing.assert_close(model.state_dict(), other.state_dict())
    assert all(torch.equal(weight.codes, expected[name].codes) for name, weight in optimizer.finalize().items())


def test_weights_loaded_after_wrapping_are_the_start():
    model, other = small_mlp(), small_mlp()
    optimizer = wrap(model)
    optimizer.load_state_dict(optimizer.state_dict())
    model.load_state_dict(other.state_dict())
    train(model, optimizer, range(5))
    train(other, wrap(other), range(5))
    assert_same(model, other.state_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": "binery"}, "Did you mean 'binary'"),
        ({"grid": {"fc": "binary"}}, "matches no parameter"),
        ({"steps": 0}, "total_steps"),
        ({"group_size": -1}, "group_size"),
        ({"method": "admmq"}, "Did you mean 'admm-q'"),
        ({"method": "admm-s"}, "soft_weight"),
        ({"method": "pgd", "penalty": 1.0}, "no use for penalty"),
        ({"method": "admm-r", "update_probability": 2}, "at most 1"),
        ({"penalty": -1.0}, "positive"),
        ({"max_gain": 0.5}, "at least 1"),
        ({"method": "admm-q", "max_gain": 2}, "no use for max_gain"),
        ({"relaxation": 3}, "relaxation"),
        ({"calibration": []}, "no batches"),
    ],
)
def test_bad_options_leave_the_model_alone(options, message):
    model = small_mlp()
    before = snapshot(model)
    with pytest.raises(qadmm.QadmmError, match=message):
        wrap(model, **options)
    assert_same(model, before)


def test_a_weight_that_the_optimizer_lacks():
    model = small_mlp()
    with pytest.raises(qadmm.QadmmError, match=r"lacks 3\.weight"):
        qadmm.ADMMQuantizer(model, torch.optim.SGD(model[0].parameters()), "binary", 10)


def test_non_finite_weights_are_named():
    model = small_mlp()
    optimizer = wrap(model)
    loss(model, 0).backward()
    model[3].weight.grad[0, 0] = torch.nan
    optimizer.step()
    before = snapshot(model)
    for attempt in (optimizer.finalize, lambda: wrap(model)):
        with pytest.raises(qadmm.QadmmError, match=r"Non-finite.*3\.weight"):
            attempt()
    assert_same(model, before)


@pytest.mark.parametrize("activations", [None, "int4"])
def test_a_given_start_is_the_same_as_calibrating(activations):
    def run(given):
        torch.manual_seed(0)
        model = small_mlp()
        data, base = [batch(model, 99)], torch.optim.Adam(model.parameters(), 0.01)
        options = {"grid": "int3", "group_size": 5, "activations": activations}
        if given:
            options = {"grid": None, "start": qadmm.calibrate(copy.deepcopy(model), data, progress=False, **options)}
        train(
            model,
            qadmm.ADMMQuantizer(model, base, total_steps=9, calibration=None if given else data, **options),
            range(9),
        )
        return model

    assert_same(run(True), snapshot(run(False)))


def test_a_start_stands_in_place_of_a_grid():
    model = small_mlp()
    base, start = torch.optim.Adam(model.parameters()), qadmm.calibrate(model, [batch(model, 0)], progress=False)
    with pytest.raises(qadmm.QadmmError, match="leave out `grid`"):
        qadmm.ADMMQuantizer(model, base, "int4", 9, start=start)
    with pytest.raises(qadmm.QadmmError, match="Give a grid"):
        qadmm.ADMMQuantizer(model, base, None, 9)
