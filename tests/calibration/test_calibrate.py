import copy
import shutil
import threading
from functools import partial
from pathlib import Path

import pytest
import torch
import torchvision
from torch import nn
from torch.nn.utils import prune

import qadmm
from qadmm.calibration import SolvedWeights, calibrate, calibrate_targets
from qadmm.calibration.layer import LayerSolution
from qadmm.calibration.options import Method
from qadmm.model import named_tensors, select
from qadmm.model.batch_norm import refresh_batch_norm
from qadmm.model.outputs import Reference
from qadmm.weights import QuantizedWeight, check_on_grid
from tests.calibration.helpers import (
    Custom,
    correlated,
    error_against_rounding,
    mlp,
    outputs,
    problems,
    rounded_copy,
    same_codes,
)

GRIDS = ["binary", "ternary", "int2", "int4", "int3-zp", "int8", qadmm.Codebook([-4, -2, -1, 0, 1, 2, 4])]


@pytest.mark.parametrize("group_size", [None, 10, "tensor"])
@pytest.mark.parametrize("grid", [*GRIDS, qadmm.Lattice(0.05), qadmm.Lattice(0.1, -0.1, 0.2)], ids=str)
def test_every_grid_beats_rounding(grid, group_size):
    assert error_against_rounding(mlp(), list(correlated(3, 100, 24)), grid, group_size) < 0.6


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("grid", ["q4_0", "q4_1", "iq4_nl", "mxfp4", "q2_k", "q3_k"])
def test_block_grids_beat_rounding_with_scales_that_they_can_store(grid, quick):
    model, batches = nn.Linear(256, 8, bias=False), [correlated(600, 256)]
    assert error_against_rounding(copy.deepcopy(model), batches, grid, quick=quick) < 0.3
    weight = calibrate(model, batches, grid, quick=quick, progress=False)["weight"]
    weight.scheme.pack_scales(weight.placement)  # raises otherwise


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes(dtype):
    model, batches = nn.Sequential(mlp(), nn.BatchNorm1d(24), mlp()).to(dtype), list(correlated(2, 200, 24).to(dtype))
    refresh_batch_norm(model, batches)
    assert error_against_rounding(model, batches) < 0.5


def test_the_callers_autocast_reaches_the_model():
    with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
        assert error_against_rounding(mlp(), list(correlated(2, 200, 24).bfloat16())) < 0.5


def test_under_inference_mode():
    model = mlp()
    with torch.inference_mode():
        weights = calibrate(model, [correlated(200, 24)], grid="int3", progress=False)
    assert weights.rounded == ()
    check_on_grid(named_tensors(model), weights)


def test_forms_of_batches_agree():
    model, data = Custom(lambda self, x: self.net(x), net=mlp()), correlated(2, 64, 24)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(data.flatten(0, 1), torch.zeros(128)), 64)
    forms = [list(data), loader, ((x, None) for x in data), [{"x": x} for x in data]]
    first, *others = (calibrate(copy.deepcopy(model), form, grid="int3", progress=False) for form in forms)
    assert all(torch.equal(other[name].codes, first[name].codes) for other in others for name in first)


def test_later_layers_correct_earlier_ones():
    """An 8-bit second layer can undo most of what a binary first layer got wrong."""
    model, batches = nn.Sequential(nn.Linear(16, 64), nn.Linear(64, 8)), [torch.randn(2000, 16)]
    assert error_against_rounding(model, batches, {"0": "binary", "1": "int8"}) < 0.02


def test_the_centre_lies_on_the_way_to_the_least_squares_solution():
    model, x = nn.Sequential(nn.Linear(8, 8, bias=False), nn.ReLU(), nn.Linear(8, 4, bias=False)), torch.randn(9999, 8)
    _, problem = problems(model, [x], "int2", follows_float=True)
    best = torch.linalg.lstsq(rounded_copy(model, "int2")[:2](x).detach(), model(x).detach()).solution.T
    moved, whole = (problem.centre - problem.weight).flatten(), (best - problem.weight).flatten()
    assert torch.cosine_similarity(moved, whole, 0) > 0.85 and 0.3 < moved.norm() / whole.norm() < 1.05


def in_place(self, x):
    stream = self.a(x)
    output = self.b(x).view(stream.shape)
    output += stream
    return output


