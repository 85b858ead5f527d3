"""What distill does for a convolutional network: blocks, centring, varied images and quantized activations."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import qadmm
from qadmm import activations
from qadmm.model import Inputs, select
from qadmm.training.distill import trials
from qadmm.training.distill.augmentation import varied
from qadmm.training.distill.blocks import Blocks
from qadmm.training.distill.centring import Centring
from qadmm.training.distill.student import Student
from tests.activated import hook_count, layer_inputs, ranges
from tests.distillation import convolutional, distill, divergence, failing_at, images, rounded
from tests.networks import assert_same, snapshot
from tests.pretrained import language_model

pytestmark = pytest.mark.filterwarnings("error")
NEW_IMAGES = torch.cat(images(16, seed=99))


def test_blocks_teach_what_the_output_cannot(monkeypatch):
    """No gradient passes the classifier, so only the blocks' loss reaches the convolutions."""

    def error(share):
        monkeypatch.setattr(trials, "BLOCK_SHARE", share)
        model, floats = convolutional(), convolutional().eval()
        model[7].register_forward_pre_hook(lambda _, args: args[0].detach())
        distill(model, images(20), start=rounded(model, "int2"), steps=20)
        assert hook_count(model) == 1
        with torch.no_grad():
            return F.mse_loss(model.eval()[:5](NEW_IMAGES), floats[:5](NEW_IMAGES))

    assert error(trials.BLOCK_SHARE) < 0.8 * error(0)


def test_which_modules_are_blocks():
    def found(model):
        return list(Blocks.of(model, select(model, "int4")).modules)

    def pair():
        return nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4))

    assert found(convolutional()) == ["2", "3", "4"]
    assert found(language_model()) == ["model.layers.0"]
    assert found(nn.Sequential(nn.Sequential(pair(), pair()), nn.GELU())) == ["0.0", "0.1", "1"]
    assert found(nn.Sequential(nn.ModuleDict({"experts": nn.ModuleList([pair(), pair()])}))) == []


@torch.no_grad()
def test_centring_keeps_the_means_and_ends_without_hooks():
    model = convolutional().eval()
    student = Student(model, select(model, "int4"), None, in_place=True)
    centring, block = Centring(student), model[3]
    with centring.measuring():
        model(NEW_IMAGES)
    centring.start()

    def means():
        return model[:4](NEW_IMAGES).mean((0, 2, 3))

    before = means()
    block.project.weight += 0.1
    drift = (means() - before).norm()
    with centring.applied():
        assert (means() - before).norm() < 1e-4 * drift
        for layer in model[0], block.depthwise, model[7]:
            layer.weight += 0.1
        expected = model(NEW_IMAGES)
    centring.finish()
    torch.testing.assert_close(model(NEW_IMAGES), expected, rtol=1e-4, atol=1e-4)


def test_recomputed_blocks_train_alike():
    plain, recomputed = convolutional(), convolutional()
    block = recomputed[3]
    block.forward = lambda x, forward=block.forward: checkpoint(forward, x, use_reentrant=False)
    for model in plain, recomputed:
        distill(model, images(), start=rounded(model), steps=10)
    assert_same(recomputed, snapshot(plain))


def test_whole_pixels_are_shifted_mirrored_in_colour_and_mixed_between_images():
    ramp = (torch.arange(32.0) + 100 * torch.arange(64.0).view(-1, 1, 1, 1)).expand(64, 3, 24, 32)
    for channels, mirrored in (3, range(16, 48)), (1, [0]):
        (mixed,) = varied(Inputs(ramp[:, :channels]), 5).args
        assert mixed.equal(mixed.round()) and mixed.eq(mixed[:, :1]).all()
        is_own, columns = mixed[:, 0] // 100 == torch.arange(64).view(-1, 1, 1), mixed[:, 0] % 100
        patches = 1 - is_own.float().mean((1, 2))
        assert 16 < (patches > 0).sum() < 48 and patches[patches > 0].min() > 0.08 and patches.max() < 0.75
        middles = columns[patches == 0, 0, 15:17]
        assert (middles.mean(1) - 15.5).abs().max() <= 4 and len(middles.unique(dim=0)) > 4
        own_rows = columns[torch.arange(64), is_own.all(2).float().argmax(1)]
        assert (own_rows[:, 16] < own_rows[:, 15]).sum() in mirrored
    assert varied(Inputs(ramp), 5).args[0].equal(varied(Inputs(ramp), 5).args[0])
    for other in Inputs(ramp, mask=ramp), Inputs(ramp.long()), Inputs(ramp[:, :2]), Inputs(ramp[0]):
        assert varied(other, 5) is other


