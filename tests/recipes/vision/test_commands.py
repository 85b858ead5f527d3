"""The commands, as a user types them."""

import gzip
import json
import shutil
import signal
import struct
import subprocess
import sys
import time

import numpy as np
import onnxruntime
import pytest
import torch
import torchvision
from PIL import Image

import qadmm
from qadmm.recipes import config_files, datasets, idx
from qadmm.recipes.networks import mlp
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.vision.config import Config
from tests.commands import RELEASED, error, report, run

QUICK = ["--epochs", "2", "--pretrain-epochs", "1", "--set", "model.widths=[32]", "--set", "precision=float32"]
NETWORK = """
from torch import nn
def build():
    features = nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU())
    return nn.Sequential(features, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 2))
"""


def write_idx(folder, suffix=""):
    folder.mkdir(parents=True)
    for split, prefix in (("train", "train"), ("test", "t10k")):
        images, labels = idx.read_split(datasets.SAMPLE, split)
        for array, kind in ((images[:300, 0], "images-idx3"), (labels[:300].byte(), "labels-idx1")):
            data = (
                bytes([0, 0, 8, array.dim()]) + struct.pack(f">{array.dim()}I", *array.shape) + array.numpy().tobytes()
            )
            (folder / f"{prefix}-{kind}-ubyte{suffix}").write_bytes(gzip.compress(data) if suffix else data)


def test_mnist_inspect_and_export(tmp_path):
    output, folder = run("mnist", *QUICK), tmp_path / "runs/mnist"
    assert "sample of MNIST" in output
    assert {path.name for path in folder.iterdir()} == {"model.safetensors", "report.json", "training.png"}
    model = qadmm.load(mlp([32]), folder / "model.safetensors").eval()
    images, labels = idx.read_split(datasets.SAMPLE, "test")
    scores = model(images / 255).detach()
    assert report(folder)["accuracy"] == pytest.approx(
        100 * (scores.argmax(1) == labels).float().mean().item(), abs=0.051
    )
    assert report(folder)["accuracy"] > report(folder)["rounded_accuracy"] > 50
    assert all(len(row.abs().unique()) == 1 for layer in (model[2], model[6]) for row in layer.weight)
    assert "binary 32x784 32 3,264" in " ".join(run("inspect", folder / "model.safetensors").split())
    run("export", folder / "model.safetensors", "--exact")
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    exported = session.run(None, {session.get_inputs()[0].name: (images / 255).numpy()})[0]
    np.testing.assert_allclose(exported, scores, atol=1e-3)
    assert json.loads(session.get_modelmeta().custom_metadata_map["class_names"]) == list("0123456789")
    assert "--overwrite" in error("export", folder / "model.safetensors")


@pytest.mark.parametrize(("subfolder", "suffix"), [(".", ""), (".", ".gz"), ("MNIST/raw", "")])
def test_idx_layouts(tmp_path, subfolder, suffix):
    write_idx(tmp_path / "data" / subfolder, suffix)
    images, labels = idx.read_split(tmp_path / "data", "test")
    assert images.shape == (300, 1, 28, 28) and labels[:3].tolist() == [7, 1, 0]


def test_the_sample_is_real_mnist(data_dir):
    for split, stride in (("train", 6), ("test", 5)):
        for part, whole in zip(*(idx.read_split(f, split) for f in (datasets.SAMPLE, data_dir / "mnist")), strict=True):
            assert torch.equal(part, whole[::stride])


def test_download_goes_through_torchvision(tmp_path, monkeypatch):
    monkeypatch.setattr(torchvision.datasets, "MNIST", lambda root, download: write_idx(root / "MNIST/raw"))
    run("mnist", "--download", "--out", "out", *QUICK)
    assert report(tmp_path / "out")["test_images"] == 300


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        ("", lambda data: data[:-9], "truncated"),
        (".gz", lambda data: data[:-99], "truncated"),
        ("", lambda data: data[:6], "inside its header"),
        ("", lambda data: data[:4] + b"\xff" * 4 + data[8:], "header claims"),
        ("", lambda data: b"<html>" + data, "not an IDX file"),
    ],
)
def test_damaged_idx_files(tmp_path, suffix, damage, message):
    write_idx(tmp_path / "data", suffix)
    file = tmp_path / f"data/train-images-idx3-ubyte{suffix}"
    file.write_bytes(damage(file.read_bytes()))
    text = error("mnist", "--data", "data")
    assert message in text and file.name in text
    assert not (tmp_path / "runs").exists()


