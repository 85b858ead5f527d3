"""ADMMQuantizer under DDP and FSDP2, in real processes. The reference is one process on the whole batch."""

import copy
import os
import signal
from dataclasses import astuple

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor.parallel import RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import qadmm
from qadmm.distributed import whole
from tests import networks, ranks
from tests.networks import Conv1D, Zoo, batch, loss, small_mlp
from tests.ranks import assert_identical, codes_and_scales, everyones

STEPS = 12
SETTINGS = [
    {},
    {"grid": "int3-zp", "group_size": 4},
    {"grid": "ternary", "group_size": "tensor", "penalty": "wohlberg"},
    {"method": "admm-q", "penalty": "he", "round_length": 3},
    {"method": "admm-q", "inexactness": 300.0},
    {"method": "admm-r", "round_length": 2, "penalty": 0.1},
    {"method": "admm-s", "soft_weight": 1e-3, "round_length": 3},
    {"method": "pgd", "grid": "int4"},
    {"method": "binary-connect"},
]


def awkward(seed=0):
    """Rows that do not divide, a shard that is empty, and a weight that is sharded along its inputs."""
    torch.manual_seed(seed)
    layers = [nn.Linear(10, 7), nn.Tanh(), Conv1D(5, 7), nn.Tanh(), nn.Linear(5, 1), nn.Linear(1, 3)]
    return nn.Sequential(*layers).double()


