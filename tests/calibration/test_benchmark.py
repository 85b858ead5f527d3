"""The benchmark's records."""

from types import SimpleNamespace

import pytest

from benchmarks import records
from benchmarks.calibration import __main__ as benchmark


def test_a_record_lasts_until_the_code_changes_and_a_failure_leaves_none(tmp_path, monkeypatch):
    path, calls = tmp_path / "results.jsonl", []
    task = SimpleNamespace(
        model=list, batches=lambda _: [], quantized=(), is_forward_timed=False, score=lambda _: {"kl": len(calls)}
    )

    def run(code, quantize):
        monkeypatch.setattr(records, "fingerprint", lambda _: code)
        monkeypatch.setitem(benchmark.METHODS, "calibrate", (quantize, [{}]))
        benchmark.run(path, "task", task, "calibrate", "int2", 0, "int2")
        return [record["score"]["kl"] for record in records.read(path)]

    with pytest.raises(ZeroDivisionError):
        run("old", lambda *_: 1 / 0)
    assert records.read(path) == []
    assert [run(code, lambda *_: calls.append(1)) for code in ("old", "old", "new")] == [[1], [1], [2]]
