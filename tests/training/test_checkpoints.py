"""The optimizer's state across releases, and through torch.distributed.checkpoint."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import qadmm
from qadmm.distributed import whole
from tests import ranks
from tests.networks import Conv1D, assert_same, batch, gains, loss, small_mlp, snapshot, train

RELEASED = Path(__file__).parents[1] / "released"
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


def load_distributed(model, optimizer, folder, options=None):
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"], options=options
    )


def save_distributed(model, optimizer, folder, options=None):
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options), strict=True))
    dcp.save(state, checkpoint_id=folder)


def _resume_released(sharded):
    model = nn.Sequential(nn.Linear(10, 7), nn.Tanh(), Conv1D(3, 7))
    model = fully_shard(model, mesh=init_device_mesh("cpu", (3,))) if sharded else model
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "int3-zp", 24, group_size=4)
    load_distributed(model, optimizer, RELEASED / "distributed-v2")
    assert min(gains(optimizer)) > 1.5
    train(model, optimizer, range(10, 18))
    return {name: whole(tensor) for name, tensor in model.state_dict().items()}


def test_a_released_distributed_checkpoint_of_two_ranks_goes_on_as_that_release_did():
    expected = load_file(RELEASED / "distributed-v2-step-18.safetensors")
    for found in (_resume_released(False), ranks.run(3, _resume_released, True)[0]):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


def _resume_released_consensus():
    saved, model = torch.load(RELEASED / "consensus-v2.pt", weights_only=True), small_mlp()
    optimizer = qadmm.ConsensusQuantizer(model, torch.optim.Adam(model.parameters()), "ternary", 18, round_length=4)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    train(model, optimizer, range(6, 13))
    for name in ("0.weight", "3.weight", "3.bias"):  # the bias before BatchNorm follows rounding errors alone
        torch.testing.assert_close(model.state_dict()[name], saved["step 13"][name], rtol=0, atol=1e-4)


def test_a_released_consensus_checkpoint_goes_on_as_that_release_did():
    ranks.run(1, _resume_released_consensus)


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.experts = nn.Linear(10, 8), nn.Module()
        self.experts.down_proj = nn.Parameter(torch.randn(2, 3, 8))

    def forward(self, x):
        return torch.einsum("bi,eoi->bo", self.first(x), self.experts.down_proj)


def test_a_run_keeps_the_selection_that_it_began_with():
    saved = torch.load(RELEASED / "optimizer-v2-experts.pt", weights_only=True)
    for steps in (range(10, 14), range(14, 18)):  # the second time from a checkpoint of this release
        model = Experts()
        optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "int4", 24)
        assert len(optimizer.diagnostics().layers) == 2
        model.load_state_dict(saved["model"])
        with pytest.warns(UserWarning, match=r"left experts\.down_proj in float"):
            optimizer.load_state_dict(saved["optimizer"])
        train(model, optimizer, steps)
        saved |= {"model": snapshot(model), "optimizer": optimizer.state_dict()}
    torch.testing.assert_close(model.state_dict(), saved["step 18"], rtol=0, atol=1e-4)
    assert list(optimizer.diagnostics().layers) == ["first.weight"]


OPTIMIZERS = [
    kind
    for kind in vars(torch.optim).values()
    if isinstance(kind, type)
    and issubclass(kind, torch.optim.Optimizer)
    and kind.__name__ not in ("Optimizer", "SparseAdam")
]


@pytest.mark.parametrize("kind", OPTIMIZERS, ids=lambda kind: kind.__name__)
def test_any_optimizer_trains_alike_whatever_was_asked_of_it_first(kind):
    def run(ask):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(10, 8, bias=False), nn.Tanh(), nn.Linear(8, 3, bias=False))
        optimizer = qadmm.ADMMQuantizer(model, kind(model.parameters(), lr=0.02), "int4", 10)
        ask(model, optimizer)
        for step in range(10):

            def closure(step=step):
                optimizer.zero_grad()
                (value := loss(model, step)).backward()
                return value

            optimizer.step(closure)
        return snapshot(model)

    def round_trip(model, optimizer):
        weights, state = get_state_dict(model, optimizer)
        options = StateDictOptions(strict=False)
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state, options=options)

    def look(model, optimizer):
        optimizer.load_state_dict(optimizer.state_dict())
        with optimizer.quantized():
            optimizer.diagnostics()

    expected = run(lambda *_: None)
    for ask in (get_state_dict, round_trip, look):
        torch.testing.assert_close(run(ask), expected, rtol=0, atol=0)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("settings", [{}, {"compact_state": True}, {"method": "admm-q", "penalty": "he"}], ids=str)
def test_a_distributed_checkpoint_needs_no_process_group(flat, settings, tmp_path):
    options, parts = StateDictOptions(flatten_optimizer_state_dict=flat), []
    for _ in range(2):
        model = small_mlp()
        parts.append(
            (model, qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "binary", 24, **settings))
        )
    train(*parts[0], range(10))
    save_distributed(*parts[0], tmp_path, options)
    load_distributed(*parts[1], tmp_path, options)
    for part in parts:
        train(*part, range(10, 24))
    assert_same(parts[1][0], parts[0][0].state_dict())


@pytest.mark.parametrize("model_first", [False, True])
def test_calibrating_again_does_not_disturb_a_resumed_run(model_first):
    def wrap(model):
        base, batches = torch.optim.Adam(model.parameters(), 0.02), [batch(model, 100)[0] + 1]
        return qadmm.ADMMQuantizer(model, base, "int2", 200, calibration=batches)

    model, resumed = small_mlp(), small_mlp()
    train(model, optimizer := wrap(model), range(5))
    with optimizer.quantized():
        weights, state = snapshot(model), copy.deepcopy(optimizer.state_dict())
    if model_first:  # as Lightning does, here with weights that calibration has work to do on
        resumed.load_state_dict(model.state_dict())
    new = wrap(resumed)
    assert not torch.equal(resumed[3].bias, model[3].bias)
    if not model_first:
        resumed.load_state_dict(weights)
    new.load_state_dict(state)
    assert_same(resumed, model.state_dict())


def test_a_new_optimizer_has_no_state_for_a_trainer_to_move():
    model = small_mlp()
    assert not qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "binary", 10).state_dict()["state"]


def test_a_pickled_state_dict_holds_each_tensor_once():
    model = nn.Sequential(*(nn.Linear(64, 64, bias=False) for _ in range(16)))
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), "binary", 10)
    optimizer.step()
    assert len(pickle.dumps(optimizer.state_dict())) < 11 * 16 * 64 * 64


def test_a_damaged_record_is_refused():
    model = small_mlp()
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "binary", 10)
    train(model, optimizer, range(2))
    packed = copy.deepcopy(optimizer.state_dict())
    packed["param_groups"][0]["admm_signature"] = packed["param_groups"][0]["admm_signature"][:-5]
    with pytest.raises(qadmm.QadmmError, match="damaged"):
        optimizer.load_state_dict(packed)