def shard(model, mesh=None, **options):
    mesh = mesh or init_device_mesh("cpu", (dist.get_world_size(),))
    fully_shard(model[0], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def quantizer(model, rate=0.02, **options):
    base = torch.optim.Adam([parameter for parameter in model.parameters() if parameter.requires_grad], rate)
    return qadmm.ADMMQuantizer(model, base, **{"grid": "binary", "total_steps": STEPS} | options)


def train(model, optimizer, steps=range(STEPS), alone=False):
    rank, count = (0, 1) if alone else (dist.get_rank(), dist.get_world_size())
    for step in steps:
        inputs, labels = (part[:60][rank::count] for part in batch(model, step))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()


def own_batches(model, rank=None):
    rank = dist.get_rank() if rank is None else rank
    return [batch(model, 100 + 10 * rank + index)[0][: 64 - 20 * rank] for index in range(3)]


def reference(model, **options):
    optimizer = quantizer(model, synchronize=False, **options)
    train(model, optimizer, alone=True)
    return optimizer


def assert_match(optimizer, expected):
    layers = expected.diagnostics().layers
    for name, layer in optimizer.diagnostics().layers.items():
        figures, wanted = ([*astuple(one)[:4], one.penalty or 0] for one in (layer, layers[name]))
        assert figures == pytest.approx(wanted, rel=1e-4, abs=1e-6)
    torch.testing.assert_close(codes_and_scales(optimizer.finalize()), codes_and_scales(expected.finalize()))


def state_of(model):
    return {name: whole(tensor).clone() for name, tensor in model.state_dict().items()}


def _ddp_matches_one_process():
    for options in SETTINGS:
        model = awkward(seed=dist.get_rank())  # DDP sends rank 0's weights, before or after the optimizer is built
        optimizer = quantizer(model, **options)
        train(DistributedDataParallel(model), optimizer)
        assert_match(optimizer, reference(awkward(), **options))
        assert_identical(everyones(codes_and_scales(optimizer.finalize())))


def _the_base_optimizer_may_be_sharded():
    model = awkward()
    base = ZeroRedundancyOptimizer(model.parameters(), torch.optim.Adam, lr=0.02)
    optimizer = qadmm.ADMMQuantizer(model, base, "binary", STEPS)
    train(DistributedDataParallel(model), optimizer)
    assert_match(optimizer, reference(awkward()))


def _ddp_shares_a_calibrated_start():
    for method in ("proximal", "admm-r"):
        model = DistributedDataParallel(small_mlp())
        first = copy.deepcopy(model.module)
        optimizer = quantizer(model, method=method, calibration=own_batches(model))
        quantizer(first, method=method, calibration=own_batches(model, 0), synchronize=False)
        assert_identical([model.module.state_dict(), first.state_dict()])
        train(model, optimizer)
        assert_identical(everyones(codes_and_scales(optimizer.finalize())))


def _batch_norm_is_refreshed_from_all_ranks(folder):
    for wrap in (DistributedDataParallel, shard):
        model, path = wrap(small_mlp()), folder / f"{wrap.__name__}.safetensors"
        optimizer = quantizer(model)
        train(model, optimizer)
        weights = optimizer.finalize(own_batches(model))
        model.eval()(batch(model, 0)[0]).sum().item()  # FSDP2 keeps the root's weights gathered after this
        qadmm.save(model, weights, path)
        loaded = qadmm.load(small_mlp(), path)
        with torch.no_grad():
            torch.testing.assert_close(loaded.eval()(batch(model, 1)[0]), model(batch(model, 1)[0]))
        hidden = loaded[0](torch.cat([*own_batches(model, 0), *own_batches(model, 1)]))
        torch.testing.assert_close(loaded[1].running_mean, hidden.mean(0))
        torch.testing.assert_close(loaded[1].running_var, hidden.var(0), rtol=0.1, atol=0)
        assert all(len(row.abs().unique()) == 1 for row in loaded[0].weight)


def _one_rank_may_finalize_and_save_under_ddp(folder):
    model = DistributedDataParallel(small_mlp())
    optimizer = quantizer(model)
    train(model, optimizer)
    if dist.get_rank() == 1:
        qadmm.save(model, optimizer.finalize(), folder / "alone.safetensors")
    dist.barrier()
    loaded = qadmm.load(small_mlp(), folder / "alone.safetensors")
    assert_identical([loaded[0].weight.detach(), optimizer.finalize()["0.weight"].dequantize()])


def test_ddp(tmp_path):
    ranks.run(2, _ddp, tmp_path)


def _ddp(folder):
    _ddp_matches_one_process()
    _the_base_optimizer_may_be_sharded()
    _ddp_shares_a_calibrated_start()
    _batch_norm_is_refreshed_from_all_ranks(folder)
    _one_rank_may_finalize_and_save_under_ddp(folder)


def _fsdp_matches_one_process(shape, settings):
    mesh = init_device_mesh("cpu", shape, mesh_dim_names=("replicate", "shard")[-len(shape) :])
    for options in settings:
        model = shard(awkward(), mesh)
        optimizer = quantizer(model, **options)
        train(model, optimizer)
        state = optimizer.state_dict()["state"][0]
        for name in {"admm0_codes", "admm0_dual", "admm0_latent"} & state.keys():
            assert state[name].placements == model[0].weight.placements
            assert len(state[name].to_local()) == len(model[0].weight.to_local()) < 7
        assert_match(optimizer, reference(awkward(), **options))


@pytest.mark.parametrize(
    ("count", "shape", "settings"), [(2, (2,), SETTINGS), (3, (3,), SETTINGS[1::5]), (4, (2, 2), SETTINGS[2:3])]
)
def test_fsdp2_matches_one_process(count, shape, settings):
    ranks.run(count, _fsdp_matches_one_process, shape, settings)


def _calibration_before_or_after_sharding():
    options = {"grid": "int2", "calibration": own_batches(awkward())}
    expected = reference(awkward(), grid="int2", calibration=own_batches(awkward(), 0))
    model = shard(awkward())
    optimizer = quantizer(model, **options)
    train(model, optimizer)
    assert_match(optimizer, copy.deepcopy(expected))

    model = awkward()
    optimizer = quantizer(model, **options)
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.param_groups[0]["params"] = list(shard(model).parameters())  # as accelerate does
    train(model, optimizer)
    assert_match(optimizer, expected)


def _every_kind_of_layer_may_be_sharded():
    results, mesh = [], init_device_mesh("cpu", (2,))
    for sharded in (False, True):
        torch.manual_seed(0)
        model = Zoo().double().to(memory_format=torch.contiguous_format)
        for part in (model.attention, [model.conv, model.batch_norm, model.up], model) if sharded else ():
            fully_shard(part, mesh=mesh)
        optimizer = quantizer(model, grid="int2", group_size=5, calibration=[batch(model, 0)])
        networks.train(model, optimizer, range(STEPS))
        results.append(codes_and_scales(optimizer.finalize()))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-6)


