"""ADMMQuantizer as a torch optimizer: checkpoints, schedulers, scalers, closures and devices."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.optim import lr_scheduler

import qadmm
from tests.networks import assert_same, gains, loss, small_mlp, snapshot, train

SETTINGS = [
    {},
    {"compact_state": True, "grid": "int2", "group_size": 4},
    {"grid": "int3-zp", "group_size": 4},
    {"grid": qadmm.Codebook([-1, 0, 0.3, 1]), "penalty": "wohlberg"},
    {"method": "admm-q", "penalty": "he"},
    {"method": "admm-r", "round_length": 3},
    {"method": "admm-s", "soft_weight": 1e-3},
    {"method": "pgd"},
    {"method": "gd-proj"},
    {"method": "binary-connect"},
]


def build(dtype=torch.float32, seed=0, fused=None, rate=0.02, **options):
    torch.manual_seed(seed)
    model = small_mlp().to(dtype)
    base = torch.optim.Adam(model.parameters(), rate, fused=fused)
    return model, qadmm.ADMMQuantizer(model, base, **{"grid": "binary", "total_steps": 24} | options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 7, 22])
@pytest.mark.parametrize("options", [*SETTINGS, {"method": "admm-q", "inexactness": 500.0}, {"rate": 0.002}], ids=str)
def test_a_resumed_run_is_bit_identical(dtype, stop, options):
    def parts(seed):
        model, optimizer = build(dtype, seed, **options)
        return model, optimizer, lr_scheduler.CosineAnnealingLR(optimizer, 24)

    model, optimizer, schedule = parts(0)
    train(model, optimizer, range(stop), schedule)
    file = io.BytesIO()
    torch.save([part.state_dict() for part in (model, optimizer, schedule)], file)
    train(model, optimizer, range(stop, 24), schedule)
    resumed = parts(1)
    for part, state in zip(resumed, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True):
        part.load_state_dict(state)
    train(*resumed[:2], range(stop, 24), resumed[2])
    assert_same(resumed[0], model.state_dict())
    optimizer.finalize()
    resumed[1].finalize()
    assert_same(resumed[0], model.state_dict())


def _load_through_distributed_checkpoint(model, optimizer, packed, folder):
    names = [name for name, _ in model.named_parameters()]
    by_name = {
        "state": {names[key]: entry for key, entry in packed["state"].items()},
        "param_groups": [packed["param_groups"][0] | {"params": names}],
    }
    dcp.save(by_name, checkpoint_id=folder, no_dist=True)
    live = get_optimizer_state_dict(model, optimizer)
    dcp.load(live, checkpoint_id=folder, no_dist=True)
    set_optimizer_state_dict(model, optimizer, live)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_checkpoint_still_resumes(version, distributed, tmp_path):
    saved = torch.load(Path(__file__).parents[1] / f"released/optimizer-v{version}.pt", weights_only=True)
    model, optimizer = build(grid="ternary")
    model.load_state_dict(saved["model"])
    if distributed:
        _load_through_distributed_checkpoint(model, optimizer, saved["optimizer"], tmp_path)
    else:
        optimizer.load_state_dict(saved["optimizer"])
    assert gains(optimizer)[0] == 1 if version == 1 else gains(optimizer)[0] > 2
    if version == 2:
        assert gains(optimizer)[0] == saved["optimizer"]["state"][0]["admm0_softness"].imag.item()
    with optimizer.quantized():
        assert_same(model, saved["quantized"])
    train(model, optimizer, range(10, 24))
    assert optimizer.diagnostics().grid_distance < 1e-6


def test_a_cast_of_the_state_dict_keeps_the_gain():
    model, optimizer = build(rate=0.002)
    train(model, optimizer, range(10))
    packed, resumed = copy.deepcopy(optimizer.state_dict()), build(rate=0.002)
    packed["state"] = {key: {k: v.float() for k, v in entry.items()} for key, entry in packed["state"].items()}
    resumed[0].load_state_dict(model.state_dict())
    resumed[1].load_state_dict(packed)
    assert gains(resumed[1]) == gains(optimizer) and min(gains(optimizer)) > 1
    train(model, optimizer, range(10, 24))
    train(*resumed, range(10, 24))
    assert_same(resumed[0], model.state_dict())


def test_a_state_dict_has_only_tensors_and_numbers_in_the_two_usual_keys():
    model, optimizer = build()
    train(model, optimizer, range(2))
    packed = optimizer.state_dict()
    assert packed.keys() == {"state", "param_groups"}
    assert all(isinstance(value, torch.Tensor) for entry in packed["state"].values() for value in entry.values())
    assert all(entry.keys() == {"step", "exp_avg", "exp_avg_sq"} for entry in optimizer.state.values())


def test_a_foreign_state_dict_is_refused_and_changes_nothing():
    model, optimizer = build()
    train(model, optimizer, range(3))
    before = copy.deepcopy(optimizer.state_dict())
    newer, short = copy.deepcopy(before), copy.deepcopy(before)
    newer["param_groups"][0]["admm_version"] = 99
    del short["state"][0]["admm0_dual"]
    for packed, message in [
        (build(grid="ternary")[1].state_dict(), "another model, grid"),
        (optimizer.base_optimizer.state_dict(), "not an ADMMQuantizer's"),
        (newer, "Upgrade"),
        (short, r"dual of 0\.weight"),
    ]:
        with pytest.raises(qadmm.QadmmError, match=message):
            optimizer.load_state_dict(packed)
    torch.testing.assert_close(optimizer.state_dict()["state"], before["state"], rtol=0, atol=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_copies_go_on_alike(clone):
    model, optimizer = build()
    train(model, optimizer, range(5), lr_scheduler.StepLR(optimizer, 2))
    twin, twin_optimizer = clone((model, optimizer))
    train(model, optimizer, range(9))
    train(twin, twin_optimizer, range(9))
    assert_same(twin, model.state_dict())


@pytest.mark.filterwarnings("error")
def test_a_scheduler_may_take_the_wrapper_or_the_base():
    results = []
    for pick in (lambda optimizer: optimizer, lambda optimizer: optimizer.base_optimizer):
        model, optimizer = build()
        schedule = lr_scheduler.OneCycleLR(pick(optimizer), 0.05, total_steps=24)
        optimizer.load_state_dict(optimizer.state_dict())
        train(model, optimizer, range(23), schedule)
        assert optimizer.base_optimizer.param_groups[0]["lr"] < 1e-5
        results.append(snapshot(model))
    assert_same(model, results[0])


@pytest.mark.parametrize("method", ["proximal", "admm-q"])
@pytest.mark.parametrize("unscale_first", [False, True])
def test_grad_scaler_with_fused_adam(method, unscale_first):
    plain, plain_optimizer = build(fused=True, method=method)
    train(plain, plain_optimizer, range(8))
    model, optimizer = build(fused=True, method=method)
    scaler = torch.amp.GradScaler("cpu")
    for step, overflow in [*((step, 1) for step in range(4)), (0, torch.inf), *((step, 1) for step in range(4, 8))]:
        optimizer.zero_grad()
        scaler.scale(loss(model, step) * overflow).backward()
        if unscale_first:
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 1e6)
        scaler.step(optimizer)
        scaler.update()
    torch.testing.assert_close(list(model.parameters()), list(plain.parameters()), rtol=0, atol=0)
    torch.testing.assert_close(*(list(o.state.values()) for o in (optimizer, plain_optimizer)), rtol=0, atol=0)


@pytest.mark.parametrize("method", ["proximal", "admm-q"])
def test_closures_and_accumulation(method):
    plain, plain_optimizer = build(method=method)
    train(plain, plain_optimizer, range(8))
    model, optimizer = build(method=method)
    for step in range(8):

        def closure(step=step):
            optimizer.zero_grad()
            for _ in range(2):
                (loss(model, step) / 2).backward()
            return step

        assert optimizer.step(closure) == step
    torch.testing.assert_close(list(model.parameters()), list(plain.parameters()), rtol=0, atol=0)


def test_a_step_that_only_creates_state_does_not_advance_the_run():
    plain, plain_optimizer = build()
    model, optimizer = build()
    optimizer.param_groups[0]["lr"] = 0.0
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    optimizer.step()
    assert optimizer.state
    optimizer.param_groups[0]["lr"] = 0.02
    train(model, optimizer, range(6))
    train(plain, plain_optimizer, range(6))
    assert_same(model, plain.state_dict())


def test_a_failed_base_step_loses_nothing():
    model, optimizer = build()
    train(model, optimizer, range(3))
    before = copy.deepcopy(optimizer.state_dict()["state"])
    optimizer.base_optimizer.register_step_pre_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    torch.testing.assert_close(optimizer.state_dict()["state"], before)


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_state_stays_on_the_gpu_and_a_step_never_waits_for_it(options):
    """Fake tensors raise on .item() and on mixed devices."""
    with FakeTensorMode():
        model = nn.Sequential(nn.Linear(10, 6, device="cuda"), nn.ConvTranspose1d(6, 4, 3, groups=2, device="cuda"))
        base = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, foreach=False)
        optimizer = qadmm.ADMMQuantizer(model, base, **{"grid": "ternary", "total_steps": 6} | options)
        for _ in range(8):
            for parameter in model.parameters():
                parameter.grad = torch.ones_like(parameter)
            optimizer.step()
        tensors = [value for entry in optimizer.state_dict()["state"].values() for value in entry.values()]
    assert len(tensors) > 4 and {tensor.device.type for tensor in tensors} == {"cuda"}


@pytest.mark.parametrize("options", SETTINGS[:1] + SETTINGS[4:], ids=str)
def test_state_is_at_most_nine_and_a_half_bytes_a_weight(options):
    model = nn.Linear(256, 64)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), "binary", 10, **options)
    size = sum(value.nbytes for entry in optimizer.state_dict()["state"].values() for value in entry.values())
    assert 1 <= size / model.weight.numel() <= 9.5
