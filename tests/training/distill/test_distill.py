"""What a user of qadmm.distill sees, in one process."""

import copy
import math
import pickle
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import qadmm
from qadmm import QadmmError
from qadmm.training.distill import loop, trials
from qadmm.weights.quantized import check_on_grid
from tests.distillation import batches, distill, divergence, rounded, teacher
from tests.networks import Zoo, assert_same, batch, snapshot
from tests.pretrained import language_model

pytestmark = pytest.mark.filterwarnings("error")


def on_grid(model, weights):
    check_on_grid(qadmm.model.named_tensors(model), weights)


def test_it_beats_calibration_on_new_data_and_the_result_loads(tmp_path, capsys):
    model, calibrated = teacher(), teacher()
    qadmm.calibrate(calibrated, batches(1, seed=1), "ternary", progress=False)
    weights = distill(model, steps=120, calibration=batches(1, seed=1), progress=True)
    assert "Distilling" in (shown := capsys.readouterr().err) and "120/120" in shown and "KL" in shown
    assert divergence(model, teacher()) < 0.8 * divergence(calibrated, teacher())
    held_out = torch.cat(batches()[-2:])
    assert weights.start_distance == pytest.approx(divergence(calibrated, teacher(), held_out), rel=1e-3)
    assert weights.end_distance == pytest.approx(divergence(model, teacher(), held_out), rel=1e-3)
    assert weights.trained == tuple(weights) and len(weights.losses) == 120 and "Held-out KL" in str(weights)
    assert pickle.loads(pickle.dumps(weights)).end_distance == weights.end_distance
    qadmm.save(model, weights, tmp_path / "model.safetensors")
    assert_same(qadmm.load(teacher(1), tmp_path / "model.safetensors"), snapshot(model))


@pytest.mark.parametrize("grid", ["binary", "int2-zp", "int4", "int5"])
def test_one_rate_suits_any_grid_and_any_size_of_the_weights(grid):
    """The layer norm makes the network the same function at both sizes. Finer grids end in rounding noise."""
    ends = []
    for size in 1, 100:
        model = teacher()
        with torch.no_grad():
            model[4].weight *= size
            model[4].bias *= size
        weights = distill(model, start=rounded(model, grid))
        assert weights.end_distance < 0.75 * weights.start_distance
        ends.append(weights.end_distance)
    assert ends[0] == pytest.approx(ends[1], rel=0.3)


@pytest.mark.parametrize("grid", ["int2-zp", {"*": ("binary", "tensor"), "4": "q4_1"}, {"*": ("int3", 8), "7": "sign"}])
def test_a_low_rate_keeps_most_codes_and_learns_the_scales(grid):
    model = teacher()
    for parameter in (one for one in model.parameters() if one.dim() == 1):
        parameter.requires_grad_(False)
    start = {
        name: replace(one, scales=one.scales * 0.75**one.grid.scaled) for name, one in rounded(model, grid).items()
    }
    weights = distill(model, start=start, steps=40, learning_rate=0.03)
    assert weights.end_distance < 0.8 * weights.start_distance
    assert weights["0.weight"].codes.ne(start["0.weight"].codes).float().mean() < 0.1
    assert weights["0.weight"].scales.ne(start["0.weight"].scales).all()
    on_grid(model, weights)


@pytest.mark.parametrize("train", ["all", "scales"])
def test_a_run_that_does_harm_keeps_its_start(train):
    model, calibrated = teacher(), teacher()
    qadmm.calibrate(calibrated, batches(4), "int4", progress=False)
    with pytest.warns(UserWarning, match="keeps the weights that it started from"):
        weights = distill(model, grid="int4", calibration=batches(4), learning_rate=30, steps=10, train=train)
    assert not weights.improved and not weights.trained and "kept the start" in str(weights)
    assert_same(model, snapshot(calibrated))
    on_grid(model, weights)


@pytest.mark.parametrize("train", ["all", "scales"])
def test_trials_leave_no_trace(train, monkeypatch):
    chosen, real = [], trials.choose
    monkeypatch.setattr(trials, "choose", lambda *args, **kinds: chosen.append(real(*args, **kinds)) or chosen[0])
    weights = distill(model := teacher(), start=rounded(model), steps=64, train=train)
    assert weights.learning_rate == chosen[0][0].rate and len(weights.losses) == 64
    monkeypatch.setattr(trials, "choose", lambda *_, **__: chosen[0])
    distill(given := teacher(), start=rounded(given), steps=64, train=train)
    assert_same(model, snapshot(given))


def test_a_chosen_rate_that_does_harm_is_lowered(monkeypatch):
    monkeypatch.setattr(trials, "choose", lambda first, *_, **__: (first.both_rates(1000), math.inf))
    weights = distill(teacher(), start=rounded(teacher()), steps=64, train="scales")
    assert weights.improved and weights.learning_rate == 0.3 / 8 and len(weights.losses) == 64