def _validation_leaves_training_alone():
    results = []
    for validate in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(10, 9), nn.LayerNorm(9), nn.ReLU(), nn.Linear(9, 3))
        model[3].weight.requires_grad_(False)
        shard(model, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
        optimizer = quantizer(model, calibration=own_batches(model))
        for step in range(STEPS if validate else 0):
            train(model, optimizer, [step])
            with optimizer.quantized(), torch.no_grad():
                model(batch(model, 0)[0])
                assert all(len(row.abs().unique()) == 1 for row in whole(model[3].weight))
        train(model, optimizer, range(0 if validate else STEPS))
        results.append(state_of(model))
    assert_identical(results)


def test_fsdp2_with_calibration_mixed_precision_and_a_frozen_weight():
    ranks.run(2, _fsdp_extras)


def _fsdp_extras():
    _calibration_before_or_after_sharding()
    _every_kind_of_layer_may_be_sharded()
    _validation_leaves_training_alone()


CHECKPOINTS = {
    "plain": ({}, {}),
    "flat": ({"method": "admm-r", "round_length": 2}, {"flatten_optimizer_state_dict": True}),
    "quantized": ({"grid": "int3-zp"}, {}),
}


def _parts(name, seed):
    model = awkward(seed)
    model[2].weight.requires_grad_(False)
    model = shard(model) if dist.get_world_size() > 1 else model
    options, layout = CHECKPOINTS[name]
    return model, quantizer(model, **options), StateDictOptions(**layout)


def _save(model, optimizer, layout, path):
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer, options=layout), strict=True)), checkpoint_id=path)


def _load(model, optimizer, layout, path):
    state = dict(zip("mo", get_state_dict(model, optimizer, options=layout), strict=True))
    dcp.load(state, checkpoint_id=path)
    set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"], options=layout)


def _train_and_save(folder):
    results = {}
    for name in CHECKPOINTS:
        model, optimizer, layout = _parts(name, 0)
        train(model, optimizer, range(5))
        with optimizer.quantized() if name == "quantized" else torch.no_grad():
            _save(model, optimizer, layout, folder / name)
        train(model, optimizer, range(5, STEPS))
        results[name] = codes_and_scales(optimizer.finalize()), state_of(model)
        _load(model, optimizer, layout, folder / name)  # a rollback, into an optimizer that has stepped
        train(model, optimizer, range(5, STEPS))
        assert_identical([results[name], (codes_and_scales(optimizer.finalize()), state_of(model))])
    return results


def _resume(folder):
    results = {}
    for name in CHECKPOINTS:
        model, optimizer, layout = _parts(name, 1)
        _load(model, optimizer, layout, folder / name)
        train(model, optimizer, range(5, STEPS))
        results[name] = codes_and_scales(optimizer.finalize()), state_of(model)
    return results


def test_a_distributed_checkpoint_of_two_ranks_resumes_on_one_or_three(tmp_path):
    expected = ranks.run(2, _train_and_save, tmp_path)[0]
    for count in (1, 3):
        torch.testing.assert_close(ranks.run(count, _resume, tmp_path)[-1], expected, rtol=1e-5, atol=1e-6)


def _until_killed(folder, kill_at):
    model, optimizer, layout = _parts("plain", 0)
    start = 0
    if (folder / ".metadata").exists():
        _load(model, optimizer, layout, folder)
        start = 5
    for step in range(start, STEPS):
        if step == kill_at and dist.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        train(model, optimizer, [step])
        if step == 4:
            _save(model, optimizer, layout, folder)
    return state_of(model)