@pytest.mark.parametrize("augment", [True, False])
def test_images_are_varied_only_when_they_repeat(augment):
    model, seen, data = convolutional(), [], list(torch.randn(3, 2, 3, 24, 24))
    model.register_forward_pre_hook(lambda _, args: seen.append(args[0]) if torch.is_grad_enabled() else None)
    distill(model, data, start=rounded(model), held_out=images(1), steps=6, augment=augment)
    assert [one.equal(data[step % 3]) for step, one in enumerate(seen)] == [True] * 3 + [not augment] * 3


def test_activations_are_rounded_learned_and_saved(tmp_path):
    model, calibrated, first = convolutional(), convolutional(), images(1, size=2, seed=2)
    start = qadmm.calibrate(calibrated, first, "int3", activations="int3", progress=False)
    weights = distill(model, images(30), "int3", activations="int3", calibration=first, held_out=[NEW_IMAGES])
    assert weights.start_distance == pytest.approx(divergence(calibrated, convolutional(), NEW_IMAGES), rel=1e-3)
    assert weights.end_distance == pytest.approx(divergence(model, convolutional(), NEW_IMAGES), rel=1e-3)
    assert weights.end_distance < 0.8 * weights.start_distance
    assert ranges(weights).keys() == ranges(start).keys() and not ranges(weights).items() & ranges(start).items()
    assert all(len(x.unique()) <= 8 for x in layer_inputs(model, NEW_IMAGES).values())
    qadmm.save(model, weights, tmp_path / "model.safetensors")
    assert qadmm.load(convolutional(1), tmp_path / "model.safetensors").eval()(NEW_IMAGES).equal(model(NEW_IMAGES))


def test_a_start_that_is_kept_keeps_its_ranges():
    start = qadmm.calibrate(convolutional(), images(1), "int8", activations="int8", progress=False)
    with pytest.warns(UserWarning, match="keeps the weights"):
        weights = distill(model := convolutional(), images(), start=start, learning_rate=300, steps=4)
    assert weights.activations == activations.installed(model) and ranges(weights).keys() == ranges(start).keys()
    assert all(limits == start.activations[name] for name, limits in weights.activations.items() if ":" not in name)


def test_a_rounded_start_gets_ranges_junctions_and_weights_that_cannot_saturate():
    model = convolutional()
    with warnings.catch_warnings(action="ignore"):  # there is next to nothing to gain
        weights = distill(model, images(), start=rounded(model, "int8"), activations="int8", steps=4)
    assert {"0", "3.project", "7"} < ranges(weights).keys() and any(":" in name for name in weights.activations)
    assert weights["0.weight"].grid.name == "int8" and weights["0.weight"].codes.abs().max() <= 64
    assert divergence(model, convolutional(), NEW_IMAGES) < 0.01


def test_a_failure_takes_the_rounding_off_and_the_run_goes_on_bit_for_bit(tmp_path):
    options = {"data": list(torch.randn(4, 2, 3, 24, 24)), "steps": 12, "activations": "int4"}
    options |= {"start": rounded(convolutional()), "held_out": options["data"][:1]}
    expected = distill(unbroken := convolutional(), **options)
    options["checkpoint"] = tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        distill(model := failing_at(convolutional(), 7, KeyboardInterrupt), **options)
    assert hook_count(model) == 0
    assert_same(model, snapshot(convolutional()))
    resumed = copy.deepcopy(model)
    assert vars(distill(resumed, **options)) == vars(expected) and expected.improved
    assert_same(resumed, snapshot(unbroken))
    with pytest.raises(qadmm.QadmmError, match="differs in its activations"):
        distill(model, **options | {"activations": "int5"})