@pytest.mark.parametrize(
    ("function", "is_corrected"),
    [
        (lambda self, x: self.a(x) + nn.functional.dropout(self.b(x), training=False), True),
        (in_place, True),
        (lambda self, x: self.a(x) + self.b(x).tanh(), False),
        (lambda self, x: torch.cat([self.a(x) + (own := self.b(x)), own]), False),
    ],
)
def test_a_layer_that_only_adds_to_a_stream_corrects_it(function, is_corrected):
    model = Custom(function, a=nn.Linear(16, 16, bias=False), b=nn.Linear(16, 16, bias=False))
    first, second = problems(model, [torch.randn(4000, 16)], "binary", follows_float=True)
    lost = first.weight - rounded_copy(model, "binary").a.weight
    assert (second.centre - second.weight - lost * is_corrected).norm() < 0.05 * lost.norm()


@pytest.mark.parametrize("detour", [lambda h: (-h).to(h.dtype), lambda h: (h[:, :3] * 2).to(h.dtype)])
def test_a_batch_that_takes_another_way_does_not_mistake_the_stream(detour):
    def forward(self, x):
        h = self.a(x)
        if len(x) != 4000:
            detour(h)
        stream = (h * 1).to(h.dtype)
        return stream + self.b(x)

    model = Custom(forward, a=nn.Linear(16, 16, bias=False), b=nn.Linear(16, 16, bias=False))
    first, second = problems(model, [torch.randn(4000, 16), torch.randn(4001, 16)], "binary", follows_float=True)
    lost = first.weight - rounded_copy(model, "binary").a.weight
    assert (second.centre - second.weight - lost / 2).norm() < 0.1 * lost.norm()  # the first batch alone corrects it


def test_batches_that_gain_a_mask_when_they_are_joined():
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 128, "hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, num_hidden_layers=1))
    batches = [{"input_ids": torch.randint(128, (4, 16))} for _ in range(20)]
    assert error_against_rounding(model, batches, {"model.layers.*": "int3"}) < 1


@pytest.mark.parametrize(("rows", "is_halved"), [(20, False), (40, True)])
def test_quick_leaves_out_batches_only_where_there_is_plenty(rows, is_halved):
    model, batches = mlp(24), [correlated(rows, 24) for _ in range(4)]
    others = [batches[0], batches[1] * 3, batches[2], batches[3] * 3]
    first, second = (calibrate(copy.deepcopy(model), one, quick=True, progress=False) for one in (batches, others))
    assert same_codes(first, second) == is_halved


def test_quick_keeps_the_batches_that_alone_reach_a_layer():
    model = Custom(lambda self, x: (self.a if len(x) == 200 else self.b)(x), a=nn.Linear(8, 8), b=nn.Linear(8, 8))
    batches = [correlated(rows, 8) for rows in (200, 201) * 2]
    assert calibrate(model, batches, quick=True, progress=False).rounded == ()


def test_errors_go_where_the_output_does_not_see_them():
    def error(**options):
        torch.manual_seed(0)
        model, batches = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 4)), [torch.randn(1000, 32)]
        return error_against_rounding(model, batches, {"0": "int2"}, **options)

    assert error() < 0.8 * error(quick=True)


def test_a_table_puts_its_errors_where_the_output_does_not_see_them():
    model = nn.Sequential(nn.Embedding(200, 32), nn.Linear(32, 4))
    assert error_against_rounding(model, [torch.randint(100, (20, 30))], {"0": "int2"}) < 0.75


@pytest.mark.parametrize("last", [torch.Tensor.detach, lambda y: torch.from_numpy(y.numpy())])
def test_a_model_without_a_gradient(last):
    model = Custom(lambda self, x: last(self.net(x)), net=mlp())
    assert error_against_rounding(model, [correlated(300, 24)]) < 0.6


def test_gradients_and_flags_of_parameters_are_left_alone():
    model = mlp()
    model[0].bias.requires_grad_(False)
    calibrate(model, [correlated(64, 24)], progress=False)
    assert [(one.requires_grad, one.grad) for one in model.parameters()] == [(i != 1, None) for i in range(4)]


