"""ADMMQuantizer with `activations`."""

import copy
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import qadmm
from qadmm import activations
from qadmm.activations.histogram import Histogram, bins_of
from qadmm.weights.ranges import as_activation_grid
from tests import ranks
from tests.activated import Residual, hook_count, images, layer_inputs, ranges, train_on_images
from tests.networks import assert_same, batch, loss, small_mlp, snapshot, train

STEPS = 10
RELEASED = Path(__file__).parent.parent / "released"


def quantizer(model, steps=STEPS, grid="int4", **options):
    base = torch.optim.Adam(model.parameters(), 0.01)
    return qadmm.ADMMQuantizer(model, base, grid, steps, **{"activations": "int4"} | options)


def seeded(make):
    torch.manual_seed(0)
    return make()


@pytest.mark.parametrize(("name", "levels"), [("binary", 2), ("int3", 8)])
def test_training_learns_with_rounded_inputs(name, levels):
    model = small_mlp()
    keys, optimizer = list(model.state_dict()), quantizer(model, 150, "ternary", activations={"0": "int8", "3": name})
    train(model, optimizer, range(150))
    optimizer.finalize([batch(model, 200)])
    inputs, labels = batch(model, 201)
    assert (model.eval()(inputs).argmax(1) == labels).float().mean() > 0.8
    assert len(layer_inputs(model, inputs)["3"].unique()) <= levels
    assert list(model.state_dict()) == keys and len(optimizer.param_groups) == 1


def test_a_range_that_starts_too_narrow_is_learned():
    model, x = nn.Linear(8, 8, bias=False), torch.rand(512, 8)
    nn.init.eye_(model.weight)
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters(), 0), "int8", 200, activations="int2")
    for step in range(200):
        given = x if step else x / 3
        (model(given) - given).square().mean().backward()
        optimizer.step()
        model.zero_grad()
    assert optimizer.finalize().activations[""].scale == pytest.approx(2 / 7, rel=0.1)  # the optimum for uniform data


@pytest.mark.parametrize("options", [{}, {"activations": "int8", "grid": "int8"}, {"calibration": images()}])
@pytest.mark.parametrize("stop", [0, 4])
def test_a_run_resumes_exactly_and_validation_leaves_no_trace(options, stop):
    whole = seeded(Residual)
    optimizer = quantizer(whole, **options)
    train_on_images(whole, optimizer, range(STEPS))
    expected = optimizer.finalize()

    first = seeded(Residual)
    optimizer = quantizer(first, **options)
    train_on_images(first, optimizer, range(stop))
    with optimizer.quantized(images(1, seed=99)), torch.no_grad():
        first.eval()(images(1)[0])
    saved = copy.deepcopy((first.state_dict(), optimizer.state_dict()))
    second = Residual()
    optimizer = quantizer(second, **options)
    train_on_images(second, optimizer, [77] if stop else [])
    second.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    train_on_images(second, optimizer, range(stop, STEPS))
    assert optimizer.finalize().activations == expected.activations
    assert_same(second, whole.state_dict())


@pytest.mark.parametrize("batches", [None, images()])
def test_the_finalized_model_is_saved_with_its_junctions_and_can_train_on(batches, tmp_path):
    model, path, (x,) = Residual(), tmp_path / "model.safetensors", images(1, seed=50)
    optimizer = quantizer(model, grid="int8", activations="int8")
    train_on_images(model, optimizer, range(STEPS - 1))
    with pytest.raises(qadmm.QadmmError, match="still in training"):
        activations.ranges_of(model, {})
    weights = optimizer.finalize(batches and iter(batches))
    assert "down:output:add:relu" in weights.activations and weights["down.weight"].grid.name == "int8"
    assert weights["down.weight"].codes.abs().max() <= 64
    qadmm.save(model, weights, path)
    assert torch.equal(qadmm.load(Residual(), path).eval()(x), model.eval()(x))
    train_on_images(model.train(), optimizer, range(3))
    assert not activations.installed(model) and optimizer.finalize().activations


def test_only_training_fixes_a_range():
    """Not a validation before it, nor inputs that are all zero or have overflowed."""
    model, x = nn.Linear(4, 2), torch.randn(64, 4)
    optimizer = quantizer(model)
    with torch.no_grad():
        assert len(layer_inputs(model.eval(), 100 * x)[""].unique()) <= 16
    for inputs in (0 * x, x / 0, x):
        model.train()(inputs)
    histogram = Histogram()
    histogram.add(bins_of(x))
    assert optimizer.finalize().activations == {"": histogram.best_range(as_activation_grid("int4"))}


def test_finalize_fits_or_names_the_layers_without_a_range():
    model = small_mlp()
    optimizer = quantizer(model)
    with pytest.warns(UserWarning, match="inputs of 0, 3 stay float"):
        assert not optimizer.finalize().activations
    assert list(optimizer.finalize([batch(model, 0)]).activations) == ["0", "3"]


def test_training_starts_at_the_ranges_of_a_calibrated_model():
    model = Residual()
    start = qadmm.calibrate(model, images(), "int4", activations="int8", progress=False)
    assert quantizer(model, activations="int8").finalize().activations == start.activations


