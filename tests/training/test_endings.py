"""However a run ends, `finalize` gives the model that the user meant."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import qadmm
from tests.networks import assert_same, batch, loss, small_mlp, snapshot, train

GRIDS = [
    {"grid": "binary"},
    {"grid": "sign"},
    {"grid": "ternary", "group_size": 5},
    {"grid": "int2", "group_size": "tensor"},
    {"grid": "int8"},
    {"grid": "int3-zp", "group_size": 8},
    {"grid": qadmm.Codebook([-1, -0.2, 0.3, 2])},
    {"grid": "q4_0"},
    {"grid": "q4_1"},
    {"grid": "iq4_nl"},
    {"grid": "q4_k"},
    {"grid": "q3_k"},
]
METHODS = ["proximal", "admm-q", "pgd", "gd-proj", "binary-connect"]


def build(dtype=torch.float32, kind=torch.optim.Adam, rate=0.01, **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 256), nn.Tanh(), nn.Linear(256, 3)).to(dtype)
    base = kind(model.parameters(), rate)
    return model, qadmm.ADMMQuantizer(model, base, **{"grid": "ternary", "total_steps": 40} | options)


def finalize_silently(optimizer):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return optimizer.finalize()


@pytest.mark.filterwarnings("ignore:.*float")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", GRIDS + [{"method": method, "grid": "int4"} for method in METHODS], ids=str)
def test_the_best_weights_are_kept_exactly(options, dtype, tmp_path):
    model, optimizer = build(dtype, **options)
    train(model, optimizer, range(11))
    with optimizer.quantized():
        best = snapshot(model)
    train(model, optimizer, range(11, 30))  # this stops early, which is no reason to warn of weights from before
    model.load_state_dict(best)
    for _ in range(2):
        qadmm.save(model, finalize_silently(optimizer), tmp_path / "best.safetensors")
        tolerance = 1e-7 if dtype == torch.float32 else 0.004  # bfloat16 has dropped some of the scales' digits
        torch.testing.assert_close(model.state_dict(), best, rtol=0, atol=tolerance)


def test_weights_that_were_written_through_data_count_too():
    model, optimizer = build()
    train(model, optimizer, range(38))
    with optimizer.quantized():
        best = snapshot(model)
    train(model, optimizer, range(38, 40))
    for name, parameter in model.named_parameters():
        parameter.data.copy_(best[name])
    optimizer.finalize()
    assert_same(model, best)


def test_a_new_optimizer_finds_the_codes_of_a_quantized_model():
    model, optimizer = build(grid="int4", group_size=16)
    train(model, optimizer, range(40))
    optimizer.finalize()
    other, new = build(grid="int4", group_size=16)
    other.load_state_dict(model.state_dict())
    new.finalize()
    assert_same(other, model.state_dict())


def test_an_average_is_rounded_with_a_warning_and_validation_leaves_the_run_alone():
    (model, optimizer), (plain, plain_optimizer) = build(), build()
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9))
    for step in range(40):
        train(model, optimizer, [step])
        average.update_parameters(model)
        current = snapshot(model)
        model.load_state_dict(average.module.state_dict())
        with optimizer.quantized():
            validated = snapshot(model)
        model.load_state_dict(current)
    train(plain, plain_optimizer, range(40))
    assert_same(model, plain.state_dict())
    model.load_state_dict(average.module.state_dict())
    with pytest.warns(UserWarning, match="not on the grid"):
        weight = optimizer.finalize()["0.weight"]
    assert_same(model, validated)
    expected = qadmm.QuantizedWeight.nearest(average.module[0].weight, weight.grid, weight.layout)
    assert torch.equal(weight.codes, expected.codes)


def test_training_goes_on_from_restored_weights():
    model, optimizer = build(grid="binary", total_steps=20, rate=0.05)
    train(model, optimizer, range(20))
    best = snapshot(model)
    for _ in range(30):
        optimizer.zero_grad()
        (-loss(model, 0)).backward()
        optimizer.step()
    assert (model[2].weight - best["2.weight"]).norm() > best["2.weight"].norm()
    model.load_state_dict(best)
    optimizer.zero_grad()
    optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(model.state_dict(), best)


def test_a_small_edit_between_steps_acts_like_a_step():
    (model, optimizer), (other, by_hand) = (build(kind=torch.optim.SGD, max_gain=1, round_length=99) for _ in range(2))
    for step in range(6):
        train(model, optimizer, [step])
        train(other, by_hand, [step])
    with torch.no_grad():
        other[0].weight.add_(1e-3)
    for one in (optimizer, by_hand):
        one.zero_grad()
        one.step()
    latent, edited = (one.state_dict()["state"][0]["admm0_latent"] for one in (optimizer, by_hand))
    torch.testing.assert_close(edited, latent + 1e-3, rtol=0, atol=1e-6)


def test_good_weights_can_be_restored_after_the_run_diverged():
    model, optimizer = build()
    train(model, optimizer, range(36))
    best = snapshot(model)
    model[0].weight.grad.fill_(torch.nan)
    optimizer.step()
    train(model, optimizer, range(8))
    with pytest.raises(qadmm.QadmmError, match="Non-finite"):
        optimizer.finalize()
    model.load_state_dict(best)
    optimizer.finalize()
    assert_same(model, best)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ending", ["freeze", "freeze, then step", "double", "bfloat16"])
def test_freezing_or_casting_the_model_keeps_the_trained_codes(method, ending):
    model, optimizer = build(method=method, total_steps=60, rate=0.03)
    train(model, optimizer, range(45))  # within a round, and before the projection is hard
    with optimizer.quantized() as expected:
        pass
    if ending.startswith("freeze"):
        model.requires_grad_(False)
    else:
        model.to(getattr(torch, ending))
    if ending.endswith("step"):
        optimizer.zero_grad()
        optimizer.step()
    with optimizer.quantized() as weights:
        for name, weight in weights.items():
            rounds_x = ending == "bfloat16" and method in ("admm-q", "gd-proj")
            assert (weight.codes != expected[name].codes).float().mean() <= 0.02 * rounds_x
        assert weights.trained == ("0.weight", "2.weight")


def test_validation_in_inference_mode_after_a_move():
    model, optimizer = build()
    train(model, optimizer, range(3))
    model[0].requires_grad_(False)
    with torch.inference_mode(), optimizer.quantized():
        model(batch(model, 0)[0])
    model.requires_grad_(True)
    train(model, optimizer, range(3, 40))
    assert loss(model, 999) < 0.5


def test_two_optimizers_share_a_model(tmp_path):
    model = small_mlp()
    optimizers = [
        qadmm.ADMMQuantizer(model, torch.optim.Adam(model[i].parameters(), 0.02), {str(i): "binary"}, 16)
        for i in (0, 3)
    ]
    for step in range(16):
        model.zero_grad()
        loss(model, step).backward()
        for optimizer in optimizers:
            optimizer.step()
    qadmm.save(model, optimizers[0].finalize() | optimizers[1].finalize(), tmp_path / "model.safetensors")
    assert_same(qadmm.load(small_mlp(), tmp_path / "model.safetensors"), model.state_dict())


def test_a_schedule_free_optimizer_is_refused():
    model = small_mlp()
    base = torch.optim.Adam([{"params": model.parameters(), "train_mode": False}])
    with pytest.raises(qadmm.QadmmError, match="schedule-free"):
        qadmm.ADMMQuantizer(model, base, "binary", 10)


def test_an_optimizer_with_its_own_copy_of_the_weights_is_named():
    model, optimizer = build(kind=torch.optim.SGD)
    optimizer.state[model[0].weight]["slow_buffer"] = model[0].weight.detach().clone()
    with pytest.warns(UserWarning, match="its own copy"):
        train(model, optimizer, range(1))


def two_of_four(model):
    for layer in model[::2]:
        fours = layer.weight.data.view(-1, 4)
        fours.scatter_(1, fours.abs().argsort(1)[:, :2], 0)
    return [layer.weight == 0 for layer in model[::2]]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("grid", ["ternary", "int4-zp"])
def test_pruned_weights_stay_zero_also_after_a_resume(method, grid):
    def parts(pruned):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(10, 64), nn.Tanh(), nn.Linear(64, 3))
        masks = two_of_four(model) if pruned else None
        return (
            model,
            qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.03), grid, 40, method=method),
            masks,
        )

    (model, optimizer, masks), (resumed, resumed_optimizer, _) = parts(True), parts(False)
    train(model, optimizer, range(10))
    resumed.load_state_dict(model.state_dict())
    resumed_optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for one, its_optimizer in ((model, optimizer), (resumed, resumed_optimizer)):
        train(one, its_optimizer, range(10, 40))
        its_optimizer.finalize()
    assert not any(layer.weight[mask].any() for layer, mask in zip(model[::2], masks, strict=True))
    assert_same(resumed, model.state_dict())


def test_keep_zeros_can_be_forced_refused_and_turned_off():
    for keep_zeros, stays in ((True, True), (None, False), (False, False)):
        model, optimizer = build(grid="int8", keep_zeros=keep_zeros)
        model[2].weight.data[0, :3] = 0  # too few to look pruned
        train(model, optimizer, range(40))
        optimizer.finalize()
        assert model[2].weight[0, :3].any() != stays
    with pytest.raises(qadmm.QadmmError, match="holds zero"):
        build(grid="binary", keep_zeros=True)


def test_weights_under_a_pruning_mask_get_the_code_of_zero():
    model = small_mlp()
    prune.l1_unstructured(model[0], "weight", 0.5)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.02), "ternary", 20)
    train(model, optimizer, range(20))
    codes = optimizer.finalize()["0.weight_orig"].codes
    assert not codes[model[0].weight_mask == 0].any() and codes.any()
