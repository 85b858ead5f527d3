"""`qadmm check-device`, on the CPU."""

import pytest
import torch
from click.testing import CliRunner

from qadmm.cli import main
from qadmm.recipes.device_check import checks, command
from tests import ranks


def test_every_check_passes():
    result = CliRunner().invoke(main, ["check-device", "--device", "cpu", "--quick"])
    assert result.exit_code == 0, result.output
    assert result.output.count("\nok ") == 19 and "times fused Adam's" in result.output


def test_a_failure_is_reported_and_the_others_still_run(monkeypatch):
    found = {"First": lambda: checks._require(False, "it is wrong"), "Second": lambda: "fine"}
    monkeypatch.setattr(command, "_checks", lambda *_: found)
    result = CliRunner().invoke(main, ["check-device", "--device", "cpu"])
    assert result.exit_code == 1 and "it is wrong" in result.output and "1 of 2 checks passed" in result.output


def test_a_device_that_steps_differently_is_noticed():
    model, optimizer = checks._wrapped(torch.device("cpu"), {"grid": "ternary"})
    checks._push(model, optimizer, range(1, 25))
    with pytest.raises(checks.CheckFailedError, match="of the codes"):
        checks._compare_with_cpu(optimizer, {"grid": "ternary"})


def _both_wrappers():
    return [checks.data_parallel(torch.device("cpu"), wrapper) for wrapper in ("DDP", "FSDP2")]


def test_two_processes():
    assert all("of the codes are the CPU's" in line for line in ranks.run(2, _both_wrappers)[1])