def test_lower_rates_are_tried_if_the_first_does_harm(monkeypatch):
    monkeypatch.setattr(trials, "TRAVEL", 27.0)
    weights = distill(teacher(), start=rounded(teacher()), steps=64)
    assert weights.improved and weights.learning_rate <= 9 / 8


def test_a_short_run_takes_the_place_of_one_that_ends_worse_than_the_start(monkeypatch):
    monkeypatch.setattr(loop, "rate_factor", lambda step, steps: 1.0 if steps < 64 else 1000.0)
    model = teacher()
    weights = distill(model, start=rounded(model), steps=64)
    assert weights.improved and len(weights.losses) == 16
    on_grid(model, weights)


def test_a_start_brings_the_biases_that_it_was_solved_for():
    model, calibrated = teacher(), teacher()
    start = qadmm.calibrate(calibrated, batches(2), "ternary", progress=False)
    with pytest.warns(UserWarning, match="keeps the weights"):
        distill(model, start=start, learning_rate=300, steps=2)
    assert not model[7].bias.equal(teacher()[7].bias)
    assert_same(model, snapshot(calibrated))


def test_the_first_step_sees_the_start_exactly():
    model, data = teacher(), batches(2)
    weights = distill(model, data, start=rounded(model), held_out=data[:1], steps=20)
    assert weights.losses[0] == pytest.approx(weights.start_distance, rel=1e-4)


@pytest.mark.parametrize(("top_logits", "train"), [(None, "all"), (3, "all"), (None, "scales")])
@pytest.mark.parametrize(
    ("call", "error"), [(0, RuntimeError), (12, KeyboardInterrupt), (13, RuntimeError), (14, KeyboardInterrupt)]
)
def test_a_failure_leaves_the_model_as_it_was(call, error, top_logits, train):
    model = teacher()
    model[0].bias.requires_grad_(False)
    model[0].weight.grad = gradient = torch.ones(32, 12)
    before, calls, memory = snapshot(model), iter(range(1000)), model[0].weight.data_ptr()

    def fail(*_):
        if next(calls) == call:
            raise error

    model[5].register_forward_hook(fail)
    with pytest.raises(QadmmError if error is RuntimeError else error):
        distill(model, batches(6), start=rounded(model), top_logits=top_logits, train=train)
    assert_same(model, before)
    assert all(module.training for module in model.modules()) and model[0].weight.data_ptr() == memory
    assert [name for name, one in model.named_parameters() if not one.requires_grad] == ["0.bias"]
    assert model[0].weight.grad is gradient and gradient.eq(1).all() and model[4].weight.grad is None


def test_a_failure_after_calibration_undoes_that_too():
    model, before = teacher(), snapshot(teacher())
    with pytest.raises(QadmmError, match=r"fails on a batch, of shape \(4, 5\)"):
        distill(model, [*batches(3), torch.ones(4, 5)], calibration=batches(2), held_out=batches(1))
    assert_same(model, before)


def test_embeddings_come_nearer_in_direction():
    class Encoder(nn.Sequential):
        def forward(self, x):
            return {"sentence_embedding": super().forward(x)}

    model, inputs = Encoder(*teacher()), torch.cat(batches(4, seed=5))
    weights = distill(model, start=rounded(model))
    with torch.no_grad():
        cosine = torch.cosine_similarity(model.eval()(inputs)["sentence_embedding"], teacher().eval()(inputs)).mean()
    assert weights.measure == "distance" and weights.end_distance < 0.6 * weights.start_distance
    assert 1 - cosine < 0.6 * weights.start_distance
    assert distill(teacher(), start=rounded(teacher()), output="features", steps=20).measure == "distance"


def test_top_logits_run_the_teacher_once_for_each_batch():
    model, passes = teacher(), []
    model.register_forward_hook(lambda *_: passes.append(torch.is_grad_enabled()))
    distill(model, batches(20), start=rounded(model), top_logits=4)
    assert passes.count(True) == 60 and passes.count(False) == 20 + 2 + 2
    assert divergence(model, teacher()) < 1.5 * distill(teacher(), batches(20), start=rounded(teacher())).end_distance


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("how", ["weights", "autocast"])
def test_half_precision_learns_as_float32_does(dtype, how):
    expected = distill(teacher(), start=rounded(teacher()), steps=40).end_distance
    model = teacher().to(dtype if how == "weights" else torch.float32)
    with torch.autocast("cpu", dtype, enabled=how == "autocast"):
        weights = distill(model, [one.to(model[0].weight.dtype) for one in batches()], start=rounded(model), steps=40)
    on_grid(model, weights)
    assert weights.end_distance < 1.25 * expected


