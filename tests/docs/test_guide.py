"""Runs the code and the commands in the README and the guide, taken from the Markdown, on tiny models."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from torch import nn

import qadmm
from tests.commands import report, run, write_splits
from tests.docs.pages import blocks
from tests.pretrained import language_model, model_folder, sentences
from tests.ranks import ROOT

SMALLER = {
    "mnist": "--epochs 1 --pretrain-epochs 0 --set model.widths=[32]",
    "finetune": "--epochs 1 --set data.image_size=8 --set data.resize=8",
    "quantize": "--tokens 512 --quick --set data.context=64 --set data.held_out_tokens=128 --set data.batch_size=4",
}


def follow(page, **names):
    """Do what a page says, from top to bottom. Returns the variables after each block of Python."""
    stages = []
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(ROOT / page), "exec"), names)
            stages.append(dict(names))
        for line in re.findall(r"(?m)^qadmm (.*)", code) if language == "sh" else []:
            words = shlex.split(line, comments=True)
            run(*words, *SMALLER.get(words[0], "").split())
    return stages


def grids(stage):
    return {name: weight.grid.name for name, weight in stage["weights"].items()}


class TinyResNet(nn.Module):
    """It stands for resnet18, with the names that the guide uses."""

    def __init__(self, num_classes, weights=None):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8)
        self.layer1, self.fc = nn.Conv2d(8, 8, 1), nn.Linear(8, num_classes)

    def forward(self, x):
        x = self.bn1(self.conv1(x)).relu()
        return self.fc((x + self.layer1(x)).mean((2, 3)))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # the commands' plots take longer than their work
    monkeypatch.setattr(torchvision.models, "resnet18", TinyResNet)
    monkeypatch.setitem(torchvision.models._api.BUILTIN_MODELS, "resnet18", TinyResNet)
    monkeypatch.setattr(torchvision.models, "list_models", lambda _: ["resnet18"])
    monkeypatch.setattr(torchvision.models, "get_model_weights", lambda _: torchvision.models.ResNet18_Weights)
    torch.save(TinyResNet(3).state_dict(), "resnet18.pth")
    write_splits("pictures", count=24)
    Path("text.txt").write_text("\n".join(sentences(24)))
    model_folder("my-model", intermediate_size=64)


def test_the_readme():
    model, batches = nn.Linear(8, 2), torch.randn(6, 16, 8).unbind()
    loader = [(x, (x[:, 0] > 0).long()) for x in batches]
    given = {"loader": loader, "loss_fn": nn.functional.cross_entropy, "batches": batches}
    *_, last = follow(
        "README.md", model=model, optimizer=torch.optim.Adam(model.parameters()), pretrained=nn.Linear(8, 2), **given
    )
    assert len(qadmm.load(nn.Linear(8, 2), "model.safetensors").weight[0].unique()) == 2
    assert report("runs/mnist")["accuracy"] > 50 and report("runs/finetune")["bits"] < 8
    assert report("q4")["own_tokens"] == 512 and Path("q4/model.gguf").is_file()
    assert grids(last) == {"weight": "ternary"}


def test_a_training_loop():
    *_, end = follow("docs/guide/training-loop.md")
    assert end["accuracy"](end["deployed"]) > 0.85
    assert [layer.grid for layer in qadmm.packed_layers(end["deployed"]).values()] == ["ternary"] * 2
    assert end["optimizer"].diagnostics().flip_rate < 0.002


def test_an_image_model():
    _, calibrated, distilled, *_, end = follow("docs/guide/image-model.md")
    assert Path("ternary/model.onnx").is_file()
    assert set(grids(calibrated).values()) == {"int4"}
    assert {"conv1", "layer1", "fc"} <= calibrated["weights"].activations.keys() & end["weights"].activations.keys()
    assert grids(distilled) == {"conv1.weight": "int8", "layer1.weight": "ternary", "fc.weight": "int8"}
    np.testing.assert_allclose(end["logits"], end["model"](end["images"]).detach(), atol=0.05)


def test_a_language_model():
    language_model("mixtral", intermediate_size=64).save_pretrained("my-mixture")
    gguf, packed, mixture = follow("docs/guide/language-model.md")
    assert all(Path(name).is_file() for name in ("q4/model.gguf", "w4/model/config.json", "model.gguf"))
    assert set(grids(gguf).values()) == {"q4_0", "q8_0"}
    assert {layer.grid for layer in qadmm.packed_layers(packed["model"]).values()} == {"int2", "int8"}

    experts = [name for name in mixture["weights"].calibrated if ".experts." in name]
    assert experts and {grids(mixture)[name] for name in experts} == {"int4"}
    assert "model.layers.0.mlp.gate.weight" in mixture["weights"].left_float