def test_loss_scaling_and_checkpointing_learn_the_same_ranges():
    def learned(run, scaler=None):
        model = seeded(small_mlp).double()
        optimizer, call = quantizer(model), run(model)
        for step in range(STEPS):
            inputs, labels = batch(model, step)
            for factor in [1] + [torch.inf] * (scaler is not None and step == 3):
                optimizer.zero_grad()
                value = nn.functional.cross_entropy(call(inputs), labels) * factor
                (scaler.scale(value) if scaler else value).backward()
                scaler.step(optimizer) if scaler else optimizer.step()
                scaler and scaler.update(1024.0)
        return ranges(optimizer.finalize())

    expected = learned(lambda model: model)
    for found in (
        learned(lambda model: model, torch.amp.GradScaler("cpu", 1024.0)),
        learned(lambda model: lambda x: checkpoint(model, x, use_reentrant=False)),
    ):
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_a_compiled_model_is_one_graph_and_learns_as_the_eager_one():
    """Its first pass is in float, so both get their ranges from a step without a gradient."""
    found = []
    for wrap in (lambda model: model, partial(torch.compile, backend="aot_eager", fullgraph=True)):
        model = wrap(seeded(lambda: nn.Sequential(nn.Conv2d(3, 3, 8), nn.Flatten()).double()))
        optimizer, (x,) = quantizer(model, activations="int8"), images(1)
        model(x := x.double())
        optimizer.step()
        for step in range(1, STEPS):
            with torch.compiler.set_stance("fail_on_recompile" if step > 1 else "default"):
                optimizer.zero_grad()
                model(x * step).square().mean().backward()
            optimizer.step()
            with optimizer.quantized():
                pass
        found.append(ranges(optimizer.finalize()))
    torch.testing.assert_close(*found, rtol=1e-4, atol=0)


def test_a_model_that_was_compiled_and_run_before_rounds_too():
    model = nn.Sequential(nn.Linear(4, 4))
    compiled, x = torch.compile(model, backend="eager"), torch.randn(32, 4)
    compiled(x)
    qadmm.calibrate(compiled, [x], "int8", activations="binary", progress=False)
    assert torch.equal(compiled(x), model(x))


def test_a_step_on_a_gpu_does_not_wait_for_it():
    """Fake tensors raise on .item() and on mixed devices. Their backward pass would need a real GPU."""
    with FakeTensorMode(), torch.no_grad():
        model, x = nn.Linear(8, 8, device="cuda"), torch.randn(4, 8, device="cuda")
        base = torch.optim.SGD(model.parameters(), 0.1, foreach=False)
        optimizer = qadmm.ADMMQuantizer(model, base, "int4", 6, activations="int4")
        scales = optimizer._run.ranges.scales
        for _ in range(3):
            assert model(x).device == scales.device == x.device
            for tensor in (*model.parameters(), scales):
                tensor.grad = torch.ones_like(tensor)
            optimizer.step()


def test_failures_leave_no_hook_and_other_states_are_refused():
    model = small_mlp()
    state = snapshot(model)
    with pytest.raises(qadmm.QadmmError):
        quantizer(model, calibration=[batch(model, 0), torch.randn(3, 7)])
    assert not hook_count(model)
    assert_same(model, state)
    for other in (None, "int3"):
        with pytest.raises(qadmm.QadmmError, match="another model, grid, group_size, activations"):
            quantizer(small_mlp(), activations=other).load_state_dict(quantizer(small_mlp()).state_dict())


def test_weights_of_another_step_come_with_a_warning():
    model = small_mlp()
    optimizer = quantizer(model)
    train(model, optimizer, range(2))
    with optimizer.quantized():
        best = snapshot(model)
    train(model, optimizer, range(2, STEPS))
    model.load_state_dict(best)
    with pytest.warns(UserWarning, match="state_dict has no activation ranges"):
        optimizer.finalize()


def test_a_version_4_state_still_resumes():
    saved, model = torch.load(RELEASED / "optimizer-v4.pt"), small_mlp().double()
    optimizer = quantizer(model)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    train(model, optimizer, range(4, STEPS))
    torch.testing.assert_close(ranges(optimizer.finalize()), saved["ranges"], rtol=1e-4, atol=0)
    torch.testing.assert_close(loss(model, 0), saved["loss"], rtol=1e-4, atol=0)


def _sharded(model):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    fully_shard(model.down, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def _ranks_agree(folder):
    rank = dist.get_rank()
    for wrap, calibration in [(DistributedDataParallel, None), (_sharded, images(2, seed=rank))]:
        runs = []
        for resumes in (False, True):
            model = wrap(seeded(Residual))
            optimizer = quantizer(model, activations="int8", calibration=calibration)
            state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
            if resumes:
                dcp.load(state, checkpoint_id=folder / wrap.__name__)
                set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
            else:
                train_on_images(model, optimizer, range(rank, 8, 2))
                state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
                dcp.save(state, checkpoint_id=folder / wrap.__name__)
            train_on_images(model, optimizer, range(8 + rank, 2 * STEPS, 2))
            runs.append(weights := optimizer.finalize(images(2, seed=30 + rank)))
        assert runs[0].activations == runs[1].activations and "down:output:add:relu" in weights.activations
        ranks.assert_identical(ranks.everyones(ranges(weights)))
        qadmm.save(model, weights, path := folder / f"{wrap.__name__}-{rank * (wrap is not _sharded)}.safetensors")
        with torch.no_grad():
            assert torch.equal(qadmm.load(Residual(), path).eval()(images()[0]), model.eval()(images()[0]))


def test_ranges_agree_and_resume_under_ddp_and_fsdp2(tmp_path):
    ranks.run(2, _ranks_agree, tmp_path)
