"""`finetune` keeps the better of its start and its end, finds a model by its hub name, and maps a subset of classes."""

from pathlib import Path

import pytest
import timm
import torch

from qadmm.recipes.vision.classes import numbered_as_the_model
from qadmm.recipes.vision.config import DataConfig
from qadmm.recipes.vision.datasets import open_dataset
from tests.commands import NO_TRAINING, error, report, run, write_images, write_splits

pytestmark = pytest.mark.usefixtures("no_plot")
MLP = [
    "finetune",
    "--model",
    "mlp",
    "--set",
    "model.widths=[8]",
    "--data",
    "d",
    "--grid",
    "int4",
    "--pretrain-epochs",
    9,
]


def saved(folder):
    return Path(folder, "model.safetensors").read_bytes()


def test_the_validation_images_alone_choose_between_start_and_end(interrupt):
    """The test images have the right labels, which training learns. Those of the validation images are rotated."""
    write_splits("d", count=12)
    write_images("d", "val/a", "val/b", "val/c")
    command = [*MLP, "--epochs", 3, "--lr", 0.02]
    assert "Kept the trained model" in run(*command, "--out", "gain")
    for old, new in ("ax", "ba", "cb", "xc"):
        Path("d/val", old).rename(Path("d/val", new))
    run(*MLP, "--epochs", 0, "--out", "start")
    interrupt(*command)
    output = run("finetune", "--out", "o", "--resume")
    assert "Kept the calibrated start" in output and "Training made the model worse" in output
    assert saved("o") == saved("start") != saved("gain")
    assert report("o")["accuracy"] == report("o")["calibrated_accuracy"] and report("o")["shares"]["trained"] == 0


def test_a_small_data_set_holds_out_enough_to_choose_and_resumes_with_that(interrupt):
    write_splits("d", count=30)
    interrupt(*MLP, "--epochs", 2)
    assert "81 to train, 9 to validate" in run("finetune", "--out", "o", "--resume")


def test_a_hub_name_is_downloaded_only_on_request(monkeypatch, tmp_path):
    folder = tmp_path / "cache/models--timm--test_resnet.r160_in1k"

    def download(name, **_):
        assert name == "timm/test_resnet.r160_in1k"
        timm.models._hub.save_for_hf(
            timm.create_model("test_resnet", num_classes=3), folder / "snapshots/1", None, None, True
        )
        (folder / "refs").mkdir(exist_ok=True)
        (folder / "refs/main").write_text("1")
        return folder / "snapshots/1"

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(folder.parent))
    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    write_splits("d")
    command = ["finetune", "--model", "timm/test_resnet.r160_in1k", "--data", "d", "--set", "data.image_size=32"]
    command += ["--grid", "int8", *NO_TRAINING]
    assert "--download" in error(*command) and not folder.exists()
    run(*command, "--download", "--out", "fetched")
    run(*command, "--out", "cached")
    assert saved("fetched") == saved("cached")
    assert "has finished" in run(*command, "--out", "cached", "--resume")


@pytest.mark.parametrize(
    ("folders", "outputs"),
    [
        (["007", "30"], [7, 30]),
        (["n01440764", "n03888257"], [0, 701]),
        (["Kind_12", "sort 5"], [12, 5]),
        (["kind 3", "sort 3"], None),
        (["cat", "dog"], None),
    ],
)
def test_some_of_a_models_classes_are_mapped_or_warned_of(folders, outputs, capsys):
    write_splits("d", folders)
    data = numbered_as_the_model(open_dataset(DataConfig(path="d")), [f"kind {n}, sort {n}" for n in range(1000)], 1000)
    assert torch.unique_consecutive(data.test.labels).tolist() == (outputs or [0, 1])
    assert ("first outputs" in capsys.readouterr().err) == (outputs is None)
