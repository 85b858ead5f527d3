"""A distillation that was stopped goes on from its checkpoint, and ends as an unbroken one does."""

import itertools
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import DataLoader

from qadmm import QadmmError
from qadmm.training.distill import checkpoint
from tests.distillation import batches, convolutional, distill, rounded, teacher
from tests.networks import assert_same, snapshot
from tests.ranks import assert_identical, codes_and_scales


def stopping(model, step, error):
    """It counts the backward passes that train its last bias in `model.steps`, and fails in one of them."""

    def count(_):
        if next(model.steps) == step:
            raise error

    def watch(layer, args, output):
        if output.requires_grad and layer.bias.requires_grad:
            output.register_hook(count)

    model.steps = itertools.count()
    model[7].register_forward_hook(watch)
    return model


@pytest.mark.parametrize(
    ("dtype", "error", "options"),
    [
        (torch.float32, KeyboardInterrupt, {}),
        (torch.float32, MemoryError, {"top_logits": 3, "grid": "int2-zp"}),
        (torch.bfloat16, MemoryError, {"grid": {"*": "int3", "4": "q4_1"}}),
        (torch.bfloat16, KeyboardInterrupt, {"grid": {"*": "int3", "4": "q4_1"}, "train": "scales"}),
    ],
)
def test_it_goes_on_bit_for_bit(dtype, error, options, tmp_path, monkeypatch):
    options |= {"data": [one.to(dtype) for one in batches(8)], "steps": 20}
    options["calibration"] = [options["data"][0][:4]]  # so few that training surely gains
    expected = distill(unbroken := teacher().to(dtype), **options)
    options["checkpoint"] = tmp_path / "run.pt"
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(checkpoint, "INTERVAL", 1e9 if error is KeyboardInterrupt else 0)
        distill(stopping(teacher().to(dtype), 11, error), **options)
    for steps_left in 9, 0:
        weights = distill(model := stopping(teacher().to(dtype), None, error), **options)
        assert next(model.steps) == steps_left and vars(weights) == vars(expected) and weights.improved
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
    torch.testing.assert_close(torch.tensor(weights.losses[:8]), losses[:8], rtol=0.1, atol=0)  # then today's method
    assert weights.losses[:7] == tuple(losses[:7].tolist()) and weights.improved


@pytest.mark.parametrize("train", ["all", "scales"])
def test_a_checkpoint_of_version_3_goes_on(train, tmp_path):
    released, model = Path(__file__).parents[2] / "released", teacher()
    saved = load_file(released / "distillation-v3-inputs.safetensors")
    data, losses = list(saved.pop("batches")), {name: saved.pop(name) for name in ("all", "scales")}
    model.load_state_dict(saved)
    path = shutil.copy(released / f"distillation-v3-{train}.pt", tmp_path)
    weights = distill(stopping(model, None, None), data, start=rounded(model), steps=12, train=train, checkpoint=path)
    assert next(model.steps) == 5
    torch.testing.assert_close(torch.tensor(weights.losses), losses[train], rtol=0.01, atol=0)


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
    torch.save({"format": "qadmm distillation", "version": 4}, path)
    with pytest.raises(QadmmError, match="Upgrade qadmm"):
        distill(teacher(), **options)


def test_other_batches_never_get_a_finished_run_in_silence(tmp_path):
    options = {"start": rounded(teacher()), "steps": 6, "checkpoint": tmp_path / "run.pt", "held_out": batches(1)}
    with pytest.raises(KeyboardInterrupt):
        distill(stopping(teacher(), 3, KeyboardInterrupt), **options)
    with pytest.warns(UserWarning, match=r"run\.pt began with other batches.*step 3 of 6"):
        distill(teacher(), batches(seed=1), **options)
    with pytest.raises(QadmmError, match="finished run on other batches"):
        distill(teacher(), batches(seed=2), **options)
    with pytest.warns(UserWarning, match="other batches"):
        distill(teacher(), iter(batches(seed=2)), **options)


@pytest.mark.filterwarnings("error")
def test_a_loader_that_shuffles_is_known_again(tmp_path):
    options = {"start": rounded(teacher()), "steps": 6, "checkpoint": tmp_path / "run.pt"}
    for seed in range(2):
        model = teacher()
        torch.manual_seed(seed)
        distill(model, DataLoader(torch.cat(batches()), 64, shuffle=True), **options)
    with pytest.warns(UserWarning, match="other batches"):
        distill(teacher(), DataLoader(torch.cat(batches(seed=1)), 64, shuffle=True), **options)


def test_the_trials_are_not_repeated(tmp_path):
    options = {"start": rounded(teacher()), "steps": 64, "train": "scales", "checkpoint": tmp_path / "run.pt"}
    first = distill(tried := stopping(teacher(), None, None), **options)
    again = distill(model := stopping(teacher(), None, None), **options)
    assert next(tried.steps) >= 64 + 2 * 16 and next(model.steps) == 0 and vars(again) == vars(first)
