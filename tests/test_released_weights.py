"""Pickles that release a9df58f made of `weights` and of a model. They name classes, whose paths must keep working."""

from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import qadmm
from tests.activated import Residual
from tests.networks import assert_same, small_mlp

RELEASED = Path(__file__).parent / "released"
GRIDS = [
    "sign",
    "binary",
    "ternary",
    "int3",
    "int4-zp",
    "lattice",
    "codebook",
    "q1_0",
    "tq1_0",
    "tq2_0",
    "q2_0",
    "q2_k",
    "q3_k",
    "mxfp4",
    "q4_0",
    "iq4_nl",
    "q4_k",
    "q4_1",
    "q5_0",
    "q5_k",
    "q5_1",
    "q6_k",
    "q8_0",
]


def one_row_for_each_grid():
    return nn.ModuleList(nn.Linear(256, 1) for _ in GRIDS)


def unpickled(name):
    return torch.load(RELEASED / name, weights_only=False)


def expected(run):
    tensors = safetensors.torch.load_file(RELEASED / "pickles-v2-expected.safetensors")
    return {name.removeprefix(f"{run}/"): value for name, value in tensors.items() if name.startswith(run)}


@pytest.mark.parametrize(
    ("run", "build", "activations"),
    [
        ("calibrated", one_row_for_each_grid, []),
        ("distilled", small_mlp, ["int4"] * 2),
        ("finalized", small_mlp, ["int8-dynamic"] * 2),
    ],
)
def test_pickled_weights_still_save_their_model(tmp_path, run, build, activations):
    weights, model = unpickled(f"weights-v2-{run}.pt"), build()
    assert isinstance(weights, type(unpickled("weights-v1-finalized.pt")))
    assert tuple(weights) == (weights.calibrated if run == "calibrated" else weights.trained)
    assert [limits.grid.name for limits in weights.activations.values()] == activations
    assert f"{len(weights)} quantized tensors" in repr(weights)
    model.load_state_dict(expected(run))
    qadmm.save(model, weights, tmp_path / "m")
    assert_same(qadmm.load(build(), tmp_path / "m"), expected(run))


def test_every_grid_is_still_itself():
    names = [weight.grid.name for weight in unpickled("weights-v2-calibrated.pt").values()]
    assert all(name.startswith(grid) for name, grid in zip(names, GRIDS, strict=True))


def test_distilled_weights_keep_their_figures():
    weights = unpickled("weights-v2-distilled.pt")
    assert weights.improved and len(weights.losses) == 60
    assert "Held-out KL: 0.0007514 at the start, 0.0007317 after 60 steps" in repr(weights.copy())


@torch.no_grad()
def test_a_pickled_model_still_rounds_its_activations(tmp_path):
    (model, weights), saved = unpickled("activated-model-v1.pt"), expected("activated")
    unrounded = Residual().eval()
    unrounded.load_state_dict(model.state_dict())
    effect = (unrounded(saved["input"]) - saved["output"]).abs().mean()
    assert (model(saved["input"]) - saved["output"]).abs().mean() < 0.2 * effect  # a near tie may round the other way
    assert len(weights.activations) == 9
    qadmm.save(model, weights, tmp_path / "m")
    assert torch.equal(qadmm.load(Residual().eval(), tmp_path / "m")(saved["input"]), model(saved["input"]))
