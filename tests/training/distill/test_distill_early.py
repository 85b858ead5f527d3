"""The early layers of a convolutional network train alone, and the late ones are then calibrated anew."""

import itertools
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint as recomputed

from qadmm import QadmmError
from qadmm.calibration.model import calibrate_targets
from qadmm.model import Inputs, named_tensors, select
from qadmm.training.distill import checkpoint, loop
from qadmm.training.distill.early import EarlyLayers
from qadmm.training.distill.stages import Distillation
from qadmm.training.distill.start import adopted
from qadmm.training.distill.student import Student
from qadmm.weights import ModelWeights
from qadmm.weights.quantized import check_on_grid
from tests.activated import hook_count
from tests.distillation import convolutional, distill, divergence, images, rounded, two_stages
from tests.networks import assert_same, snapshot

pytestmark = pytest.mark.filterwarnings("error")
NEW_IMAGES = torch.cat(images(16, seed=99))
OPTIONS = {"grid": "binary", "steps": 64, "calibration": images(2, seed=1), "learning_rate": 0.05}


def early_layers(model, grid="int2"):
    return EarlyLayers.of(Student(model.eval(), select(model, grid), None, True), Inputs(NEW_IMAGES))


def counting(model, stop_at=None):
    """It counts the backward passes through its first convolution in `model.steps`, and is interrupted in one."""

    def count(_):
        if next(model.steps) == stop_at:
            raise KeyboardInterrupt

    model.steps = itertools.count()
    model[0].weight.register_hook(count)
    return model


def test_they_end_before_the_lowest_resolution():
    early = early_layers(model := two_stages())
    assert early.tensors == {id(one) for one in (*model[:4].parameters(), *model[:4].buffers())}
    model[4].register_forward_pre_hook(lambda *_: pytest.fail("The late layers ran."))
    assert early.run(Inputs(NEW_IMAGES)).equal(model[:4](NEW_IMAGES)) and hook_count(model) == 1


def test_there_are_none_unless_both_parts_have_work():
    frozen = two_stages()
    frozen[:4].requires_grad_(False)
    assert early_layers(convolutional()) is None and early_layers(frozen) is None
    assert early_layers(two_stages(), {"0": "int2", "3": "int2"}) is None


def test_a_block_that_is_skipped_later_is_named():
    early = early_layers(model := two_stages())
    model[3] = nn.Identity()
    with pytest.raises(QadmmError, match=r"skips a block \(Block\)"):
        early.run(Inputs(NEW_IMAGES))


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_they_may_end_inside_an_activation_checkpoint(is_reentrant):
    """The reentrant kind gives the tensors inside no gradient, so the model then trains only as a whole."""
    model = counting(two_stages())
    body = lambda x: model[4](model[3](x))  # noqa: E731
    model.forward = lambda x: nn.Sequential(*list(model)[5:])(recomputed(body, stem(x), use_reentrant=is_reentrant))
    stem = nn.Sequential(*list(model)[:3])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "None of the inputs have requires_grad")
        weights = distill(model, images(), **OPTIONS)
    assert next(model.steps) == (64 if is_reentrant else 128) and weights.improved
    if not is_reentrant:
        distill(plain := two_stages(), images(), **OPTIONS)
        torch.testing.assert_close(model.state_dict(), plain.state_dict())


def test_calibration_keeps_what_is_fixed_and_makes_up_for_it():
    """The last early BatchNorm has a bias that is far off."""
    fixed = ModelWeights({name: one for name, one in rounded(two_stages(), "int8").items() if name < "4"})
    state = two_stages()[:4].state_dict()
    fixed.floats = {name: one for name, one in state.items() if name not in fixed and one.is_floating_point()}
    fixed.floats["3.second.bias"] += 0.5
    weights = calibrate_targets(model := two_stages(), images(), select(model, "int8"), refit_floats=True, fixed=fixed)
    assert all(weights[name] is one for name, one in fixed.items()) and weights.calibrated == tuple(weights)
    assert all(named_tensors(model)[name].equal(values) for name, values in fixed.floats.items())
    (spoilt := two_stages()).load_state_dict(fixed.floats, strict=False)
    assert divergence(model, two_stages(), NEW_IMAGES) < 0.1 * divergence(spoilt, two_stages(), NEW_IMAGES)


def test_their_gain_is_kept_if_the_whole_run_does_harm(monkeypatch):
    """The first start is only rounded, so that the second is surely better."""
    model, first, start = counting(two_stages()), two_stages(), rounded(two_stages(), "binary")
    first.load_state_dict({name: one.dequantize() for name, one in start.items()}, strict=False)
    monkeypatch.setattr(Distillation, "_start", lambda self, *_: adopted(self._student, start, ()))
    steps, usual = itertools.count(), loop.rate_factor
    monkeypatch.setattr(loop, "rate_factor", lambda *at: usual(*at) if next(steps) < 64 else 30.0)
    weights = distill(model, images(40), held_out=[NEW_IMAGES], **OPTIONS)
    assert next(model.steps) == 128 and weights.calibrated == ("4.1.depthwise.weight", "4.1.project.weight", "7.weight")
    assert weights.start_distance == pytest.approx(divergence(first, two_stages(), NEW_IMAGES), rel=1e-3)
    assert weights.end_distance == pytest.approx(divergence(model, two_stages(), NEW_IMAGES), rel=1e-3)
    assert weights.improved and hook_count(model) == 0
    check_on_grid(named_tensors(model), weights)


@pytest.mark.parametrize("stop_at", [20, 100])
def test_it_resumes_bit_for_bit_in_either_stage(stop_at, tmp_path, monkeypatch):
    expected = distill(unbroken := two_stages(), images(), **OPTIONS)
    monkeypatch.setattr(checkpoint, "INTERVAL", 1e9)
    with pytest.raises(KeyboardInterrupt):
        distill(stopped := counting(two_stages(), stop_at), images(), checkpoint=tmp_path / "run.pt", **OPTIONS)
    assert_same(stopped, snapshot(two_stages()))
    for steps_left in 128 - stop_at, 0:
        weights = distill(model := counting(two_stages()), images(), checkpoint=tmp_path / "run.pt", **OPTIONS)
        assert next(model.steps) == steps_left and vars(weights) == vars(expected)
        assert_same(model, snapshot(unbroken))
