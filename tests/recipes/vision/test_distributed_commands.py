"""The commands and the examples as torchrun starts them."""

import os
import signal

import pytest
import torch
from click.testing import CliRunner
from safetensors.torch import load_file
from torch import distributed as dist
from torch.optim.optimizer import register_optimizer_step_post_hook

import qadmm
from qadmm.cli import main
from qadmm.recipes.datasets import SAMPLE
from qadmm.recipes.networks import mlp
from tests import examples, ranks
from tests.commands import report

SMALL = ["--set", "model.widths=[32]", "--set", "precision=float32", "--device", "cpu", "--batch-size", 512]
MNIST = ["mnist", "--epochs", 2, "--pretrain-epochs", 1, *SMALL]


@pytest.mark.parametrize("name", ["with_ddp", "with_fsdp2", "with_consensus"])
def test_an_example_trains_a_binary_model_and_resumes_exactly(name, tmp_path):
    """torchrun's own start-up is slow, so only one example pays for it."""

    def forked():
        ranks.run(2, _example, name, tmp_path)

    if name == "with_fsdp2":
        ranks.torchrun(2, examples.SCRIPTS / f"{name}.py", tmp_path, cwd=tmp_path)
    else:
        forked()
    examples.assert_binary_and_trained(tmp_path)
    examples.assert_resumes_exactly(tmp_path, forked)


def _example(name, folder):
    examples.run(name, folder)


def _command(*arguments, kill_after=None):
    """The exit code and the output. Rank 1 may be killed after a number of quantized steps."""
    steps = []

    def count(optimizer, *_):
        steps.extend([1] * isinstance(optimizer, qadmm.ADMMQuantizer))
        if len(steps) == kill_after and dist.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    register_optimizer_step_post_hook(count)
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.output


def _killed_in_the_second_epoch(folder, steps):
    return _command(*MNIST, "--out", folder, kill_after=steps)


def test_mnist_under_torchrun_survives_a_killed_rank(tmp_path):
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    output = ranks.torchrun(2, "-m", "qadmm", *MNIST, "--out", whole, cwd=tmp_path)
    assert output.count("float:") == 1 and report(whole)["accuracy"] > 70
    assert examples.levels(qadmm.load(mlp([32]), whole / "model.safetensors")[2].weight) == 2

    (code, message), gone = ranks.run(2, _killed_in_the_second_epoch, killed, 25, stop_on_failure=False)
    assert gone is None and code == 1 and "lost contact" in message and "--resume" in message
    assert torch.load(killed / "checkpoint.pt")["step"] > 0
    assert [code for code, _ in ranks.run(2, _command, "mnist", "--out", killed, "--resume")] == [0, 0]
    ranks.assert_identical([load_file(folder / "model.safetensors") for folder in (whole, killed)])
    assert report(killed)["history"] == report(whole)["history"]


def _finetune(folder):
    common = ["finetune", "--model", "mlp", "--checkpoint", folder / "float.pt", "--data", SAMPLE, *SMALL]
    disagreeing = _command(*common, "--epochs", 1 + dist.get_rank(), "--out", folder / "never")
    return disagreeing, _command(*common, "--epochs", 2, "--lr", 0.01, "--out", folder / "out")


def test_finetune_on_two_ranks(tmp_path):
    torch.save(mlp([32]).state_dict(), tmp_path / "float.pt")
    for (code, message), (second_code, output) in ranks.run(2, _finetune, tmp_path):
        assert code == 1 and "train.epochs is [1.0] on rank 0 and [2.0] on rank 1" in message
        assert second_code == 0, output
    assert report(tmp_path / "out")["accuracy"] > max(70, report(tmp_path / "out")["calibrated_accuracy"])
    assert not (tmp_path / "never").exists()
