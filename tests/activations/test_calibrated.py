"""`calibrate` with `activations`, and what becomes of the model afterwards."""

import copy
import io
from pathlib import Path

import pytest
import safetensors
import torch
import torchvision
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional as F

import qadmm
from qadmm import activations
from tests.activated import Residual, hook_count, images, layer_inputs, plain_rounding
from tests.networks import Zoo, assert_same, batch, small_mlp, snapshot

RELEASED = Path(__file__).parent.parent / "released"


def calibrated(model=None, batches=None, grid="int8", activations="int8", **options):
    model = (model or Residual()).eval()
    return model, qadmm.calibrate(model, batches or images(), grid, activations=activations, progress=False, **options)


@pytest.fixture(scope="module")
def integer():
    torch.manual_seed(0)
    return calibrated()


@pytest.mark.parametrize(("name", "levels"), [("binary", 2), ("ternary", 3), ("int4", 16)])
def test_each_layer_gets_so_many_levels_and_nothing_else_changes(name, levels):
    model = Residual()
    keys, classes = list(model.state_dict()), list(map(type, model.modules()))
    _, weights = calibrated(model, activations=name)
    seen = layer_inputs(model, images(seed=1)[0])
    assert weights.activations.keys() == seen.keys()
    assert max(len(x.unique()) for x in seen.values()) == levels
    assert seen["stem"].min() < 0 == weights.activations["depthwise"].zero_point
    assert (keys, classes) == (list(model.state_dict()), list(map(type, model.modules())))
    assert f"5 {name}" in repr(weights)


def test_patterns_choose_the_layers():
    spec = {"*": "int3", "stem": "int6", "down": None}
    _, weights = calibrated(grid={"*": "int4", "head": None}, activations=spec)
    found = {name: limits.grid.name for name, limits in weights.activations.items()}
    assert found == {"stem": "int6", "depthwise": "int3", "project": "int3"}


def test_the_weights_make_up_for_the_rounded_inputs():
    """The inputs are correlated, so least squares recovers much of what rounding each one loses."""
    mixing, layer = torch.randn(4, 32), nn.Linear(32, 8)
    train, test = (torch.randn(1000, 4) @ mixing for _ in range(2))
    exact = layer(test)
    model, weights = calibrated(copy.deepcopy(layer), [train], activations="int2")
    activations.install(layer, weights.activations)
    ones = F.pad(layer_inputs(layer, test)[""], (0, 1), value=1).double()
    best = ones @ torch.linalg.lstsq(ones, exact.double()).solution
    assert F.mse_loss(model(test), exact) < min(0.5 * F.mse_loss(layer(test), exact), 1.3 * F.mse_loss(best, exact))


def test_int8_is_simulated_as_an_integer_engine_computes(integer):
    model, weights = integer
    plain, (x,) = Residual().eval(), images(1, seed=5)
    plain.load_state_dict(model.state_dict())
    used = set()

    def q(name, tensor):
        used.add(name)
        return plain_rounding(tensor, weights.activations[name])

    a = q("depthwise", plain.stem_norm(plain.stem(q("stem", x))).relu())
    b = plain.norm(plain.project(q("project", F.relu6(plain.depthwise(a)))))
    b = q("down", q("project:output:batch_norm", b) + a)
    c = q("down:output", plain.down(b)) + F.pad(b[:, :, ::2, ::2], (0, 0, 0, 0, 2, 2))
    c = q("down:output:add:relu", c.relu())
    expected = plain.head(q("head", c.mean((2, 3))))
    assert used == weights.activations.keys()
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():  # torch multiplies by the reciprocal of the scale, which flips a rare value
            assert (model(x) - expected).abs().median() < 1e-6 < (plain(x) - expected).abs().median() / 20


def test_hooks_that_look_at_tensors_change_nothing(integer):
    model, (x,) = copy.deepcopy(integer[0]), images(1)

    def look(module, inputs, output):
        for tensor in (*inputs, output):
            float(tensor.mean()), (tensor + tensor).relu().abs().max().item(), tensor.to(torch.long).flatten()

    for module in model.modules():
        module.register_forward_hook(look)
    with torch.no_grad():
        assert torch.equal(model(x), integer[0](x))


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(3, 5, 1)

    def forward(self, x):
        found = self.conv(x).sigmoid()
        return torch.cat([found[:, :4] * 640, found[:, 4:]], 1).flatten(2)


