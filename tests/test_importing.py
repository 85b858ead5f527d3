"""`import qadmm` waits with torch, and still behaves as if it had imported everything."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import qadmm
from qadmm.importing import after_import

HELP = """
import runpy, sys
from qadmm.cli import main
for command in [[], *([name] for name in main.commands)]:
    assert main([*command, "--help"], standalone_mode=False) == 0
sys.argv[1:] = ["--help"]
try:
    runpy.run_module("qadmm", run_name="__main__")
finally:
    assert not {"torch", "numpy", "pydantic", "PIL"} & set(sys.modules)
"""
LOAD = """
import {}, {}
state = torch.load("packed.pt", weights_only=True)
assert [type(state[name]).__name__ for name in ("0.weight", "1.weight")] == ["PackedWeight"] * 2
assert qadmm.admm.Geometric and qadmm.solvers.solve_qp
"""


def test_help_imports_nothing_slow():
    done = subprocess.run(
        [sys.executable, "-c", HELP], capture_output=True, text=True, cwd=Path(__file__).parent.parent
    )
    assert done.returncode == 0 and "--checkpoint" in done.stdout, done.stderr


@pytest.mark.parametrize("order", [("torch", "qadmm"), ("qadmm", "torch")])
def test_a_packed_state_dict_loads_safely_after_a_bare_import(tmp_path, order):
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    qadmm.save(model, qadmm.calibrate(model, [torch.randn(16, 8)], "int4"), tmp_path / "model")
    torch.save(qadmm.load(model, tmp_path / "model", packed=True).state_dict(), tmp_path / "packed.pt")
    program = LOAD.format(*order).replace('"packed.pt"', repr(str(tmp_path / "packed.pt")))
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parent.parent)


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(qadmm.__file__).read_text())
    typed = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.asname: line.module for line in typed for alias in line.names}
    exec("from qadmm import *", starred := {})
    assert homes.keys() - {"admm"} == starred.keys() - {"__builtins__"} <= set(dir(qadmm))
    for name, home in homes.items():
        assert getattr(qadmm, name) is getattr(importlib.import_module(home), name)
    assert not hasattr(qadmm, "calibrat") and not hasattr(qadmm, "__main__")


def test_an_action_runs_once_after_the_import_and_not_on_a_search(tmp_path, monkeypatch):
    (tmp_path / "awaited_module.py").write_text("value = 7")
    monkeypatch.syspath_prepend(tmp_path)
    seen, finders = [], list(sys.meta_path)
    after_import("awaited_module", lambda module: seen.append(module.value))
    assert importlib.util.find_spec("awaited_module") and not seen
    module = importlib.import_module("awaited_module")
    del sys.modules["awaited_module"]
    assert seen == [7] and sys.meta_path == finders and type(module.__loader__).__name__ == "SourceFileLoader"
