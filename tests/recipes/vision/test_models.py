"""Models by name, with their checkpoints and their inputs."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision
import transformers
from PIL import Image
from torch.overrides import TorchFunctionMode

import qadmm
from qadmm.recipes import checkpoints
from qadmm.recipes.datasets import DataConfig, open_dataset
from qadmm.recipes.vision import hub_models, models, torchvision_models
from qadmm.recipes.vision.config import ModelConfig
from tests.commands import NO_TRAINING, error, report, run, write_images, write_splits

pytestmark = pytest.mark.usefixtures("no_plot")


class NoMemory(TorchFunctionMode):
    """Leaves weights on the meta device, without drawing their values. RegNets cannot be built on it outright."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "").endswith(("uniform_", "normal_")):
            return (*args, *(kwargs or {}).values())[0]
        return function(*args, **(kwargs or {}) | ({"device": "meta"} if function is torch.empty else {}))


def published_form(name, monkeypatch):
    """The model that torchvision makes for its default weights, with their names, and no values."""
    weights = torchvision.models.get_model_weights(name).DEFAULT
    with monkeypatch.context() as patch:
        patch.setattr(type(weights), "get_state_dict", lambda *_, **__: {})
        patch.setattr(torch.nn.Module, "load_state_dict", lambda *_, **__: None)
        model = torchvision.models.get_model(name, weights=weights)
    state = {}
    for key, value in model.state_dict().items():
        key = re.sub(r"(denselayer\d+\.[a-z]+)(\d)", r"\1.\2", key)
        key = key.replace("mlp.0", "mlp.linear_1").replace("mlp.3", "mlp.linear_2") if "vit_" in name[:4] else key
        state[key] = torch.zeros((), dtype=value.dtype).expand(value.shape)
    return model, {key: value for key, value in state.items() if "num_batches" not in key}, weights.transforms()


@pytest.mark.parametrize("name", torchvision_models.names())
def test_every_torchvision_classifier_fits_its_published_weights(name, monkeypatch):
    monkeypatch.setattr(checkpoints._Fit, "load", lambda *_: None)
    with NoMemory():
        theirs, state, preset = published_form(name, monkeypatch)
        config = ModelConfig(name=name, **torchvision_models.read_form(ModelConfig(name=name), state))
        inputs = models.usual_inputs(config, state, None)
        ours = models.build_model(config, 1000, (3, inputs["image_size"], inputs["image_size"]))
    assert checkpoints.fill(ours, state, Path(name)) == []
    assert (inputs["image_size"], inputs["mean"]) == (preset.crop_size[0], list(preset.mean))
    assert getattr(ours, "transform_input", None) == getattr(theirs, "transform_input", None)


def test_a_published_file_gets_the_inputs_of_its_own_weights():
    for weights in torchvision.models.RegNet_Y_16GF_Weights:
        inputs = models.usual_inputs(ModelConfig(name="regnet_y_16gf", checkpoint=Path(weights.url).name), {}, None)
        preset = weights.transforms()
        assert [inputs["image_size"], inputs["resize"]] == preset.crop_size + preset.resize_size


@pytest.mark.filterwarnings("ignore:A new version of MNASNet")
@pytest.mark.parametrize("version", [1, 2])
def test_mnasnet_which_asks_for_its_version(version):
    source = torchvision.models.mnasnet0_5(num_classes=3)
    source._load_from_state_dict({}, "", {"version": version}, False, [], [], [])
    state = dict(source.state_dict())
    model = models.build_model(models.settled(ModelConfig(name="mnasnet0_5"), state), 3, (3, 32, 32))
    checkpoints.fill(model, state, Path("c"))
    torch.testing.assert_close(dict(model.state_dict()), state)


def test_a_timm_model_from_its_hub_folder_with_a_new_head():
    write_splits("d", count=6)
    source = timm.create_model("test_resnet", num_classes=7)
    timm.models._hub.save_for_hf(source, "hub", safe_serialization=True)
    command = ["finetune", "--data", "d", "--grid", "int8", "--set", "data.image_size=32", *NO_TRAINING]
    Path("test_resnet").mkdir()  # it holds no model, and so does not hide the name
    assert "--new-head" in error(*command, "--model", "test_resnet", "--checkpoint", "hub/model.safetensors")
    assert "timm:test_resnet" in run(*command, "--checkpoint", "hub", "--new-head", "--out", "o")
    assert report("o")["float_accuracy"] == 100 and report("o")["inputs"]["mean"] == list(source.pretrained_cfg["mean"])
    result = qadmm.load(timm.create_model("test_resnet", num_classes=3), "o/model.safetensors")
    torch.testing.assert_close(result.conv1[0].weight, source.conv1[0].weight, atol=0.01, rtol=0)
    assert "Unknown timm model" in error(*command, "--model", "timm:hf-hub:timm/resnet18", "--checkpoint", "hub")