def test_a_bias_takes_up_the_mean_error():
    model, x = nn.Linear(16, 8), torch.randn(2000, 16) + 5
    kept, exact = copy.deepcopy(model), outputs(model, [x]).view(-1, 8)
    plain = outputs(rounded_copy(model, "binary"), [x]).view(-1, 8)
    calibrate(model, [x], "binary", quick=True, progress=False)  # else the mean is weighted by each row's effect
    assert (model(x) - exact).mean(0).norm() < 0.01 * (plain - exact).mean(0).norm()
    bias = kept.bias.clone()
    calibrate_targets(kept, [x], select(kept, "binary"), progress=False)
    assert torch.equal(kept.bias, bias)


def test_the_last_layer_keeps_its_length_on_inputs_that_few_samples_have_not_seen():
    model, new = nn.Linear(256, 64, bias=False), torch.randn(512, 256)
    nn.init.normal_(model.weight)
    exact = outputs(model, [new])
    calibrate(model, [torch.randn(32, 256)], "ternary", progress=False)
    assert float(outputs(model, [new]) @ exact / (exact @ exact)) == pytest.approx(1, abs=0.06)


def test_a_bias_that_something_else_uses_stays():
    model = Custom(lambda self, x: self.a(x) * self.a.bias, a=nn.Linear(16, 8))
    bias = model.a.bias.clone()
    calibrate(model, [torch.randn(200, 16) + 5], "int2", progress=False)
    assert torch.equal(model.a.bias, bias)


def test_a_result_worse_than_rounding_is_reported_and_dropped():
    def spoil(problem):
        scales = problem.scheme.fit(problem.centre)
        return LayerSolution(problem.scheme.encode(-problem.centre, scales), scales)

    model = nn.Sequential(mlp(), nn.BatchNorm1d(24))
    plain, targets = rounded_copy(model, "int4"), select(model, "int4")
    with pytest.warns(UserWarning, match="worse than plain rounding"):
        weights = calibrate_targets(
            model, list(correlated(2, 64, 24)), targets, method=Method(spoil), refit_floats=True, progress=False
        )
    assert weights.rounded == tuple(weights)
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("finished", [1, 3])
def test_a_broken_run_resumes_to_the_same_result(finished, tmp_path, monkeypatch):
    def build():
        torch.manual_seed(1)
        layer = nn.TransformerEncoderLayer(16, 2, 24, batch_first=True)
        return nn.Sequential(nn.Embedding(30, 16), layer, nn.Flatten(0, 1), nn.BatchNorm1d(16), nn.Linear(16, 8))

    def add(self, name, weight):
        real_add(self, name, weight)
        added.append(name)
        if len(added) == finished:
            raise KeyboardInterrupt

    batches, added, whole, resumed = list(torch.randint(30, (2, 8, 12))), [], build(), build()
    run, real_add = partial(calibrate, grid="int3", checkpoint=tmp_path, progress=False), SolvedWeights.add
    expected = run(whole, batches, checkpoint=None)
    monkeypatch.setattr(SolvedWeights, "add", add)
    with pytest.raises(KeyboardInterrupt):
        run(resumed, batches)
    assert same_codes(run(resumed, batches), expected)
    assert added == list(expected)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    for model, given, options, cause in [
        (whole, batches, {}, "its float model"),
        (build(), batches[:1], {}, "its batches"),
        (build(), batches, {"grid": "int4"}, "its grid"),
        (build(), batches, {"quick": True}, "its settings"),
        (build(), batches, {"grid": "int4", "checkpoint": SolvedWeights(tmp_path)}, "another model or grid"),
    ]:
        with pytest.raises(qadmm.QadmmError, match=cause):
            run(model, given, **options)


