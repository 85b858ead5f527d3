"""No result is lost, and none comes from other data than the user thinks."""

import os
import shutil
from collections import OrderedDict
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import qadmm
from qadmm.formats import packed_file
from qadmm.recipes.networks import mlp
from qadmm.recipes.output import open_output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.vision.config import Config
from tests.commands import NO_TRAINING, RELEASED, error, report, run, write_images, write_splits

pytestmark = pytest.mark.usefixtures("no_plot")
MLP = ["finetune", "--model", "mlp", "--set", "model.widths=8", "--set", "precision=float32", "--data", "d"]
FINETUNE = [*MLP, "--checkpoint", "c.pt", "--epochs", 3, "--batch-size", 4]


@pytest.fixture(autouse=True)
def _inputs(_own_folder):
    write_splits("d", count=4)
    torch.save(mlp([8], 192, 3).state_dict(), "c.pt")


def test_overlapping_runs_get_their_own_folders():
    with open_output(None, "finetune", resume=False, overwrite=False) as first:
        run(*FINETUNE, *NO_TRAINING)
        assert "Another run is writing" in error(*FINETUNE, "--out", first.folder, "--overwrite")
        assert not first.results()
    assert [path.name for path in Path("runs").iterdir()] == ["finetune-2"]
    run(*FINETUNE, *NO_TRAINING, "--seed", 1)
    assert f"In {Path('runs/finetune')}:" in run("finetune", "--resume")


def test_no_command_writes_over_its_input():
    run(*FINETUNE, *NO_TRAINING, "--out", "o")
    shutil.copy("c.pt", "o/checkpoint.pt")
    Path("link").symlink_to("o")
    os.link("o/model.safetensors", "same.onnx")
    before = {path: path.read_bytes() for path in Path("o").iterdir()}
    for command in (
        [*FINETUNE, "--checkpoint", "o/model.safetensors", "--out", "o"],
        [*FINETUNE, "--checkpoint", "o/checkpoint.pt", "--out", "link"],
        ["export", "o/model.safetensors", "--out", "link/model.safetensors"],
        ["export", "same.onnx"],
    ):
        assert "is an input" in error(*command, "--overwrite")
    assert before == {path: path.read_bytes() for path in Path("o").iterdir()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: Path("d/train/a/0.png").unlink(), "had 24 images, and now has 23"),
        (lambda: shutil.copy("d/train/a/1.png", "d/test/a/0.png"), "as many images, but other ones"),
        (lambda: Path("d/train/a/3.png").rename("d/train/b/+.png"), "under other labels"),
        (lambda: write_images("d", "train/d"), "had the classes a, b, c, and now has a, b, c, d"),
    ],
)
def test_resuming_refuses_changed_data(interrupt, change, message):
    interrupt(*FINETUNE)
    change()
    assert message in error("finetune", "--out", "o", "--resume") and Path("o/checkpoint.pt").exists()


def test_a_planned_run_resumes_from_moved_data_to_the_same_bytes(interrupt):
    output = run(*FINETUNE, "--bits", 3, "--out", "whole")
    interrupt(*FINETUNE, "--bits", 3)
    Path("d").rename("moved")
    Path("c.pt").rename("gone.pt")
    run("finetune", "--out", "o", "--resume", "--data", "moved")
    assert Path("o/model.safetensors").read_bytes() == Path("whole/model.safetensors").read_bytes()
    assert 2 < report("o")["bits"] <= 3 and "share of" in output
    assert report("o")["shares"] == pytest.approx(
        {"trained": 1560 / 1593, "calibrated": 0, "rounded": 0, "float": 33 / 1593}
    )
    run(*FINETUNE, "--data", "moved", "--checkpoint", "gone.pt", "--config", "o/plan.toml", "--out", "again")
    assert Path("again/model.safetensors").read_bytes() == Path("whole/model.safetensors").read_bytes()


def test_a_pruned_run_with_compact_state_keeps_its_zeros_and_resumes_exactly(interrupt):
    state = torch.load("c.pt")
    state["2.weight"][:, :5] = 0  # too few to be noticed unasked
    torch.save(state, "c.pt")
    command = [*FINETUNE, "--bits", 6, "--lr", 0.1, "--set", "quantize.keep_zeros=true"]
    run(*command, "--set", "quantize.compact_state=true", "--out", "whole")
    interrupt(*command, "--set", "quantize.compact_state=true")
    run("finetune", "--out", "o", "--resume")
    assert Path("o/model.safetensors").read_bytes() == Path("whole/model.safetensors").read_bytes()
    assert not packed_file.read("o/model.safetensors").value("2.weight")[:, :5].any()
    for key in ("fused", "compact_state"):
        assert key in error(*FINETUNE, "--method", "pgd", "--set", f"quantize.{key}=true")


@pytest.mark.parametrize(("images", "kind"), [(0, "rounded"), (8, "calibrated")])
def test_an_untrained_result_is_not_called_trained(images, kind):
    output = run(*FINETUNE, *NO_TRAINING, "--set", f"quantize.calibration_images={images}", "--out", "o")
    assert report("o")["shares"][kind] == pytest.approx(1560 / 1593) and f"{kind} 97.9%" in " ".join(output.split())