def test_what_follows_the_last_layer_stays_float():
    """One 8-bit range for boxes in pixels and for scores would wipe out the scores."""
    plain, (x,) = Detector(), images(1)
    model, weights = calibrated(copy.deepcopy(plain))
    assert weights.activations.keys() == {"conv", "conv:output"}
    assert (model(x) - plain(x))[:, 4].abs().max() < 0.05


def test_junctions_that_do_harm_are_reported():
    """One channel is a thousand times larger than the others until the second BatchNorm."""
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.BatchNorm2d(8), nn.LeakyReLU(), nn.BatchNorm2d(8, momentum=1))
    model[1].weight.data[0] = 1000
    model(images()[0])
    with pytest.warns(UserWarning, match="between the convolutions to int8 moves the output"):
        calibrated(model)


def test_int8_convolutions_cannot_saturate(integer):
    largest = {name: int(weight.codes.int().abs().max()) for name, weight in integer[1].items()}
    assert {weight.grid.name for weight in integer[1].values()} == {"int8"}
    assert max(largest["stem.weight"], largest["project.weight"], largest["down.weight"]) <= 64
    assert largest["depthwise.weight"] > 100


class Stateful(nn.Module):
    """Branches on its data, writes in place, and keeps tensors between calls."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.unused = (nn.Conv2d(3, 3, 1) for _ in range(3))

    def forward(self, x):
        self.kept = self.first(x)
        self.kept.add_(x)
        self.kept[:, 0] *= 2
        y = self.second(input=self.kept) if self.kept.abs().sum().item() >= 0 else self.unused(x)
        x.mul_(0)
        return {"features": y + x}


def test_a_model_that_cannot_be_traced_keeps_its_meaning():
    model = Stateful()
    plain, (x,) = copy.deepcopy(model), images(1)
    with pytest.warns(UserWarning, match="inputs of unused stay float"):
        _, weights = calibrated(model)
    assert "unused" not in weights.activations
    with torch.no_grad():
        found, expected = model(given := x.clone())["features"], plain(x.clone())["features"]
    assert not given.any()
    assert 0 < (found - expected).norm() < 0.05 * expected.norm()
    assert (model.kept - plain.kept).norm() < 0.05 * plain.kept.norm()


@pytest.mark.parametrize("name", ["int8", "int8-dynamic"])
def test_layers_of_every_kind(name):
    model = Zoo().eval()
    exact = model(tokens := batch(model, 0)[0])
    with pytest.warns(UserWarning, match="inputs of attention.in_proj_weight.* stay float"):
        _, weights = calibrated(model, [batch(model, step) for step in range(8)], activations=name)
    assert {name for name in weights.activations if ":" not in name} == {"conv", "up", "project", "head"}
    assert (model(tokens) - exact).norm() < 0.1 * exact.norm()


def test_a_transformer_with_padding_takes_no_fused_path_around_the_rounding():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), 1)
    inputs = {"src": torch.randn(8, 6, 16), "src_key_padding_mask": torch.arange(6).expand(8, 6) > 3}
    calibrated(model, [inputs], activations={"*.linear?": "int2"})
    with torch.no_grad():
        without_gradients = model(**inputs)
    assert (without_gradients - model(**inputs))[:, :4].abs().median() < 1e-5


def test_copies_and_files_give_the_same_outputs(integer, tmp_path):
    (model, weights), (x,), path = integer, images(1, seed=7), tmp_path / "model.safetensors"
    torch.save(model, pickled := io.BytesIO())
    qadmm.save(model, weights, path)
    first = path.read_bytes()
    qadmm.save(model, dict(weights), path)
    assert path.read_bytes() == first
    others = [
        copy.deepcopy(model),
        torch.load(io.BytesIO(pickled.getvalue()), weights_only=False),
        qadmm.load(qadmm.load(Residual(), path), path),
        qadmm.load(Residual(), path, packed=True, exact=True),
    ]
    for other in others:
        assert torch.equal(other.eval()(x), model(x))
    assert torch.equal(torch.export.export(others[0], (x,)).module()(x), model(x))
    assert torch.equal(torch.compile(others[1], backend="eager")(x), model(x))


def test_calibrating_in_inference_mode(integer):
    torch.manual_seed(0)
    with torch.inference_mode():
        model, weights = calibrated()
        assert weights.activations.keys() == integer[1].activations.keys()
        assert (model(images()[0]) - integer[0](images()[0])).abs().max() < 0.02


def test_ranges_go_when_the_model_is_quantized_or_loaded_without(integer, tmp_path):
    model, weights = calibrated(copy.deepcopy(integer[0]), activations=None)
    assert not hook_count(model) and not weights.activations and hook_count(integer[0])
    qadmm.save(model, weights, path := tmp_path / "model.safetensors")
    with safetensors.safe_open(path, "pt") as file:
        assert file.metadata()["version"] == "1" and "activations" not in file.metadata()["header"]
    assert not hook_count(qadmm.load(copy.deepcopy(integer[0]), path))


def test_stale_ranges_are_refused(integer, tmp_path):
    model = copy.deepcopy(integer[0])
    activations.install(model, calibrated(activations="int4")[1].activations)
    with pytest.raises(qadmm.QadmmError, match="other ranges"):
        qadmm.save(model, integer[1], tmp_path / "model.safetensors")


def test_a_version_3_file_still_loads():
    model, expected = qadmm.load(Residual(), RELEASED / "model-v3.safetensors").eval(), "model-v3-expected.safetensors"
    stored = load_file(RELEASED / expected)
    assert (model(stored["inputs"]) - stored["outputs"]).abs().median() < 1e-6


def test_an_interrupted_pass_leaves_no_mode_behind(integer):
    model, (x,) = copy.deepcopy(integer[0]), images(1)
    for error in (RuntimeError, KeyboardInterrupt):

        def fail(*_, error=error):
            raise error

        handle = model.down.register_forward_hook(fail)
        with pytest.raises(error):
            model(x)
        handle.remove()
        assert torch.equal(model(x), integer[0](x))
        assert not torch.overrides._get_current_function_mode_stack()


@pytest.mark.parametrize("calls", [1, 5, 14, -1])
def test_a_failure_at_any_stage_leaves_the_model_as_it_was(calls, integer):
    for model in (Residual().eval(), copy.deepcopy(integer[0])):
        state, had, count = snapshot(model), activations.installed(model), []

        def fail(*_, count=count, model=model):
            count.append(1)
            if len(count) == calls or not torch.equal(model.stem.weight, state["stem.weight"]):  # noqa: B023
                raise KeyboardInterrupt

        handle, hooks = model.head.register_forward_hook(fail), hook_count(model)
        with pytest.raises(KeyboardInterrupt):
            calibrated(model, grid="int4")
        assert (hook_count(model), activations.installed(model)) == (hooks, had)
        assert not torch.overrides._get_current_function_mode_stack()
        assert_same(model, state)
        handle.remove()


@pytest.mark.parametrize(
    ("spec", "value", "message"),
    [
        ("int9", 1, "Unknown grid for activations 'int9'"),
        (8, 1, "Unknown grid for activations 8"),
        ({"nowhere": "int8"}, 1, "In `activations`: The pattern 'nowhere' matches no"),
        ({"1": "int8"}, 1, "reaches no Linear or convolution"),
        ("int8", torch.nan, "Non-finite activations .* reach 0"),
        ("int8", torch.inf, "Non-finite activations .* reach 0"),
    ],
)
def test_bad_input(spec, value, message):
    model = small_mlp()
    with pytest.raises(qadmm.QadmmError, match=message):
        calibrated(model, [torch.randn(8, 10), torch.full((8, 10), value * 1.0)], activations=spec)
    assert not hook_count(model)


def test_a_layer_that_saw_only_zeros_stays_float():
    with pytest.warns(UserWarning, match="inputs of 0 stay float"):
        model, weights = calibrated(small_mlp(), [torch.zeros(8, 10)])
    assert list(weights.activations) == ["3"] and model(torch.randn(4, 10)).isfinite().all()


def test_a_frozen_batch_norm_is_fused_into_its_convolution():
    norm, sizes = torchvision.ops.FrozenBatchNorm2d(8), torch.logspace(-2, 1, 8)
    model, [x] = nn.Sequential(nn.Conv2d(3, 8, 3, bias=False), norm, nn.ReLU(), nn.Conv2d(8, 4, 1)).eval(), images(1)
    model[0].weight.data *= sizes.view(-1, 1, 1, 1)
    norm.running_var.copy_(sizes**2)
    expected = model(x)
    ranges = qadmm.calibrate(model, images(), "int8", activations="int8", progress=False).activations
    assert [name for name in ranges if name.startswith("0:")] in ([], ["0:output:affine:relu"])
    assert (model(x) - expected).norm() < 0.03 * expected.norm()
    activations.install(model, {**ranges, "0:output": ranges["3:output"]})  # as in an older file
    assert (model(x) - expected).norm() > 0.1 * expected.norm()
