"""Passes that give up their activations, or move them off the device, against passes that hold them."""

import weakref
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from qadmm.calibration import sweep
from qadmm.calibration.capture import dataflow, passes
from tests.calibration.helpers import Custom, problems, tiny

KEPT = torch.arange(8) < torch.tensor([[8], [3], [5]])
LAYERS = {"num_hidden_layers": 2, "intermediate_size": 24, "num_key_value_heads": 2}


def texts(count=3, **more):
    return [{"input_ids": torch.randint(2, 32, (3, 8)), "attention_mask": KEPT.long(), **more} for _ in range(count)]


def stack(function, depth=3):
    blocks = (
        Custom(lambda self, x: x + self.b(self.a(x).relu()), a=nn.Linear(8, 32), b=nn.Linear(32, 8))
        for _ in range(depth)
    )
    return Custom(function, stem=nn.Linear(8, 8), blocks=nn.ModuleList(blocks), head=nn.Linear(8, 8))


def chain(self, x):
    x = embedded = self.stem(x)
    for block in self.blocks:
        x = block(x)
    return self.head(x).view(embedded.shape)


def long_skip(self, x):
    early = self.blocks[0](self.stem(x))
    return self.head(self.blocks[2](self.blocks[1](early)).add_(early))


def skip_in_some_batches(self, x):
    early = self.blocks[0](self.stem(x))
    late = self.blocks[2](self.blocks[1](early))
    return self.head(late + early if len(x) == 7 else late)


def earlier_layer_in_some_batches(self, x):
    x = self.blocks[0](x) if len(x) == 7 else x
    return self.head(self.blocks[2](self.blocks[1](x)))


def branch_on_values(self, x):
    early = self.stem(x)
    x = self.blocks[1](self.blocks[0](early))
    return self.head(self.blocks[2](x * 2 if early.abs().sum() > 0 else x))


def side_channel():
    """As where later blocks share the keys and values of an earlier one."""

    def block(self, x, shared):
        shared.append(x := self.b(self.a(x).relu()))
        return x + shared[0]

    def forward(self, x):
        shared = []
        return self.head(self.blocks[2](self.blocks[1](self.blocks[0](x, shared=shared), shared=shared), shared=shared))

    model, batches = vectors(forward)
    for one in model.blocks:
        one.function = block
    return model, batches


def vectors(function):
    return stack(function), [torch.randn(size, 8) for size in (9, 7, 9, 7)]


CASES = {
    "llama": lambda: (tiny("llama", **LAYERS), texts()),
    "gpt2": lambda: (tiny("gpt2", num_hidden_layers=2), texts()),
    "t5": lambda: (
        tiny("t5", "AutoModelForSeq2SeqLM", d_kv=8, d_ff=24, num_hidden_layers=2),
        texts(decoder_input_ids=torch.randint(2, 32, (3, 5))),
    ),
    "albert": lambda: (tiny("albert", "AutoModel", embedding_size=8, **LAYERS), texts()),
    "side_channel": side_channel,
    **{
        function.__name__: lambda function=function: vectors(function)
        for function in (long_skip, skip_in_some_batches, earlier_layer_in_some_batches, branch_on_values)
    },
}


@pytest.fixture
def replays(monkeypatch):
    """Switches replaying on for models of any size, and gives the passes that replay."""

    def enable():
        monkeypatch.setattr(sweep, "_LEAST_REPLAYED", 0)
        monkeypatch.setattr(passes, "Replay", lambda *args: made.append(real(*args)) or made[-1])
        return made

    made, real = [], passes.Replay
    return enable


def assert_same_problems(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        torch.testing.assert_close(one.columns.gram, other.columns.gram)
        torch.testing.assert_close(one.centre, other.centre)


@pytest.mark.parametrize("case", CASES)
def test_replaying_gives_each_layer_the_same_problem(case, replays):
    model, batches = CASES[case]()
    expected, made = problems(model, batches, "int3", follows_float=True), replays()
    assert_same_problems(problems(model, batches, "int3", follows_float=True), expected)
    assert bool(made) == (case != "side_channel")
    assert not any("_compiled_call_impl" in vars(module) for module in model.modules())


def test_a_block_runs_as_often_at_any_depth(replays):
    def calls(depth):
        model, counts = stack(chain, depth), []
        for block in model.blocks:
            block.register_forward_pre_hook(lambda module, _: counts.append(module))
        problems(model, list(torch.randn(4, 9, 8)), follows_float=True)
        return max(map(counts.count, model.blocks))

    made = replays()
    assert calls(3) == calls(7)
    assert made


def most_bytes(batches, replays):
    """Of the activations that the layers have given and the saved outputs, whenever a layer has run."""
    model, outputs, peak = stack(chain), [], [0]

    def note(module, args, output):
        outputs.append(weakref.ref(output))
        live = [tensor for reference in outputs if (tensor := reference()) is not None]
        saved = [leaf for one in replays for done in one._finished.values() for leaf in done.leaves]
        size = sum(leaf.values.nbytes for leaf in saved if leaf.values is not None)
        sizes = {tensor.untyped_storage().data_ptr(): tensor.untyped_storage().nbytes() for tensor in live}
        peak[0] = max(peak[0], size + sum(sizes.values()))

    for module in model.modules():
        module.register_forward_hook(note)
    replays.clear()
    problems(model, list(torch.randn(batches, 16, 8)), follows_float=True)
    return peak[0]


def test_a_further_token_takes_eight_bytes_a_channel(replays):
    def growth(made):
        return (most_bytes(8, made) - most_bytes(4, made)) / (4 * 16 * 8)

    assert growth([]) >= 16
    assert growth(replays()) == 8


def test_batches_that_are_replayed_do_not_grow_with_their_number():
    model, sizes = nn.Sequential(nn.Linear(64, 8), nn.Linear(8, 8)), set()
    model.register_forward_pre_hook(lambda _, args: sizes.add(len(args[0])))
    problems(model, list(torch.randn(20, 1024, 64)))
    assert sizes == {1024}


@pytest.fixture
def crowded_device(monkeypatch):
    """The CPU stands for a device without room. Reading a tensor that has been moved away would fail."""

    def enable():
        monkeypatch.setattr(dataflow, "is_on_device", lambda _: True)
        monkeypatch.setattr(passes, "Room", lambda _: SimpleNamespace(free=0))

    return enable


@pytest.mark.parametrize("family", ["mixtral", "convolutions"])
def test_passes_that_wait_on_the_cpu_give_the_same_problems(family, crowded_device):
    model, batches = tiny("mixtral", num_local_experts=3, **LAYERS), texts()
    if family == "convolutions":
        model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(inplace=True), nn.Conv2d(4, 4, 3))
        batches = list(torch.randn(3, 4, 3, 8, 8))
    expected = problems(model, batches, "int3", follows_float=True)
    crowded_device()
    assert_same_problems(problems(model, batches, "int3", follows_float=True), expected)


def test_the_memory_of_a_crowded_device_does_not_grow_with_the_batches(crowded_device):
    assert most_bytes(8, []) > most_bytes(4, [])
    crowded_device()
    assert most_bytes(8, []) == most_bytes(4, [])
