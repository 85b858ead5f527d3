"""A distillation that was stopped goes on from its checkpoint, and ends as an unbroken one does."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from qadmm import QadmmError
from qadmm.training.distill import checkpoint
from tests.distillation import batches, convolutional, distill, failing_at, rounded, teacher
from tests.networks import assert_same, snapshot
from tests.ranks import assert_identical, codes_and_scales


@pytest.mark.parametrize(
    ("dtype", "error", "options"),
    [
        (torch.float32, KeyboardInterrupt, {}),
        (torch.float32, MemoryError, {"top_logits": 3, "grid": "int2-zp"}),
        (torch.bfloat16, MemoryError, {"grid": {"*": "int3", "4": "q4_1"}}),
    ],
)
def test_it_goes_on_bit_for_bit(dtype, error, options, tmp_path, monkeypatch):
    options |= {"data": [one.to(dtype) for one in batches(8)], "steps": 20}
    options["calibration"] = [options["data"][0][:4]]  # so few that training surely gains
    expected = distill(unbroken := teacher().to(dtype), **options)
    options["checkpoint"] = tmp_path / "run.pt"
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(checkpoint, "INTERVAL", 1e9 if error is KeyboardInterrupt else 0)
        distill(failing_at(teacher().to(dtype), 11, error), **options)
    for steps_left in 9, 0:
        model, steps = teacher().to(dtype), []
        model[7].bias.register_hook(steps.append)
        weights = distill(model, **options)
        assert len(steps) == steps_left and vars(weights) == vars(expected) and weights.improved
        assert_same(model, snapshot(unbroken))
        assert_identical([codes_and_scales(weights), codes_and_scales(expected)])


def test_a_released_checkpoint_goes_on(tmp_path):
    released, model, steps = Path(__file__).parents[2] / "released", teacher(), []
    saved = load_file(released / "distillation-v1-inputs.safetensors")
    data, losses = list(saved.pop("batches")), saved.pop("losses")
    model.load_state_dict(saved)
    model[7].bias.register_hook(steps.append)
    path = shutil.copy(released / "distillation-v1.pt", tmp_path)
    weights = distill(model, data=data, steps=20, calibration=[data[0][:4]], checkpoint=path)
    assert len(steps) == 9 and weights.improved
    torch.testing.assert_close(torch.tensor(weights.losses[:13]), losses[:13], rtol=0.01, atol=0)


def test_a_released_checkpoint_with_blocks_and_activations_goes_on(tmp_path):
    released, model = Path(__file__).parents[2] / "released", convolutional()
    saved = load_file(released / "distillation-v2-inputs.safetensors")
    data, losses = list(saved.pop("batches")), saved.pop("losses")
    model.load_state_dict(saved)
    path = shutil.copy(released / "distillation-v2.pt", tmp_path)
    weights = distill(model, data, start=rounded(model), activations="int8", steps=12, checkpoint=path)
    torch.testing.assert_close(torch.tensor(weights.losses[:9]), losses[:9], rtol=0.1, atol=0)
    assert weights.losses[:7] == tuple(losses[:7].tolist()) and weights.improved


def test_a_file_of_another_run_is_refused_and_kept(tmp_path):
    path, start = tmp_path / "run.pt", rounded(teacher())
    options = {"start": start, "steps": 12, "checkpoint": path}
    distill(teacher(), **options)
    good = path.read_bytes()
    others = {"steps": {"steps": 13}, "grid": {"start": rounded(teacher(), "int3")}, "model": {"model": teacher(1)}}
    for name, change in others.items():
        with pytest.raises(QadmmError, match=f"differs in its .*{name}"):
            distill(**{"model": teacher()} | options | change)
    assert path.read_bytes() == good
    flipped = bytearray(good)
    flipped[good.index(start["0.weight"].codes.numpy().tobytes())] ^= 1
    for damaged in b"", good[:-100], bytes(flipped):
        path.write_bytes(damaged)
        with pytest.raises(QadmmError, match="is damaged"):
            distill(teacher(), **options)
    torch.save({"format": "qadmm distillation", "version": 3}, path)
    with pytest.raises(QadmmError, match="Upgrade qadmm"):
        distill(teacher(), **options)
