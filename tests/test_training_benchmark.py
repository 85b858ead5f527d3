"""What the training benchmark makes of a run that fails, and what it keeps on record."""

import pytest
import torch
from torch import nn

import qadmm
from benchmarks import peers, search
from benchmarks.records import NotRun, read
from benchmarks.tasks import TASKS, Task


class Tiny(Task):
    steps, batch_size, refresh_batches = 4, 8, 1

    def __init__(self):
        inputs = torch.linspace(-1, 1, 64).view(16, 4)
        self.splits = dict.fromkeys(("train", "validation", "test"), (inputs, inputs[:, 0].gt(0).long()))

    def build(self):
        return nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2))


@pytest.fixture(autouse=True)
def _tiny(monkeypatch, tmp_path):
    monkeypatch.setitem(TASKS, "tiny", Tiny())
    monkeypatch.setattr(search.RECORDS, "path", tmp_path / "results.jsonl")
    search._trained.cache_clear()


@pytest.mark.parametrize("method", ["float", "qadmm"])
def test_a_run_that_diverges_has_no_score(method):
    assert search.accuracy("tiny", "binary", method, search.Setting("sgd", 1e30), 0) is None
    assert list(read(search.RECORDS.path)[0]["result"]) == ["diverged"]
    assert peers.cell([80.0, None, 90.0]) == "1 of 3 diverged"


def test_any_other_failure_is_raised_and_not_stored():
    with pytest.raises(qadmm.QadmmError, match="no-such-grid"):
        search.accuracy("tiny", "no-such-grid", "qadmm", search.Setting("sgd", 0.1), 0)
    assert not read(search.RECORDS.path)


def test_the_search_leaves_rates_that_all_diverge():
    def score(setting):
        return -torch.inf if setting.rate > 0.02 else -abs(setting.rate - 3e-3)

    assert search.climb(score, search.Setting("sgd", 1.0), "rate").rate == 3e-3


def test_a_search_sees_no_test_data_and_can_be_shown_again_without_running(monkeypatch):
    best = search.tuned("tiny", "binary", "float")
    records = read(search.RECORDS.path)
    assert [one["result"] for one in records if "chosen for" in one["run"]] == [{"rate": best.rate}]
    assert all("test" not in one["result"] and {"commit", "processor"} <= one.keys() for one in records)
    monkeypatch.setattr(search.RECORDS, "is_read_only", True)
    assert search.tuned("tiny", "binary", "float") == best
    with pytest.raises(NotRun):
        search.accuracy("tiny", "binary", "float", best, 0)
