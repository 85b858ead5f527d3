"""The package as it is installed, and the example that users copy."""

import json
import os
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from hatchling.builders.wheel import WheelBuilder

import qadmm
from qadmm.errors import require

ROOT = Path(__file__).parent.parent
PROGRAM = """
import sys
import qadmm
from qadmm.cli import main
assert "unpacked" in qadmm.__file__
extras = {"scipy", "h5py", "cvxpy", "onnx", "onnxruntime", "matplotlib", "lightning", "transformers"}
assert not extras & set(sys.modules)
sys.modules["matplotlib"] = None
main(["mnist", "--epochs", "1", "--pretrain-epochs", "0", "--set", "model.widths=[64]"])
"""


def test_the_wheel_runs_outside_the_checkout_without_extras(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "unpacked")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "unpacked")}
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, check=True)
    assert json.loads((tmp_path / "runs/mnist/report.json").read_text())["accuracy"] > 60
    assert not (tmp_path / "runs/mnist/training.png").exists()


def test_the_example(capsys):
    runpy.run_path(str(ROOT / "scripts/wrap_loop.py"))
    assert float(re.search(r"bytes: (.*)%", capsys.readouterr().out)[1]) > 85


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[solvers\]"'):
        require("h5py", "solvers")


@pytest.mark.parametrize(("entry", "options"), [("calibrate", {}), ("distill", {"steps": 2})])
def test_a_warning_points_at_the_callers_line(entry, options):
    model = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.Linear(64, 4))
    model[0].weight.data[:, ::2] = 0
    with pytest.warns(UserWarning, match="pruned") as caught:
        getattr(qadmm, entry)(model, [torch.randn(8, 64)] * 2, "binary", progress=False, **options)
    assert {warning.filename for warning in caught} == {__file__}
