"""What a step costs, and the options that make it cheaper."""

import copy
import shutil

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import qadmm
from qadmm.recipes.device_check.counting import count_calls
from qadmm.training import fusion
from qadmm.training.methods import compact
from tests.networks import Conv1D, Zoo, assert_same, batch, loss, small_mlp, snapshot, train

GRIDS = [{"grid": "binary"}, {"grid": "ternary"}, {"grid": "int4", "group_size": 16}]


def calls(layers, device="cpu", **options):
    shapes = [(32, 32), (64, 32), (48, 64)] * (layers // 3)
    model = nn.ModuleList(nn.Linear(*shape, device=device) for shape in shapes)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), total_steps=1000, **options)
    optimizer.step()
    return count_calls(optimizer.step, 8)


@pytest.mark.parametrize("options", GRIDS, ids=str)
def test_the_calls_of_a_step_do_not_grow_with_depth(options):
    assert 150 > calls(6, **options) >= calls(72, **options)
    with FakeTensorMode():
        assert 150 > calls(6, "cuda", **options) >= calls(24, "cuda", **options)


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names.add(func.overloadpacket.__name__)
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@pytest.mark.parametrize(
    "options", [*GRIDS, {"compact_state": True}, {"method": "admm-r", "round_length": 2}, {"penalty": "he"}], ids=str
)
def test_a_step_suits_macs_and_deterministic_gpus(options):
    """MPS has no float64. On CUDA these operators wait for the device, or add in an order that varies."""
    model = Zoo()
    optimizer = qadmm.ADMMQuantizer(
        model, torch.optim.SGD(model.parameters()), total_steps=12, **{"grid": "int2"} | options
    )
    train(model, optimizer, range(2))
    with Operators() as seen:
        for _ in range(12):
            optimizer.step()
    waiting = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}
    varying = {"index_add", "index_add_", "scatter_add_", "scatter_reduce", "cumsum", "median", "nanmedian", "bincount"}
    assert "addcmul_" in seen.names and not seen.names & (waiting | varying) and torch.float64 not in seen.dtypes


def test_the_default_device_is_never_used():
    model = Zoo()
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), "int3-zp", 10, group_size=5)
    loss(model, 0).backward()
    with torch.device("meta"):
        for _ in range(10):
            optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
        assert all(weight.codes.is_cpu for weight in optimizer.finalize().values())


@pytest.mark.parametrize("options", [*GRIDS, {"grid": "int8-zp", "group_size": 32}], ids=str)
def test_the_compact_state_takes_at_most_six_bytes_a_weight(options):
    model = nn.Sequential(nn.Linear(256, 64), nn.Conv2d(32, 16, 3), Conv1D(33, 64))
    optimizer = qadmm.ADMMQuantizer(
        model, torch.optim.SGD(model.parameters()), total_steps=10, compact_state=True, **options
    )
    optimizer.step()
    size = sum(value.nbytes for entry in optimizer.state_dict()["state"].values() for value in entry.values())
    assert 5.5 <= size / sum(layer.weight.numel() for layer in model) <= 6


def test_small_changes_of_the_compact_dual_add_up():
    change, step = torch.linspace(-0.04, 0.04, 15).view(3, 1, 5), torch.ones(3, 1, 1)
    packed = compact.packed_zeros(change)
    for number in range(150):
        compact.pack_(packed, compact.unpack(packed, change, step) + change, step, compact.threshold(number))
    torch.testing.assert_close(compact.unpack(packed, change, step), 150 * change, rtol=0.5, atol=2)


def test_the_compact_dual_does_the_work_of_the_full_one():
    def latent(**options):
        torch.manual_seed(0)
        model = nn.Linear(64, 16, bias=False)
        base, pushes = torch.optim.SGD(model.parameters(), 1e-3), torch.randn(200, 16, 64)
        optimizer = qadmm.ADMMQuantizer(model, base, "binary", 200, penalty=0.5, **options)
        for push in pushes:
            model.weight.grad = push
            optimizer.step()
        return optimizer.state_dict()["state"][0]["admm0_latent"]

    full = latent()
    assert (latent(compact_state=True) - full).norm() < 0.5 * (latent(dual_step=0) - full).norm()