def test_a_budget_with_fixed_weights_and_its_refusals():
    Path("c.toml").write_text('[quantize]\nbits = 3\ngroup_size = 32\n[quantize.grid]\n6 = ["int8", "tensor"]')
    run(*FINETUNE, *NO_TRAINING, "--config", "c.toml", "--out", "o")
    weights = packed_file.read("o/model.safetensors").weights
    assert (weights["6.weight"].grid.name, weights["6.weight"].scales.numel()) == ("int8", 1)
    assert weights["2.weight"].layout.group_size == 32
    run(*FINETUNE, *NO_TRAINING, "--config", "c.toml", "--grid", "int4", "--out", "o", "--overwrite")
    assert report("o")["bits"] == pytest.approx(4 + 32 * 51 / 1560) and not Path("o/plan.toml").exists()
    assert "not both" in error(*FINETUNE, "--bits", 3, "--grid", "int4")
    assert "least that can" in error(*FINETUNE, "--bits", 0.5, "--pretrain-epochs", 1) and not Path("runs").exists()


def test_a_damaged_checkpoint_never_loads_as_something_else(interrupt):
    interrupt(*FINETUNE)
    path = Path("o/checkpoint.pt")
    good, data = Checkpoint.load(path), path.read_bytes()
    for place in np.random.default_rng(0).integers(len(data), size=60):
        path.write_bytes(data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :])
        try:
            loaded = Checkpoint.load(path)
        except qadmm.QadmmError:
            continue
        torch.testing.assert_close(
            [loaded.model, loaded.optimizer["state"]], [good.model, good.optimizer["state"]], rtol=0, atol=0
        )
        assert (loaded.config, loaded.setup) == (good.config, good.setup)
    path.write_bytes(data[:-99])
    assert "damaged" in error("finetune", "--out", "o", "--resume")


def test_resuming_says_when_there_is_nothing_to_resume():
    assert "nothing to resume in typo" in error("finetune", "--out", "typo", "--resume") and not Path("typo").exists()
    assert "nothing to resume" in run(*FINETUNE, *NO_TRAINING, "--resume")


def write_faultily_read_images():
    """Version 1 passed over the link, read 12-bit images as nearly black and took the size before EXIF."""
    write_splits("old", "ab", count=6, size=(4, 6))
    write_images(".", "extra")
    Path("old/train/a/link").symlink_to(Path("extra").resolve())
    for split in ("train", "test"):
        Image.fromarray(np.full((4, 6), 4000, np.uint16)).save(f"old/{split}/b/deep.png")


def test_a_run_of_version_1_goes_on_reading_images_as_it_began(interrupt, monkeypatch):
    write_faultily_read_images()
    Path("o").mkdir()
    shutil.copy(RELEASED / "checkpoint-v1-folders.pt", "o/checkpoint.pt")
    write_splits("more", "ab", count=12, size=(4, 6))
    assert "another number of training images" in error("finetune", "--out", "o", "--resume", "--data", "more")
    interrupt("finetune", "--resume", "--data", "old")
    seen = []
    monkeypatch.setattr("qadmm.recipes.vision.experiment.accuracy", lambda _, data, *__: seen.append(data) or 0.0)
    run("finetune", "--out", "o", "--resume")
    assert (len(seen[-1].train), int(seen[-1].test.fetch(torch.tensor([12])).max())) == (13, 4000 >> 8)


def test_the_stored_keys_of_a_config_never_change():
    stored = Checkpoint.load(RELEASED / "checkpoint-v2.pt").config
    assert Config.model_validate(stored).model_dump(exclude_unset=True) == stored


def test_a_checkpoint_of_version_2_resumes():
    Path("o").mkdir()
    shutil.copy(RELEASED / "checkpoint-v2.pt", "o/checkpoint.pt")
    assert "Resuming quantized training at step 39" in run("mnist", "--out", "o", "--resume")
    assert report("o")["accuracy"] > 40


def test_names_reach_the_terminal_without_control_characters():
    names = ["a\x1b[2J", "b\nError: forged", "c\u202e\x9b", os.fsdecode(b"d\xff"), "é猫"]
    write_splits("odd", names)
    model = nn.Sequential(OrderedDict([("\x1b]0;title\x07", nn.Linear(4, 4))]))
    qadmm.save(model, qadmm.calibrate(model, [torch.randn(8, 4)], "int4"), "layers")
    text = run(*MLP, "--data", "odd", "--pretrain-epochs", 1, *NO_TRAINING, "--out", "o")
    text += (
        run("inspect", "o/model.safetensors") + run("inspect", "layers") + error(*FINETUNE, "--checkpoint", "layers")
    )
    assert all(line.isprintable() for line in text.split("\n"))
    assert text.count(r"Classes (5): a\x1b[2J, b\nError: forged, c\u202e\x9b, d\xff, é猫") == 2
    assert packed_file.read("o/model.safetensors").notes["class_names"][:3] == names[:3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "data.image_size=1000000"], "One image of 1000000 x 1000000 pixels needs at least"),
        (["--set", "model.widths=[10000000000]"], "An mlp with layers of 192, 10,000,000,000, 3 values needs"),
        (["--model", "resnet20", "--set", "data.image_size=128"], "on batches of 12 images needs at least"),
    ],
)
def test_work_that_cannot_fit_is_refused_before_it_starts(monkeypatch, options, message):
    monkeypatch.setattr("qadmm.recipes.memory.room_left", lambda _: 10**8)
    assert message in error(*MLP, "--pretrain-epochs", 1, *options)


def test_an_allocation_that_fails_gives_one_line():
    assert "Out of memory" in error(
        *MLP, "--pretrain-epochs", 1, "--model", "resnet20", "--set", f"model.classes={2**50}"
    )
