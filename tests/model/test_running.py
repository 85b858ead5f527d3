import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence

import qadmm
from qadmm import Inputs, QadmmError
from qadmm.model.batch_norm import refresh_batch_norm
from qadmm.model.running import each_batch, run_batch

X, LABELS = torch.ones(4, 3), torch.zeros(4, dtype=torch.long)
TOKENS = torch.arange(12).view(4, 3)


class Optional(nn.Module):
    def forward(self, first, second=None):
        return first if second is None else first + 2 * second


class Required(nn.Module):
    def forward(self, left, right):
        return left - right


class Text(nn.Module):
    def forward(self, input_ids, attention_mask=None, labels=None):
        return input_ids


class Sequences(nn.Module):
    def forward(self, x, lengths=None):
        return x


class Flagged(nn.Module):
    def forward(self, x, return_features=False):
        return x


@pytest.mark.parametrize(
    "batch", [Inputs(X, X), Inputs(X, second=X), (Inputs(X, X), LABELS), {"first": X, "second": X}]
)
def test_several_inputs_reach_the_model(batch):
    assert torch.equal(run_batch(Optional(), batch), 3 * X)


def test_a_packed_sequence_is_one_input():
    model, packed = nn.GRU(3, 2), pack_sequence([X, X[:2]])
    assert torch.equal(run_batch(model, packed)[1], model(packed)[1])


@pytest.mark.parametrize(
    ("model", "batch", "name"),
    [
        (Optional(), (X, X), "second"),
        (Optional(), [X, LABELS, LABELS], "second"),
        (nn.DataParallel(Optional()), (X, X), "second"),
        (Text(), (TOKENS, TOKENS > 2), "attention_mask"),
        (Text(), (TOKENS, torch.ones_like(TOKENS), LABELS), "attention_mask"),
        (Sequences(), (X, LABELS), "lengths"),
    ],
)
def test_later_items_that_look_like_inputs_warn(model, batch, name):
    with pytest.warns(UserWarning, match=f"`{name}`.*qadmm.Inputs"):
        run_batch(model, batch)


@pytest.mark.parametrize(
    ("model", "batch"),
    [
        (Optional(), (X, LABELS)),
        (Optional(), (X, None)),
        (Text(), (TOKENS, TOKENS)),
        (Flagged(), (X, X)),
        (nn.Linear(3, 3), (X, X, LABELS)),
    ],
)
def test_labels_do_not_warn(model, batch):
    with warnings.catch_warnings(action="error"):
        run_batch(model, batch)


@pytest.mark.parametrize(
    ("model", "batch", "message"),
    [
        (Required(), (X, X, LABELS), r"needs right: pass each batch as qadmm.Inputs\(left, right\)"),
        (Required(), {"left": X, "right": X, "label": LABELS}, "remove label"),
        (Required(), {0: X}, "keys of a batch"),
        (Required(), Inputs("a", None), r"TypeError.*\n.*Inputs\(str, NoneType\)"),
        (nn.Linear(5, 3), X, r"batch 7, of shape \(4, 3\).*\n.*float32\[4, 3\]"),
        (nn.BatchNorm2d(3), X, "ValueError: expected 4D"),
        (nn.Linear(3, 3), np.ones((4, 3)), "torch.as_tensor"),
        (nn.Linear(3, 3), "some text", "Tokenize"),
        (nn.Linear(3, 3), (), "empty tuple"),
    ],
)
def test_a_failure_says_how_to_pass_the_batch(model, batch, message):
    with pytest.raises(QadmmError, match=message) as caught:
        run_batch(model, batch, 7)
    assert "qadmm.Inputs(*args, **kwargs)" in str(caught.value)


@pytest.mark.parametrize("batches", [X, {"x": X}, Inputs(X), "text", None])
def test_a_single_batch_is_refused(batches):
    with pytest.raises(QadmmError, match="single batch in a list"):
        list(each_batch(batches, "calibrate"))


class ChannelsLast(nn.BatchNorm1d):
    def forward(self, x):
        return super().forward(x.mT).mT


@pytest.mark.parametrize("kind", [nn.BatchNorm1d, nn.SyncBatchNorm, ChannelsLast])
def test_refresh_weighs_batches_by_size(kind):
    norm, batches = kind(3), [torch.randn(size, 3, 5) + size for size in (2, 6)]
    seen = refresh_batch_norm(norm, [batch.mT if kind is ChannelsLast else batch for batch in batches])
    assert seen == {norm: 40} and norm.training and norm.momentum == 0.1
    torch.testing.assert_close(norm.running_mean, torch.cat(batches).mean((0, 2)))
    torch.testing.assert_close(norm.running_var, (batches[0].var((0, 2)) + 3 * batches[1].var((0, 2))) / 4)


def test_sync_batch_norm_is_refreshed_without_its_collectives(monkeypatch):
    """In a job of several processes, a SyncBatchNorm in training mode would wait for the others at every batch."""
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda group=None: 2)
    norm, batch = nn.SyncBatchNorm(3), torch.randn(8, 3)
    with pytest.raises((ValueError, RuntimeError)):
        norm(batch)
    refresh_batch_norm(norm, [batch])
    torch.testing.assert_close(norm.running_mean, batch.mean(0))


class Fusion(nn.Module):
    def __init__(self):
        super().__init__()
        self.main, self.side, self.norm = nn.Linear(8, 8), nn.Linear(8, 8), nn.BatchNorm1d(8)

    def forward(self, first, second=None):
        return self.norm(self.main(first) + (0 if second is None else self.side(second)))


def quantizer(model, **options):
    return qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "int8", 1, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, batches: qadmm.calibrate(model, batches, "int8", progress=False),
        lambda model, batches: qadmm.plan(model, batches, 8, progress=False),
        lambda model, batches: qadmm.distill(model, batches, "int8", steps=2, progress=False),
        lambda model, batches: quantizer(model, calibration=batches),
        lambda model, batches: quantizer(model).finalize(batches),
        lambda model, batches: quantizer(model).quantized(batches).__enter__(),
    ],
    ids=["calibrate", "plan", "distill", "calibration", "finalize", "quantized"],
)
def test_every_entry_point_reads_batches_alike(call):
    first, second = torch.randn(2, 64, 8)
    model, seen = Fusion(), []
    model.side.register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    call(model, [Inputs(first, second)] * 2)
    assert seen and all(torch.equal(one, second) for one in seen)
    with pytest.warns(UserWarning) as caught:
        call(Fusion(), [(first, second)] * 2)
    assert any("`second`" in str(warning.message) for warning in caught)
    with pytest.raises(QadmmError, match="remove label"):
        call(Fusion(), [{"first": first, "label": second}] * 2)