def test_round_only_rounds_and_the_result_lists_the_floats_that_changed():
    model, batches = mlp(), [correlated(300, 24) + 1]
    before, plain = copy.deepcopy(model), rounded_copy(model, "int3")
    with pytest.raises(qadmm.QadmmError, match="round_only"):
        calibrate(model, batches, "int3", round_only=["0.bias"], progress=False)
    weights = calibrate(model, batches, "int3", round_only=["0.weight"], progress=False)
    assert weights.rounded == ("0.weight",)
    assert torch.equal(model[0].weight, plain[0].weight) and not torch.equal(model[2].weight, plain[2].weight)
    assert list(weights.floats) == ["2.bias"]
    before.load_state_dict({name: one.dequantize() for name, one in weights.items()} | weights.floats, strict=False)
    torch.testing.assert_close(before.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("grid", ["ternary", "int3-zp"])
@pytest.mark.parametrize("quick", [False, True])
def test_zeros_are_kept(grid, quick):
    model = mlp()
    for layer in model[::2]:
        layer.weight.data[torch.rand(24, 24) < 0.5] = 0
    zeros = [layer.weight == 0 for layer in model[::2]]
    assert error_against_rounding(model, [correlated(300, 24)], grid, keep_zeros=True, quick=quick) < 0.7
    assert not any(layer.weight[mask].any() for layer, mask in zip(model[::2], zeros, strict=True))


def test_a_pruning_mask_counts_even_on_a_grid_without_zero():
    model, x = nn.Linear(24, 24, bias=False), correlated(300, 24)
    prune.random_unstructured(model, "weight", 0.5)
    exact, original = model(x).detach(), model.weight_orig.detach().clone()
    [target] = select(model, "int2")
    plain = QuantizedWeight.nearest(original, target.grid, target.layout).dequantize() * model.weight_mask
    calibrate(model, [x], "int2", progress=False)
    assert (model(x) - exact).norm() < 0.8 * (x @ plain.T - exact).norm()


def test_each_layer_runs_a_fixed_number_of_times_at_any_depth():
    def calls(depth):
        model, counts = mlp(8, depth), []
        for layer in model:
            layer.register_forward_hook(lambda module, *_: counts.append(module))
        calibrate(model, list(torch.randn(3, 16, 8)), grid="int4", progress=False)
        return max(map(counts.count, model))

    assert calls(2) == calls(12) == 1 + 3 + 2 * 3 + 3  # the survey, the gradients, the sweep, the check


def test_layers_are_taken_in_the_order_in_which_they_run():
    layers = {name: nn.Linear(8, 8) for name in "abc"}
    model, order = Custom(lambda self, x: self.a(self.c(self.b(x))), **layers), []
    calibrate_targets(
        model, [torch.randn(50, 8)], select(model, "int4"), on_solved=lambda name, _: order.append(name), progress=False
    )
    assert order == ["b.weight", "c.weight", "a.weight"]


def test_result_saves_and_loads(tmp_path):
    model, batches = mlp(), [correlated(64, 24)]
    weights = calibrate(model, batches, grid="int3", group_size=8, progress=False)
    qadmm.save(model, weights, tmp_path / "model.safetensors")
    assert torch.equal(outputs(qadmm.load(mlp(), tmp_path / "model.safetensors"), batches), outputs(model, batches))


def test_progress(capsys):
    calibrate(mlp(), [correlated(64, 24)], grid="int3")
    assert "2/2" in capsys.readouterr().err


# Architectures


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_transformer_encoder_with_its_fast_path():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    model = Custom(lambda self, x, pad: self.net(x, src_key_padding_mask=pad), net=nn.TransformerEncoder(layer, 2))
    pad = torch.arange(12) >= torch.randint(6, 13, (32, 1))
    inputs = {"x": correlated(32, 12, 16), "pad": pad}
    with torch.no_grad():
        assert not model.eval()(**inputs)[pad].any()  # only the fast path writes zeros at the padding
    assert error_against_rounding(model, [inputs]) < 0.6


@pytest.mark.parametrize("memory_width", [16, 10])
def test_cross_attention(memory_width):
    attention = nn.MultiheadAttention(16, 2, kdim=memory_width, vdim=memory_width)
    model = Custom(lambda self, x, memory: self.net(x, memory, memory.flip(2))[0], net=attention)
    assert (
        error_against_rounding(model, [{"x": correlated(9, 32, 16), "memory": correlated(7, 32, memory_width)}]) < 0.5
    )


def test_vision_transformer():
    model = torchvision.models.VisionTransformer(16, 4, 2, 2, 24, 48, num_classes=10)
    nn.init.normal_(model.heads.head.weight)
    assert error_against_rounding(model, list(correlated(2, 64, 3, 16, 16))) < 0.5


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_language_models(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 64, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    extra = {"intermediate_size": 48, "num_key_value_heads": 1} if family == "llama" else {}
    model = transformers.AutoModelForCausalLM.from_config(transformers.AutoConfig.for_model(family, **sizes, **extra))
    batches = [{"input_ids": torch.randint(64, (8, 32))} for _ in range(2)]
    assert error_against_rounding(model, batches, "int3", 16) < 0.85
    assert model.config.use_cache


def test_mobilenet_with_depthwise_convolutions_and_batch_norm():
    settings = [[1, 8, 1, 1], [3, 16, 2, 2]]
    model = torchvision.models.MobileNetV2(10, 0.5, settings).to(memory_format=torch.channels_last)
    batches = list(correlated(2, 32, 3, 16, 16))
    refresh_batch_norm(model, batches)
    assert error_against_rounding(model, batches) < 0.5


def test_reused_and_tied_layers():
    first, second = nn.Linear(24, 24), nn.Linear(24, 24)
    second.weight = first.weight
    model = nn.Sequential(first, nn.Tanh(), first, nn.Tanh(), second, nn.Linear(24, 24))
    assert error_against_rounding(model, list(correlated(2, 200, 24))) < 0.5


def test_products_written_by_hand():
    model = Custom(lambda self, x: (x @ self.weight.T).tanh() @ self.b.weight.t(), b=nn.Linear(24, 24))
    model.weight = nn.Parameter(torch.randn(24, 24) / 5)
    assert error_against_rounding(model, [correlated(300, 24)]) < 0.5


def test_a_cast_that_changes_nothing_is_no_second_use():
    members, batches = {"a": nn.Linear(24, 24), "b": nn.Linear(24, 24)}, [correlated(100, 24)]
    cast = Custom(lambda self, x: self.a(x.type_as(self.a.weight)) @ self.b.weight.to(x.dtype).T, **members)
    plain = Custom(lambda self, x: self.a(x) @ self.b.weight.T, **copy.deepcopy(members))
    ours, expected = (calibrate(model, batches, grid="int3", progress=False) for model in (cast, plain))
    assert all(torch.equal(ours[name].codes, expected[name].codes) for name in expected)


def test_experts_that_only_some_batches_reach():
    def route(self, x):
        hidden, result = self.before(x), torch.zeros_like(x)
        for expert, chosen in zip(self.experts, (x[:, 0] > 0, x[:, 0] <= 0), strict=True):
            if chosen.any():
                result[chosen] = expert(hidden[chosen])
        return self.after(result)

    model = Custom(route, before=mlp(depth=1), experts=nn.ModuleList([mlp(), mlp()]), after=mlp(depth=1))
    x = correlated(600, 24)
    batches = [x[:300][x[:300, 0] > 0], x[:300][x[:300, 0] <= 0], x[300:]]
    first, second = int((x[:, 0] > 0).sum()), int((x[:, 0] <= 0).sum())
    assert [one.columns.count for one in problems(model, batches)] == [600, first, first, second, second, 600]


def test_a_module_that_keeps_an_activation_as_an_attribute():
    def stateful(self, x):
        self.skip = x
        return self.b(self.a(x) + self.skip)

    members, batches = {"a": nn.Linear(24, 24), "b": nn.Linear(24, 24)}, [correlated(100, 24), correlated(70, 24)]
    ours, expected = (
        calibrate(Custom(function, **copy.deepcopy(members)), batches, grid="int3", progress=False)
        for function in (stateful, lambda self, x: self.b(self.a(x) + x))
    )
    assert torch.equal(ours["b.weight"].codes, expected["b.weight"].codes)


def test_what_cannot_be_calibrated_is_rounded_and_named():
    members = {"summed": nn.Linear(8, 8), "idle": nn.Linear(8, 8), "head": nn.Linear(8, 4)}
    model = Custom(lambda self, x: self.head(x * self.summed.weight.sum(0)), **members)
    plain, names = rounded_copy(model, "int3"), ("summed.weight", "idle.weight")
    assert error_against_rounding(model, [torch.randn(300, 8)], rounded=names) < 1
    assert all(torch.equal(model.get_parameter(name), plain.get_parameter(name)) for name in names)


def test_a_compiled_model_is_not_compiled_again():
    def refuse(*_):
        raise AssertionError("compiled")

    weights = calibrate(torch.compile(mlp(), backend=refuse), [correlated(64, 24)], grid="int3", progress=False)
    assert (list(weights), weights.rounded) == (["0.weight", "2.weight"], ())


# BatchNorm


def test_batch_norm_gives_the_float_models_moments_whatever_the_batches_are():
    """Its statistics do not fit these batches. Re-estimating them would change the output far more than int8 does."""
    model, x = nn.Sequential(nn.Conv1d(8, 8, 1), nn.BatchNorm1d(8)).eval(), 3 * torch.randn(64, 8, 5) + 2
    exact, coarse = model(x).detach(), copy.deepcopy(model)
    assert error_against_rounding(model, x.split(16), "int8") < 1
    calibrate_targets(coarse, x.split(16), select(coarse, "int2"), method=Method(is_checked=False), progress=False)
    torch.testing.assert_close(torch.var_mean(coarse(x), (0, 2)), torch.var_mean(exact, (0, 2)), rtol=1e-3, atol=1e-3)


def test_an_unknown_treatment_of_batch_norm():
    with pytest.raises(qadmm.QadmmError, match="Did you mean 'reestimate'"):
        calibrate(mlp(), [torch.randn(4, 24)], batch_norm="re-estimate", progress=False)


@pytest.mark.parametrize("batch_size", [1, 7])
def test_reestimated_batch_norm_holds_the_moments_of_all_batches_in_the_final_model(batch_size):
    model = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 8), nn.BatchNorm1d(8))
    x = torch.randn(30, 8) + 3
    calibrate(model, x.split(batch_size), grid="binary", batch_norm="reestimate", progress=False)
    assert model.training
    for index in (1, 4):
        seen = model.eval()[:index](x)
        torch.testing.assert_close((model[index].running_var, model[index].running_mean), torch.var_mean(seen, 0))


