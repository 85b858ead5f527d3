"""qadmm finetune --distill, on folders with and without classes."""

import itertools
import os
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.optim.optimizer import register_optimizer_step_pre_hook

import qadmm
from qadmm.recipes.networks import mlp
from qadmm.training.distill import checkpoint
from tests import ranks
from tests.commands import error, report, run, write_images, write_splits

COMMON = ["--set", "model.widths=[16]", "--set", "precision=float32", "--grid", "int3", "--batch-size", 8]
FINETUNE = ["finetune", "--model", "mlp", "--checkpoint", "float.pt", "--data", "data", *COMMON]
ROUNDED = ["--set", "quantize.calibration_images=0"]


@pytest.fixture(autouse=True)
def _teacher(_own_folder):
    torch.save(mlp([16], 192, 3).state_dict(), "float.pt")


def test_a_folder_without_classes():
    write_images("data", ".", count=60)
    assert "need --distill" in error(*FINETUNE)
    output = run(*FINETUNE, "--distill", "--epochs", 4, *ROUNDED, "--out", "out")
    summary, figures = report("out"), report("out")["distillation"]
    assert "Test KL" in output and "accuracy" not in output and summary["accuracy"] is None
    assert figures["steps"] == 24 and figures["improved"] and figures["kl"] < 0.7 * figures["rounded_kl"]
    assert summary["shares"]["trained"] > 0.9 and not list(Path("out").glob("checkpoint*"))
    qadmm.load(mlp([16], 192, 3), "out/model.safetensors")
    assert "Test KL" in run("finetune", "--out", "out", "--resume")


@pytest.mark.parametrize(
    ("folders", "tested", "scored"),
    [
        (["train/a", "train/b", "train/c", "test/a", "test/b", "test/c"], 30, True),
        (["2023", "2024"], 2, False),
        (["train", "test"], 10, False),
    ],
)
def test_folders_give_an_accuracy_only_if_they_can_be_the_classes(folders, tested, scored):
    write_images("data", *folders, count=10)
    run(*FINETUNE, "--steps", 3, *ROUNDED, "--out", "out")
    summary = report("out")
    assert summary["test_images"] == tested and (summary["accuracy"] is not None) == scored
    assert (summary["float_accuracy"] is not None) == scored


def test_own_code_tells_its_classes():
    write_images("data", ".", count=20)
    layers = "nn.Flatten(), nn.Linear(192, 5)"
    Path("net.py").write_text(f"from torch import nn\ndef build():\n    return nn.Sequential({layers})\n")
    torch.save({"1.weight": torch.randn(5, 192) / 9, "1.bias": torch.zeros(5)}, "float.pt")
    run(*FINETUNE, "--model", "net.py:build", "--steps", 2, *ROUNDED, "--out", "out")


def test_an_interrupted_run_resumes_exactly(monkeypatch):
    write_images("data", ".", count=40)
    command = [*FINETUNE, "--steps", 12, "--set", "data.flip=true", "--set", "quantize.calibration_images=4"]
    run(*command, "--out", "whole")
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    steps = itertools.count()

    def fail(optimizer, *_):
        if isinstance(optimizer, qadmm.ADMMQuantizer) and next(steps) == 7:
            raise OSError("The power fails")

    with register_optimizer_step_pre_hook(fail):
        error(*command, "--out", "broken")
        Path("float.pt").unlink()
        run("finetune", "--out", "broken", "--resume")
    assert next(steps) == 13 and report("broken")["distillation"] == report("whole")["distillation"]
    ranks.assert_identical([load_file(f"{folder}/model.safetensors") for folder in ("whole", "broken")])


def _on_each_rank(folder):
    os.chdir(folder)
    run(*FINETUNE, "--steps", 10, *ROUNDED, "--device", "cpu", "--out", "two")


def test_two_processes_end_as_one_does(tmp_path):
    write_splits("data", count=12)
    ranks.run(2, _on_each_rank, tmp_path)
    run(*FINETUNE, "--steps", 10, *ROUNDED, "--out", "one")
    assert report("two")["distillation"]["kl"] == pytest.approx(report("one")["distillation"]["kl"], rel=0.2)


def test_settings_that_distillation_cannot_use():
    write_images("data", ".", count=20)
    assert "its own method and rate" in error(*FINETUNE, "--distill", "--lr", 0.1)
    assert "at least one step" in error(*FINETUNE, "--distill", "--epochs", 0)
    assert "class folders" in error(*FINETUNE, "--distill", "--new-head")
