"""What other devices need, as far as a CPU can show it, and models that accelerate has offloaded."""

import copy
import pickle
import threading

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from qadmm.calibration import calibrate, calibrate_targets
from qadmm.model import select
from qadmm.model.offloading import Spill
from qadmm.weights import QuantizedWeight
from tests.calibration.helpers import Custom, correlated, mlp, outputs, problems, same_codes, tiny


def most_threads(model, batches):
    counts, before = [], threading.active_count()
    model.register_forward_pre_hook(lambda *_: counts.append(threading.active_count() - before))
    return problems(model, batches, follows_float=True), max(counts)


def test_many_batches_share_few_threads():
    batches = [torch.randn(1 + index % 3, 5, 8) for index in range(70)]
    [problem], threads = most_threads(nn.Linear(8, 8), batches)
    rows = torch.cat(batches).flatten(0, 1)
    assert threads <= 32
    torch.testing.assert_close(problem.columns.gram[0], rows.T @ rows, rtol=1e-4, atol=1e-3)


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("table", torch.randn(20, 8))
        self.head = nn.Linear(8, 8)

    def forward(self, input_ids, attention_mask=None):
        return self.head(self.table[input_ids].cumsum(1))


def test_sequences_of_many_lengths_share_few_threads():
    model, batches = Tokens(), [torch.randint(20, (1, length)) for length in range(1, 41)]
    [problem], threads = most_threads(model, batches)
    rows = torch.cat([model.table[ids[0]].cumsum(0) for ids in batches])
    assert threads <= 32
    torch.testing.assert_close(problem.columns.gram[0], rows.T @ rows, rtol=1e-4, atol=1e-2)


def test_batches_stay_apart_if_their_first_axis_is_time():
    model, batches = Custom(lambda self, x: self.a(x.cumsum(0)), a=nn.Linear(8, 8)), list(torch.randn(20, 3, 8))
    [problem] = problems(model, batches)
    rows = torch.cat([x.cumsum(0) for x in batches])
    torch.testing.assert_close(problem.columns.gram[0], rows.T @ rows)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.append((func.overloadpacket.__name__, kwargs or {}))
        return func(*args, **kwargs or {})


def test_operators_and_the_default_device():
    """torch tells "cpu:0" from "cpu" in the arguments of a call, so it can stand for a GPU."""
    defaults, model = set(), nn.Sequential(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.Conv2d(4, 2, 1))
    model.register_forward_pre_hook(lambda *_: defaults.add(torch.get_default_device()))
    batches = [torch.randn(12, 1, 32, 32)]
    with torch.device("cpu:0"), Calls() as calls:
        calibrate(model, batches, progress=False)
    assert defaults == {torch.device("cpu:0")}
    assert not {name for name, _ in calls.seen} & {"median", "nanmedian", "batch_norm_update_stats"}
    drawn = [kwargs.get("device") for _, kwargs in calls.seen if kwargs.get("generator") is not None]
    assert drawn
    assert torch.device("cpu:0") not in drawn


def deep_model():
    torch.manual_seed(1)
    return nn.Sequential(mlp(), nn.LayerNorm(24), nn.BatchNorm1d(24), mlp()).eval()


@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_an_offloaded_model_gets_the_same_result(place, tmp_path):
    accelerate = pytest.importorskip("accelerate")
    plain, model, batches, cpu = deep_model(), deep_model(), list(correlated(2, 100, 24)), torch.device("cpu")
    if place == "cpu":
        accelerate.cpu_offload(model, cpu)
    else:
        accelerate.disk_offload(model, tmp_path, cpu, offload_buffers=True)
    files, before = {path: path.read_bytes() for path in tmp_path.iterdir()}, outputs(model, batches)
    calibrate_targets(model, batches, select(model, "int3"), install=False, progress=False)
    assert torch.equal(outputs(model, batches), before)
    assert same_codes(*(calibrate(one, batches, "int3", progress=False) for one in (plain, model)))
    torch.testing.assert_close(outputs(model, batches), outputs(plain, batches))
    assert all(parameter.is_meta for parameter in model.parameters())
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_an_offloaded_weight_is_loaded_as_often_at_any_depth():
    accelerate = pytest.importorskip("accelerate")

    def loads(depth):
        class Counting(dict):
            def __getitem__(self, name):
                names.append(name)
                return super().__getitem__(name)

        model, names = mlp(8, depth), []
        accelerate.cpu_offload(model, torch.device("cpu"), state_dict=Counting(copy.deepcopy(model.state_dict())))
        calibrate(model, list(torch.randn(3, 16, 8)), progress=False)
        return max(map(names.count, names))

    assert loads(4) == loads(10)


def test_an_offloaded_language_model_with_a_tied_table(tmp_path):
    pytest.importorskip("accelerate")
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 32, "hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    config = transformers.LlamaConfig(**sizes, num_hidden_layers=2, tie_word_embeddings=True)
    plain, batches = transformers.LlamaForCausalLM(config), [torch.randint(32, (8, 16))]
    plain.save_pretrained(tmp_path / "model")
    places = {"model.embed_tokens": "disk", "lm_head": "disk", "model.layers": "disk", "model.norm": "cpu"}
    model = transformers.LlamaForCausalLM.from_pretrained(
        tmp_path / "model", device_map=places | {"model.rotary_emb": "cpu"}, offload_folder=tmp_path / "offload"
    )
    assert same_codes(*(calibrate(one, batches, "int3", progress=False) for one in (plain, model)))
    torch.testing.assert_close(outputs(model, batches), outputs(plain, batches))


@pytest.mark.parametrize("use_cache", [False, True])
def test_an_offloaded_model_spills_its_codes_but_no_weights_or_inner_activations(use_cache, monkeypatch):
    accelerate = pytest.importorskip("accelerate")
    plain, written, put = tiny("llama", intermediate_size=96, num_hidden_layers=2), [], Spill.put
    model = accelerate.cpu_offload(copy.deepcopy(plain), torch.device("cpu"))
    monkeypatch.setattr(Spill, "put", lambda self, tensor: written.append(tensor.shape) or put(self, tensor))
    batches = [{"input_ids": torch.randint(32, (2, 40)), "use_cache": use_cache} for _ in range(2)]
    weights, expected = (calibrate(one, batches, {"*proj": "int3"}, progress=False) for one in (model, plain))
    assert use_cache or (2, 40, 96) not in written
    assert written.count((96, 16)) == 4 and (16, 96) in written  # each weight once, as its codes
    assert same_codes(weights, expected)
    assert not any(isinstance(part, torch.Tensor) for weight in weights.values() for part in vars(weight).values())
    copied = pickle.loads(pickle.dumps(weights))
    assert {type(weight) for weight in copied.values()} == {QuantizedWeight} and same_codes(copied, expected)