def test_a_reused_batch_norm_sees_all_its_calls():
    model = Custom(lambda self, x: self.head(self.norm(x) + self.norm(x + 10)), norm=nn.BatchNorm1d(8), head=mlp(8))
    calibrate(model, [torch.randn(500, 8)], grid="int4", batch_norm="reestimate", progress=False)
    torch.testing.assert_close(model.norm.running_mean, torch.full((8,), 5.0), atol=0.2, rtol=0)


def test_signs_before_batch_norm_need_not_match_the_scale():
    model, batches = nn.Sequential(nn.Linear(24, 24), nn.BatchNorm1d(24)), [correlated(500, 24)]
    refresh_batch_norm(model, batches)
    exact, plain = outputs(model, batches), rounded_copy(model, "sign")
    refresh_batch_norm(plain, batches)
    calibrate(model, batches, grid="sign", progress=False)
    assert (model[0].weight.abs() == 1).all()
    assert (outputs(model, batches) - exact).norm() < 0.7 * (outputs(plain, batches) - exact).norm()


# Degenerate and bad input


@pytest.mark.parametrize("grid", ["binary", "ternary", "int3-zp"])
@pytest.mark.parametrize("case", ["dead", "copies", "one sample", "huge", "tiny", "zero channel"])
def test_singular_statistics(case, grid):
    model, x = nn.Linear(24, 12, bias=False), correlated(100, 24)
    inputs = {
        "dead": x * (torch.arange(24) < 8),
        "copies": x[:, :3].repeat(1, 8),
        "one sample": x[:1],
        "huge": x * 1e12,
        "tiny": x * 1e-12,
        "zero channel": x,
    }
    if case == "zero channel":
        model.weight.data[0] = 0
    assert error_against_rounding(model, [inputs[case]], grid) < 0.7