def test_the_files_of_a_released_run_still_open(tmp_path):
    released, folder = RELEASED, tmp_path / "old"
    folder.mkdir()
    shutil.copy(released / "checkpoint-v1.pt", folder / "checkpoint.pt")
    output = run("mnist", "--config", released / "config-v1.toml", "--out", folder, "--resume")
    assert "Resuming quantized training at step 39" in output
    expected = json.loads((released / "report-v1.json").read_text())
    assert report(folder)["accuracy"] == pytest.approx(expected["accuracy"], abs=3)
    shutil.copy(released / "report-v1.json", folder / "report.json")
    assert "48.05%" in run("mnist", "--out", folder, "--resume")


def test_no_result_is_overwritten_unasked(tmp_path, no_plot):
    write_idx(tmp_path / "data")
    command, file = ["mnist", "--data", "data", *QUICK], tmp_path / "runs/mnist/model.safetensors"
    run(*command)
    first = file.read_bytes()
    assert "runs/mnist-2" in run(*command, "--seed", 1).replace("\\", "/")
    assert "--overwrite" in error(*command, "--out", file.parent)
    assert "has finished" in run(*command, "--out", file.parent, "--resume")
    assert "seed (0, now 1)" in error(*command, "--out", file.parent, "--resume", "--seed", 1)
    assert file.read_bytes() == first
    run(*command, "--out", file.parent, "--overwrite", "--seed", 1)
    assert file.read_bytes() != first


def tensors(folder):
    return qadmm.load(mlp([32]), folder / "model.safetensors").state_dict()


def test_a_run_resumes_exactly_from_every_checkpoint(tmp_path, monkeypatch, no_plot):
    write_idx(tmp_path / "data")
    command, copies, save = ["mnist", "--data", "data", *QUICK], [], Checkpoint.save

    def save_twice(state, path):
        copies.append(tmp_path / f"copy-{len(copies)}")
        save(state, copies[-1] / path.name)
        save(state, path)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_twice)
        patch.setattr("qadmm.recipes.vision.experiment.CHECKPOINT_SECONDS", 0)
        run(*command, "--out", "whole")
    assert len(copies) == 8
    for folder in copies:
        run("mnist", "--out", folder, "--resume")
        torch.testing.assert_close(tensors(folder), tensors(tmp_path / "whole"), rtol=0, atol=0)
        assert report(folder) | {"seconds": 0} == report(tmp_path / "whole") | {"seconds": 0}