def test_a_name_that_both_libraries_have_goes_by_the_checkpoint():
    with torch.device("meta"):
        states = [timm.create_model("efficientnet_b0").state_dict(), torchvision.models.efficientnet_b0().state_dict()]
    names = [models.settled(ModelConfig(name="efficientnet_b0"), state).name for state in states]
    assert names == ["timm:efficientnet_b0", "efficientnet_b0"]


@pytest.fixture
def vit():
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    config = transformers.ViTConfig(**sizes, image_size=8, patch_size=4, id2label=dict(enumerate("cxab")))
    model = transformers.ViTForImageClassification(config).eval()
    model.save_pretrained("vit", max_shard_size="6kB")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained("vit")
    return model


def test_a_hugging_face_folder_keeps_its_weights_and_its_class_numbers(vit):
    write_splits("d", "ab")
    write_images("d", "train/c", "test/c", count=4)
    with torch.no_grad():
        vit.classifier.bias[0] = 100  # it always answers "c"
    vit.save_pretrained("vit", max_shard_size="6kB")
    Path("net.py").write_text(
        "import transformers\nbuild = lambda: transformers.AutoModelForImageClassification.from_pretrained('vit')"
    )
    for number, route in enumerate([["--model", "vit"], ["--model", "net.py:build", "--checkpoint", "vit"]]):
        run("finetune", *route, "--data", "d", "--out", number, "--grid", "int8", *NO_TRAINING)
        assert (report(str(number))["float_accuracy"], report(str(number))["class_names"]) == (40, list("cxab"))
        result = qadmm.load(type(vit)(vit.config), f"{number}/model.safetensors")
        torch.testing.assert_close(result.state_dict(), vit.state_dict(), atol=1e-3, rtol=0)
    run("finetune", "--model", "net.py:build", "--data", "d", "--set", "model.classes=4", *NO_TRAINING)
    assert "--model vit/" in error("export", "0/model.safetensors")
    assert "is an input" in error("finetune", "--model", "vit", "--data", "d", "--out", "vit")


def test_a_hugging_face_folder_that_does_not_fit(vit):
    write_splits("d", "pq")
    command = ["finetune", "--model", "vit", "--data", "d", *NO_TRAINING]
    assert "trained for 4 classes, and the model has 2" in error(*command)
    assert "New head: classifier.weight, classifier.bias" in run(*command, "--new-head")
    torch.save({f"module.{key}": value for key, value in vit.state_dict().items()}, "wrapped")
    run(*command, "--new-head", "--checkpoint", "wrapped")
    vit.save_pretrained("whole")
    state = safetensors.torch.load_file("whole/model.safetensors")
    safetensors.torch.save_file({key: value for key, value in state.items() if "query" not in key}, "cut")
    assert "missing keys" in error(*command, "--new-head", "--checkpoint", "cut")
    Path("vit/config.json").write_text(json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}))
    Path("vit/own.py").write_text("raise SystemExit('ran')")
    assert "no image classifier" in error(*command)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ViT", {"size": {"height": 24, "width": 16}}),
        ("ConvNext", {"size": {"shortest_edge": 28}}),
        ("DeiT", {"size": {"height": 32, "width": 32}, "crop_size": {"height": 28, "width": 28}}),
        ("MobileViT", {"size": {"shortest_edge": 32}, "crop_size": {"height": 28, "width": 28}}),
        ("EfficientNet", {"size": {"height": 24, "width": 24}, "rescale_offset": True, "rescale_factor": 1 / 127.5}),
    ],
)
def test_inputs_are_those_of_the_image_processor(kind, options):
    write_splits("d", "ab")
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (4, 4, 3), np.uint8)).resize((96, 64))
    image.save("d/test/a/0.png")
    processor = getattr(transformers, f"{kind}ImageProcessor")(**options)
    processor.save_pretrained("hub")
    data = open_dataset(DataConfig(path="d", **hub_models.usual_inputs(Path("hub"))))
    ours = data.batch(data.test, torch.tensor([0]), torch.device("cpu"))[0]
    theirs = processor(image, return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0.02 * float(theirs.max() - theirs.min()))


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("{'logits': y, 'aux': x}", None),
        ("[y, x]", None),
        ("{'a': y, 'b': y}", "keys a, b"),
        ("y[:, 0]", "returns [2]"),
    ],
)
def test_a_models_output(output, message):
    write_splits("d")
    Path("net.py").write_text(
        "from torch import nn\nclass Net(nn.Linear):\n def __init__(self): super().__init__(192, 3)\n"
        f" def forward(self, x):\n  y = super().forward(x.flatten(1))\n  return {output}"
    )
    command = ["finetune", "--model", "net.py:Net", "--data", "d", "--epochs", 1]
    if message:
        assert message in error(*command, "--pretrain-epochs", 1)
    else:
        assert "gives random weights" in error(*command)
        run(*command, "--pretrain-epochs", 1)