def test_a_layer_that_sees_only_zeros_is_rounded():
    assert calibrate(nn.Linear(4, 4), [torch.zeros(5, 4)], grid="int3", progress=False).rounded == ("weight",)


def failing(error, after):
    calls = iter(range(after))

    def fail(_, x):
        if next(calls, None) is None:
            raise error
        return x

    return Custom(fail)


GOOD = torch.randn(16, 8)


@pytest.mark.parametrize(
    ("middle", "batches", "error", "message"),
    [
        (nn.Identity(), [], qadmm.QadmmError, "no batches"),
        (nn.Identity(), GOOD, qadmm.QadmmError, "single batch"),
        (nn.Identity(), None, qadmm.QadmmError, "iterable of batches"),
        (nn.Identity(), ["text"], qadmm.QadmmError, "A batch must be"),
        (nn.Identity(), [GOOD, GOOD / 0], qadmm.QadmmError, "Non-finite activations.*0.weight"),
        (Custom(lambda _, x: x.log()), [GOOD], qadmm.QadmmError, "Non-finite activations.*3.weight"),
        (nn.Identity(), [GOOD[:, :5]], qadmm.QadmmError, r"fails on batch 0.*\(16, 5\)"),
        (nn.Identity(), [GOOD, GOOD[:, :4]], qadmm.QadmmError, r"0.weight takes 8 inputs.*\(16, 4\)"),
        (failing(KeyboardInterrupt, 3), [GOOD, GOOD], KeyboardInterrupt, None),
        (failing(KeyError("mine"), 4), [GOOD, GOOD], qadmm.QadmmError, "KeyError.*mine"),
    ],
)
def test_a_failure_leaves_the_model_as_it_was(middle, batches, error, message):
    model = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), middle, nn.Linear(8, 8))
    before, threads = copy.deepcopy(model.state_dict()), set(threading.enumerate())
    with pytest.raises(error, match=message):
        calibrate(model, batches, grid="binary", progress=False)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(module.training and not module._forward_hooks | module._forward_pre_hooks for module in model.modules())
    assert all(thread.name == "tqdm_monitor" for thread in set(threading.enumerate()) - threads)


