"""`--activations` of the vision commands."""

import pytest

from qadmm.formats import packed_file
from tests.commands import error, report, run, write_splits

NETWORK = """
from torch import nn
class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.stem = nn.Linear(8, 3), nn.Conv2d(3, 8, 3)
    def forward(self, x):
        return self.head(self.stem(x).relu().mean((2, 3)))
"""


def grids(folder):
    return {name: one.grid.name for name, one in packed_file.read(f"{folder}/model.safetensors").activations.items()}


@pytest.fixture
def command(tmp_path):
    write_splits(tmp_path / "images", count=8)
    (tmp_path / "network.py").write_text(NETWORK)
    data = ["--data", "images", "--set", "data.image_size=8", "--set", "precision=float32"]
    return ["finetune", "--model", "network.py:Network", *data, "--pretrain-epochs", 3, "--grid", "int4"]


def test_the_image_keeps_8_bits_and_a_run_resumes_exactly(command, interrupt, tmp_path):
    command += ["--activations", "int3", "--epochs", 3]
    assert "Layers with quantized inputs: 1 int3, 1 int8" in run(*command, "--out", "whole")
    assert grids("whole") == {
        "stem": "int8",
        "stem:output:relu": "int8",
        "stem:output:relu:mean": "int8",
        "head": "int3",
    }
    assert "1 int3, 1 int8" in run("inspect", "whole/model.safetensors")
    interrupt(*command)
    run("finetune", "--resume", "--out", "o")
    assert (tmp_path / "o/model.safetensors").read_bytes() == (tmp_path / "whole/model.safetensors").read_bytes()


@pytest.mark.parametrize("start", [[], ["--set", "quantize.calibration_images=0"]])
@pytest.mark.parametrize("way", [["--epochs", 0], ["--distill", "--steps", 3]])
def test_every_way_to_quantize_gives_the_ranges_for_an_integer_engine(command, way, start):
    run(*command, "--activations", "int8", *way, *start, "--out", "run")
    assert grids("run") == dict.fromkeys(["stem", "stem:output:relu", "head"], "int8")


def test_binary_mnist_with_a_table_of_patterns():
    quick = ["--epochs", 2, "--pretrain-epochs", 1, "--set", "model.widths=[64]", "--set", "precision=float32"]
    run("mnist", *quick, "--set", 'quantize.activations={"*" = "binary", "2" = "float"}', "--out", "run")
    assert grids("run") == {"6": "binary"} and report("run")["accuracy"] > 70


def test_an_unknown_grid_is_refused_at_once():
    assert "Unknown grid for activations 'q4_0'" in error("mnist", "--activations", "q4_0")
