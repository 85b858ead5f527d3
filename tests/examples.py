"""Runs the examples in scripts/, and checks what they leave behind."""

import runpy
import shutil
import sys
from unittest.mock import patch

from safetensors.torch import load_file

import qadmm
from qadmm.recipes.datasets import SAMPLE
from qadmm.recipes.idx import read_split
from qadmm.recipes.networks import mlp
from tests.ranks import ROOT, assert_identical

SCRIPTS = ROOT / "scripts"


def run(name, *arguments):
    """As `python scripts/NAME.py` would, without the imports' cost. Returns the script's variables."""
    path = str(SCRIPTS / f"{name}.py")
    with patch.object(sys, "argv", [path, *map(str, arguments)]), patch.object(sys, "path", [str(SCRIPTS), *sys.path]):
        return runpy.run_path(path, run_name="__main__")


def levels(weight):
    """The most distinct values in any row."""
    return max(len(row.unique()) for row in weight)


def assert_binary_and_trained(folder):
    model = qadmm.load(mlp([64]), folder / "model.safetensors").eval()
    images, labels = read_split(SAMPLE, "test")
    assert levels(model[2].weight) == levels(model[6].weight) == 2
    assert (model(images / 255).argmax(1) == labels).float().mean() > 0.8


def assert_resumes_exactly(folder, run_again):
    """Keep only the first checkpoint. A second run must go on from it, and write the same model."""
    first, *later = sorted(folder.glob("checkpoint-*"))
    expected = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    written = {path: path.stat().st_mtime_ns for path in [first, *first.glob("*")]}
    for path in [*later, folder / "model.safetensors"]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    run_again()
    assert later and sorted(folder.glob("checkpoint-*")) == [first, *later]
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert_identical([expected, load_file(folder / "model.safetensors")])