def test_a_killed_rank_stops_the_others_and_the_job_resumes(tmp_path):
    survivor, killed = ranks.run(2, _until_killed, tmp_path / "killed", 8, stop_on_failure=False)
    assert killed is None and "Connection" in survivor
    assert_identical([ranks.run(2, _until_killed, tmp_path / name, None) for name in ("killed", "whole")])


def _disagreements_are_named():
    rank = dist.get_rank()
    for options, message in [
        ({"total_steps": 10 + rank}, "total_steps is 10 on rank 0 and 11 on rank 1"),
        ({"grid": ("binary", "ternary")[rank]}, r"0\.weight is .*binary.* on rank 0 and .*ternary"),
        ({"seed": rank, "method": "admm-r"}, "seed is 0"),
        ({"rate": (0.1, 0.2)[rank]}, r"lr is 0\.1 on rank 0 and 0\.2"),
        ({"penalty": lambda progress: 1 + rank * progress}, "penalty is"),
        ({"calibration": own_batches(small_mlp()) if rank else None}, "calibration is False"),
    ]:
        with pytest.raises(qadmm.QadmmError, match=message):
            quantizer(small_mlp(), **options)
    model = small_mlp()
    optimizer = quantizer(model)
    if rank:
        optimizer.load_state_dict(reference(small_mlp()).state_dict())
    with pytest.raises(qadmm.QadmmError, match=f"go on from is 0 on rank 0 and {STEPS} on rank 1"):
        train(model, optimizer)


def _a_failure_on_one_rank_is_raised_on_all(folder):
    model = small_mlp()
    batches = [] if dist.get_rank() else own_batches(model)
    with pytest.raises(qadmm.QadmmError, match="no batches to calibrate"):
        quantizer(model, calibration=batches)
    before = state_of(model)
    with pytest.raises(qadmm.QadmmError, match="no batches to refresh"):
        quantizer(model).finalize(batches)
    assert_identical([before, state_of(model)])
    model = shard(model)
    optimizer = quantizer(model)
    with pytest.raises(qadmm.QadmmError, match="is a folder"):
        qadmm.save(model, optimizer.finalize(), folder)


def _unsupported_wrappers_are_refused():
    for original in (False, True):
        inner = small_mlp()
        early = quantizer(inner)
        model = FullyShardedDataParallel(inner, device_id=torch.device("cpu"), use_orig_params=original)
        for build in (lambda m=model: quantizer(m), lambda m=inner: quantizer(m), early.step, early.finalize):
            with pytest.raises(qadmm.QadmmError, match="FSDP1"):
                build()
    model = parallelize_module(small_mlp(), init_device_mesh("cpu", (2,)), {"3": RowwiseParallel()})
    with pytest.raises(qadmm.QadmmError, match="Tensor parallelism"):
        quantizer(model)
    model = small_mlp()
    optimizer = quantizer(model)
    loss(shard(model), 0).backward()
    with pytest.raises(qadmm.QadmmError, match="Shard the model first"):
        optimizer.step()


def _calls_that_need_whole_weights_say_so(folder):
    model = shard(small_mlp())
    for call in (
        lambda: qadmm.load(model, folder / "absent"),
        lambda: qadmm.calibrate(model, [batch(model, 0)]),
        lambda: qadmm.export_onnx(model, {}, batch(model, 0)[0], folder / "absent"),
    ):
        with pytest.raises(qadmm.QadmmError, match="not sharded"):
            call()


def test_faults_are_named_on_every_rank(tmp_path):
    ranks.run(2, _faults, tmp_path)


def _faults(folder):
    _calls_that_need_whole_weights_say_so(folder)
    _disagreements_are_named()
    _a_failure_on_one_rank_is_raised_on_all(folder)
    _unsupported_wrappers_are_refused()