def test_a_killed_process_resumes(tmp_path):
    command = ["mnist", *QUICK, "--epochs", "8"]
    with subprocess.Popen([sys.executable, "-m", "qadmm", *command, "--out", "killed"]) as process:
        while not (tmp_path / "killed/checkpoint.pt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    (tmp_path / "killed/.checkpoint.pt.0123.partial").touch()
    assert "Resuming" in run(*command, "--out", "killed", "--resume")
    assert report(tmp_path / "killed")["accuracy"] > 80
    assert len(list((tmp_path / "killed").iterdir())) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_windows_configs_and_flags_over_them(tmp_path, encoding):
    text = '# ρ\r\nseed = 3\r\n[quantize.grid]\r\n"*" = "int2"\r\n"2" = "float"\r\n[train]\r\nepochs = 7\r\n'
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    settings = config_files.resolve(Config, config_files.read("mnist"), "c.toml", {"train.epochs": 1.5})
    assert (settings.seed, settings.train.epochs, settings.quantize.grids) == (3, [1.5], {"*": "int2", "2": None})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[train]\nepoch = 3", "Did you mean 'train.epochs'"),
        ("[trian]\nepochs = 3", "Did you mean 'train'"),
        ('grid = "binary"', "Did you mean 'quantize.grid'"),
        ('[quantize]\ngrid = "ternery"', "Did you mean 'ternary'"),
        ('[quantize.grid]\nfc = "binary"', "matches no parameter"),
        ('[quantize]\nmethod = "admm-s"', "soft_weight"),
        ("[train]\nbatch_size = 0", "train.batch_size"),
        ("[train]\nepochs = [1, 2]", "same number of stages"),
        ("version = 2", "Upgrade"),
        ("seed = = 1", "not valid TOML"),
        ('device = "tpu"', "not available"),
    ],
)
def test_bad_configs_stop_before_any_work(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    assert message in error("mnist", "--config", "c.toml")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("path", sorted((config_files.SHIPPED / "paper").glob("*.toml")), ids=lambda path: path.stem)
def test_the_papers_configs_run(tmp_path, path, no_plot):
    write_idx(tmp_path / "data")
    run("mnist", "--config", f"paper/{path.stem}", "--data", "data", "--out", "out", *QUICK, "--epochs", 3)
    assert tensors(tmp_path / "out")["2.weight"].unique().tolist() == [-1, 1]


def write_pictures(root):
    """Dark and light pictures of every mode and several sizes, among stray files."""
    random = np.random.default_rng(0)
    for split, count in (("train", 24), ("test", 8)):
        for name, level in (("dark", 0), ("light", 150)):
            (folder := root / split / name).mkdir(parents=True)
            for i in range(count):
                pixels = random.integers(level, level + 100, (12 + i % 3 * 4, 12, 3), dtype=np.uint8)
                Image.fromarray(pixels).convert(["RGB", "L", "RGBA", "P"][i % 4]).save(folder / f"{i}.PNG")
            Image.fromarray(np.full((9, 9), (level + 50) * 256, np.uint16)).save(folder / "deep.png")
            for stray in ("Thumbs.db", "._0.png", "../notes.txt"):
                (folder / stray).write_text("stray")
        (root / split / ".ipynb_checkpoints").mkdir()


@pytest.fixture
def finetune(tmp_path):
    write_pictures(tmp_path / "pictures")
    (tmp_path / "net.py").write_text(NETWORK)
    exec(NETWORK, scope := {})
    torch.save({"model": scope["build"]().state_dict(), "epoch": 3}, "net.pt")
    return ["finetune", "--model", "net.py:build", "--checkpoint", "net.pt", "--data", "pictures", "--out", "out"]


def test_finetune_a_users_model_on_untidy_folders(tmp_path, finetune):
    run(*finetune, "--grid", "ternary", "--epochs", 20, "--lr", 0.03)
    result = report(tmp_path / "out")
    assert (result["accuracy"], result["test_images"]) == (100, 18)
    assert None not in (result["float_accuracy"], result["rounded_accuracy"], result["calibrated_accuracy"])
    assert "--model net.py:build" in error("export", "out/model.safetensors")


def test_finetune_a_torchvision_model(tmp_path, finetune):
    torch.save(torchvision.models.shufflenet_v2_x0_5(num_classes=2).state_dict(), "net.pt")
    options = ["--set", "data.image_size=32", "--set", "quantize.calibration_images=0", "--epochs", 1]
    run(*finetune, "--model", "shufflenet_v2_x0_5", *options)
    model = qadmm.load(torchvision.models.shufflenet_v2_x0_5(num_classes=2), "out/model.safetensors")
    assert len(model.fc.weight.unique()) == 4


def test_finetune_errors(tmp_path, finetune):
    assert "--model, --data, --checkpoint" in error("finetune")
    assert "Did you mean 'resnet20'" in error(*finetune, "--model", "resnet-20")
    assert "Did you mean 'build'" in error(*finetune, "--model", "net.py:biuld")
    assert "cannot take images" in error(*finetune, "--set", "data.channels=1")
    (tmp_path / "pictures/train/grey").mkdir()
    Image.new("L", (5, 5), 128).save(tmp_path / "pictures/train/grey/0.jpg")
    assert "scores 2 classes, but the data has 3" in error(*finetune)
    (tmp_path / "pictures/test/dark/cut.jpg").write_bytes(b"\xff\xd8\xff")
    assert "cut.jpg" in error(*finetune)