def wrapped(dtype=torch.float32, **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 70), nn.Tanh(), nn.Linear(70, 3)).to(dtype)
    return model, qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.003), total_steps=20, **options)


@pytest.fixture
def traced(monkeypatch):
    """torch.compile traces the kernels, but builds no C++."""
    compiled = {}
    options = {"dynamic": True, "fullgraph": True, "backend": "eager"}
    monkeypatch.setattr(fusion, "_compiled", lambda f: compiled.setdefault(f, torch.compile(f, **options)))


@pytest.mark.parametrize(
    "options",
    [
        {"grid": {"0": "sign", "4": qadmm.Codebook([-1, 0.1, 2])}, "compact_state": True},
        {"grid": "int3-zp", "group_size": 5, "penalty": "he"},
        {"grid": "int2", "dtype": torch.bfloat16},
    ],
    ids=str,
)
def test_the_fused_step_follows_the_eager_one_and_resumes_exactly(options, traced):
    options = {"dtype": torch.float64} | options
    (model, optimizer), (eager, eager_optimizer) = wrapped(fused=True, **options), wrapped(**options)
    train(model, optimizer, range(9))
    saved, resumed = (snapshot(model), copy.deepcopy(optimizer.state_dict())), wrapped(fused=True, **options)
    with optimizer.quantized():
        model(batch(model, 0)[0])
    train(model, optimizer, range(9, 20))
    train(eager, eager_optimizer, range(20))
    tolerance = 1e-5 if options["dtype"] == torch.float64 else 0.05
    assert all((a - b).abs().mean() < tolerance for a, b in zip(model.parameters(), eager.parameters(), strict=True))
    for part, state in zip(resumed, saved, strict=True):
        part.load_state_dict(state)
    train(*resumed, range(9, 20))
    assert_same(resumed[0], model.state_dict())


@pytest.mark.skipif(not shutil.which("g++"), reason="there is no C++ compiler")
@pytest.mark.filterwarnings("error:fused=True")
def test_a_compiled_kernel_gives_the_eager_result():
    results = []
    for fused in (False, True):
        torch.manual_seed(0)
        model = nn.Linear(10, 3)
        optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.02), "int3", 20, fused=fused)
        train(model, optimizer, range(6))
        results.append(model.weight)
    torch.testing.assert_close(*results)


def test_without_a_compiler_the_fused_step_says_so_and_runs_eagerly(monkeypatch):
    def missing(function):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(fusion, "_compiled", missing)
    (model, optimizer), (eager, eager_optimizer) = wrapped(grid="ternary", fused=True), wrapped(grid="ternary")
    with pytest.warns(UserWarning, match="runs eagerly.*No working C") as caught:
        train(model, optimizer, range(20))
    train(eager, eager_optimizer, range(20))
    assert len(caught) == 1
    assert_same(model, eager.state_dict())


def test_a_kernel_that_the_compiler_fails_on_runs_eagerly(monkeypatch):
    def broken(graph, inputs):
        raise KeyError("buf3")

    def compiled(function):
        return torch.compile(function, backend=broken) if function.__name__ == "end_round" else function

    monkeypatch.setattr(fusion, "_compiled", compiled)
    (model, optimizer), (eager, eager_optimizer) = (
        wrapped(torch.float64, grid="int4", fused=on) for on in (True, False)
    )
    with pytest.warns(UserWarning, match="failed on end_round") as caught:
        train(model, optimizer, range(20))
    train(eager, eager_optimizer, range(20))
    assert len(caught) == 2  # once for each stack
    torch.testing.assert_close(model.state_dict(), eager.state_dict(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("option", ["fused", "compact_state"])
def test_the_options_belong_to_the_default_method(option):
    model = small_mlp()
    with pytest.raises(qadmm.QadmmError, match=f"no use for {option}"):
        qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), "binary", 10, method="pgd", **{option: True})