def test_stored_logits_under_autocast_see_each_step():
    """Autocast keeps its casts of the weights, and no pass of the teacher drops them."""
    ends = []
    for is_cast in False, True:
        with torch.autocast("cpu", enabled=is_cast):
            ends.append(sum(distill(teacher(), start=rounded(teacher()), top_logits=6, steps=30).losses[-5:]))
    assert ends[1] < 1.25 * ends[0]


def test_a_step_whose_gradient_is_not_finite_is_dropped():
    model, steps = teacher(), iter(range(100))
    model[4].weight.register_hook(lambda gradient: gradient * torch.nan if next(steps) % 7 == 3 else gradient)
    assert distill(model, start=rounded(model), steps=30).improved


def test_frozen_and_float_matrices_stay_unless_all_is_frozen():
    model, grid = teacher(), {"*": "ternary", "7": None}
    model[0].requires_grad_(False)
    weights = distill(model, start=(start := rounded(model, grid)), steps=30)
    assert weights.trained == ("4.weight",) and weights["0.weight"].dequantize().equal(start["0.weight"].dequantize())
    assert model[7].weight.equal(teacher()[7].weight) and model[0].bias.equal(teacher()[0].bias)
    assert not model[7].bias.equal(teacher()[7].bias)
    frozen = teacher().requires_grad_(False)
    with torch.inference_mode():
        assert distill(frozen, start=start, steps=30).trained == ("0.weight", "4.weight")
    assert not any(one.requires_grad for one in frozen.parameters())


def test_pruned_weights_stay_zero():
    model = teacher()
    prune.l1_unstructured(model[0], "weight", 0.5)
    prune.remove(prune.l1_unstructured(model[4], "weight", 0.5), "weight")
    parametrizations.weight_norm(model[7])
    zeros = {"0.weight_orig": model[0].weight_mask == 0, "4.weight": model[4].weight == 0}
    weights = distill(model, batches(12), start=rounded(model, "int3"), learning_rate=0.05)
    assert weights.improved and not any(weights[name].dequantize()[mask].any() for name, mask in zeros.items())


@pytest.mark.parametrize("train", ["all", "scales"])
def test_every_kind_of_layer(train):
    model = Zoo()
    weights = distill(
        model, [batch(model, step) for step in range(20)], start=rounded(model, "int3"), steps=30, train=train
    )
    assert weights.improved and model.head.weight is model.embed.weight
    on_grid(model, weights)


def test_a_language_model_with_a_plan_of_block_grids_and_recomputed_layers():
    model, passes = language_model(), []
    model.model.layers[0].gradient_checkpointing = True
    data = [{"input_ids": ids, "attention_mask": (ids > 5).long()} for ids in torch.randint(96, (12, 8, 16))]
    plan = qadmm.plan(model, data[:2], 3.5, grids={"model.layers": ["q2_0", "q4_0", "q4_1"]}, progress=False)
    start, float_model = rounded(model, plan), copy.deepcopy(model)
    model.model.layers[0].self_attn.register_forward_hook(lambda *_: passes.append(torch.is_grad_enabled()))
    weights = distill(model, data, start=start, steps=20)
    assert weights.improved and passes.count(True) == 2 * 20
    assert {name: one.grid for name, one in weights.items()} == {name: one.grid for name, one in start.items()}
    assert model.config.use_cache and "forward" not in vars(model.model.layers[0])
    assert model.lm_head.weight.equal(float_model.lm_head.weight)
    on_grid(model, weights)


class Detached(nn.Linear):
    def forward(self, x):
        return super().forward(x).detach()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a positive whole"),
        ({"steps": 2.5}, "steps must be a positive whole"),
        ({"top_logits": 0}, "top_logits must be"),
        ({"top_logits": 2, "output": "features"}, "top_logits needs logits"),
        ({"learning_rate": float("nan")}, "learning_rate must be"),
        ({"train": "scale"}, "Did you mean 'scales'"),
        ({"model": teacher().to("meta"), "train": "scales"}, "all weights in memory"),
        ({"output": "logit"}, "Did you mean 'logits'"),
        ({"data": []}, "no batches to distill"),
        ({"data": [], "held_out": batches(1)}, "no batches to distill"),
        ({"held_out": []}, "no batches to judge"),
        ({"data": batches()[0]}, "Put a single batch in a list"),
        ({"data": ["text", "text"]}, "Tokenize text first"),
        ({"data": [torch.full((4, 12), torch.nan)] * 2}, "Non-finite"),
        ({"start": rounded(teacher()), "group_size": 4}, "leave out"),
        ({"start": rounded(nn.Linear(3, 3))}, "another model, since this one has no weight"),
        ({"start": rounded(nn.Sequential(nn.Linear(3, 3)))}, "0.weight has another shape"),
        ({"start": "int4"}, "must be a mapping"),
        ({"model": teacher().to("meta")}, "all weights in memory"),
        ({"model": Detached(12, 3)}, "No gradient leads"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(QadmmError, match=message):
        distill(**{"model": teacher()} | options)
