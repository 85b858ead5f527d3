"""SGD's gradients are clipped after a calibrated start, and at no other time."""

import copy
import json

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import qadmm
from qadmm.distributed import whole
from qadmm.training.step_limit import clip_gradients_
from tests import ranks
from tests.networks import assert_same, batch, loss, small_mlp, snapshot, train


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("settings", [{}, {"momentum": 0.9}, {"momentum": 0.8, "nesterov": True}])
def test_one_gradient_moves_a_parameter_by_the_limit_at_most(settings, dtype):
    large, small, zero, unused = (nn.Parameter(torch.full((9,), value, dtype=dtype)) for value in (2, 2, 0, 1))
    large.grad, small.grad, zero.grad = (torch.full_like(large, value) for value in (50, 2**-10, 50))
    clip_gradients_(torch.optim.SGD([large, small, zero, unused], 0.5, **settings), 0.05)
    moved = torch.zeros(3, dtype=torch.float64)
    moved.grad = torch.stack([large.grad[0], small.grad[0], zero.grad[0]]).double()
    plain = torch.optim.SGD([moved], 0.5, **settings)
    for _ in range(150):  # until momentum has spent that gradient
        plain.step()
        moved.grad = torch.zeros_like(moved)
    assert moved[[0, 2]].tolist() == pytest.approx([-0.05 * 2, -0.05 * 0.01], rel=0.01)
    assert small.grad.eq(2**-10).all() and unused.grad is None


def test_a_sparse_gradient_is_clipped_like_a_dense_one():
    tables = [nn.Embedding.from_pretrained(torch.ones(5, 3), freeze=False, sparse=sparse) for sparse in (False, True)]
    for table in tables:
        table(torch.tensor([1, 1, 4])).sum().backward()
        clip_gradients_(torch.optim.SGD(table.parameters(), 1.0), 0.05)
    torch.testing.assert_close(tables[1].weight.grad.to_dense(), tables[0].weight.grad)
    assert tables[0].weight.grad.norm() == pytest.approx(0.05 * 15**0.5)


def _clipped(sharded):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 7), nn.Tanh(), nn.Linear(7, 1))  # uneven shards, and empty ones
    model = fully_shard(model, mesh=init_device_mesh("cpu", (2,))) if sharded else model
    model(batch(model, 0)[0]).sum().backward()
    clip_gradients_(torch.optim.SGD(model.parameters(), 1.0), 0.05)
    return [whole(parameter.grad) for parameter in model.parameters()]


def test_shards_are_clipped_by_the_norm_of_the_whole():
    torch.testing.assert_close(ranks.run(2, _clipped, True)[1], _clipped(False))


def build(kind=torch.optim.SGD, calibrated=True, **options):
    torch.manual_seed(0)
    model = small_mlp()
    calibration = [batch(model, 99)] if calibrated else None
    base = kind(model.parameters(), lr=30.0)
    return model, qadmm.ADMMQuantizer(model, base, "ternary", 20, calibration=calibration, **options)


@pytest.mark.parametrize(
    ("options", "is_limited"),
    [
        ({}, True),
        ({"calibrated": False}, False),
        ({"max_gain": 1}, False),
        ({"kind": torch.optim.Adam}, False),
        ({"method": "binary-connect"}, False),
    ],
)
def test_only_a_calibrated_run_of_the_default_method_with_sgd_is_limited(options, is_limited):
    model, optimizer = build(**options)
    bias, before = model[3].bias, model[3].bias.detach().clone()
    loss(model, 0).backward()
    gradient = bias.grad.clone()
    optimizer.step()
    if is_limited:
        assert ((bias - before).norm() / before.norm()).item() == pytest.approx(0.05, rel=1e-3)
    else:
        assert bias.grad.equal(gradient)


def test_a_soft_start_is_not_taken_for_a_calibrated_one():
    model, optimizer = build(calibrated=False, method=qadmm.ProximalConstants(calibrated_softness=1.0))
    loss(model, 0).backward()
    gradient = model[3].bias.grad.clone()
    optimizer.step()
    assert model[3].bias.grad.equal(gradient)


@pytest.mark.parametrize("version", [3, 5])
def test_a_resumed_run_stays_limited_without_calibrating_again(version):
    (model, optimizer), (other, resumed) = build(), build(calibrated=False)
    train(model, optimizer, range(5))
    train(other, resumed, range(1))
    other.load_state_dict(model.state_dict())
    state = copy.deepcopy(optimizer.state_dict())
    if version == 3:
        record = json.loads(state["param_groups"][0]["admm_signature"])
        del record["began_calibrated"], record["ranges"]
        state["param_groups"][0] |= {"admm_version": 3, "admm_signature": json.dumps(record)}
    resumed.load_state_dict(state)
    train(model, optimizer, range(5, 12))
    train(other, resumed, range(5, 12))
    assert_same(other, snapshot(model))


def test_clipping_stays_on_the_device_and_reads_nothing_back():
    with FakeTensorMode():
        parameters = [torch.ones(3, 2, device=device) for device in ("cuda", "cuda", "cpu")]
        for parameter in parameters:
            parameter.grad = torch.ones_like(parameter)
        clip_gradients_(torch.optim.SGD(parameters, 1.0), 0.05)
    assert [parameter.grad.device.type for parameter in parameters] == ["cuda", "cuda", "cpu"]