@pytest.mark.parametrize("call", [1, 3])
def test_an_interrupt_while_solving_or_writing_restores_everything(monkeypatch, call):
    model, original, calls = mlp(8, 2), QuantizedWeight.dequantize, []
    before, method = copy.deepcopy(model.state_dict()), Method(is_checked=False)

    def dequantize(self):
        calls.append(self)
        if len(calls) == call:  # the first serves the passes, the next two the writing
            raise KeyboardInterrupt
        return original(self)

    monkeypatch.setattr(QuantizedWeight, "dequantize", dequantize)
    with pytest.raises(KeyboardInterrupt):
        calibrate_targets(model, [GOOD], select(model, "binary"), method=method, refit_floats=True, progress=False)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("grid", ["q4_0", "int3-zp", "ternary", "iq4_nl"])
def test_a_weight_on_its_grid_keeps_its_values_and_its_bias_after_a_layer_that_is_solved(grid):
    model = mlp(64)
    model[2] = rounded_copy(model[2], grid)
    before = copy.deepcopy(model[2].state_dict())
    weights = calibrate(model, [correlated(300, 64) + 1], grid, progress=False)
    assert weights.calibrated == ("0.weight",)
    torch.testing.assert_close(model[2].state_dict(), before, rtol=1e-6, atol=0)


WRITES = {
    "data": lambda layer, values: setattr(layer.weight, "data", values),
    "copy": lambda layer, values: layer.weight.data.copy_(values),
    "parameter": lambda layer, values: setattr(layer, "weight", nn.Parameter(values)),
    "harmless": lambda layer, values: setattr(layer.weight, "data", layer.weight.data.clamp(-9, 9)),
}


@pytest.mark.parametrize("write", WRITES)
def test_a_weight_that_the_model_overwrites_is_named(write, recwarn):
    def forward(self, x):
        WRITES[write](self.merged, (self.a.weight + self.b.weight).detach())
        return self.merged(x)

    model = Custom(forward, **{name: nn.Linear(8, 8) for name in ("a", "b", "merged")})
    calibrate(model, [torch.randn(64, 8)], progress=False)
    assert any("overwrites merged.weight in" in str(one.message) for one in recwarn) == (write != "harmless")


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent.parent / "released" / "calibration-v1", tmp_path / "checkpoint")
    model, x = nn.Linear(8, 4, bias=False), torch.arange(64.0).view(8, 8) % 7
    model.weight.data = torch.arange(32.0).view(4, 8) ** 2 % 37 - 18
    weights = calibrate(model, [x], "int2-zp", group_size=4, checkpoint=folder, progress=False)
    assert same_codes(weights, SolvedWeights(folder).solved())
    assert weights["weight"].codes[0].tolist() == [-2, -1, -1, 0, -2, -1, 1, -2]


def test_a_head_with_more_classes_than_samples_spares_the_classes_that_none_has(monkeypatch):
    model = nn.Linear(128, 256)
    nn.init.normal_(model.weight, std=0.3)
    x = model.weight.detach() + 0.3 * torch.randn(256, 128)

    def divergence():
        calibrate(quantized := copy.deepcopy(model), x[:64].split(16), "int2", progress=False)
        return float(Reference(model(x[64:]).detach(), kind="logits").distance(quantized(x[64:]).detach()))

    spared = divergence()
    monkeypatch.setattr("qadmm.calibration.problem.LayerProblem.for_unseen_outputs", lambda self: self)
    assert spared < 0.9 * divergence()
