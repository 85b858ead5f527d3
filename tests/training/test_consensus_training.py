"""ConsensusQuantizer in real processes. The published methods are checked against the in-process solver."""

import copy
import io
import os
import signal
from contextlib import nullcontext

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import qadmm
from qadmm import solvers
from qadmm.admm import CyclicBlocks, RandomBlocks
from tests import ranks
from tests.networks import batch, loss, small_mlp, snapshot
from tests.ranks import assert_identical, codes_and_scales, everyones

STEPS, LENGTH = 18, 4
METHODS = ["proximal", "admm-q", "linearized"]
RULES = [CyclicBlocks(), CyclicBlocks(2), RandomBlocks(0.6, seed=3)]


def build(seed=0, model=None, rate=0.02, **options):
    torch.manual_seed(seed)
    model = model or small_mlp()
    settings = {"grid": "binary", "total_steps": STEPS, "round_length": LENGTH} | options
    return model, qadmm.ConsensusQuantizer(model, torch.optim.Adam(model.parameters(), rate), **settings)


def train(model, optimizer, steps=range(STEPS), data=None):
    for step in steps:
        optimizer.zero_grad()
        if optimizer.active:
            loss(model, step + 1000 * (dist.get_rank() if data is None else data)).backward()
        optimizer.step()


def finished(model, optimizer):
    """BatchNorm's count of batches is each rank's own."""
    weights = codes_and_scales(optimizer.finalize())
    return weights, {name: tensor for name, tensor in snapshot(model).items() if tensor.is_floating_point()}


def quadratic(rank):
    generator = torch.Generator().manual_seed(rank)
    root, centre = torch.randn(8, 6, generator=generator).double(), 2 * torch.randn(6, generator=generator).double()
    return root.T @ root / 8, centre


def _on_quadratics(method, blocks, rounds, rho, lipschitz):
    """The shared y after `rounds`. L-BFGS makes each of admm-q's steps an exact solve."""
    (curvature, centre), model = quadratic(dist.get_rank()), nn.Linear(6, 1, bias=False).double()
    nn.init.zeros_(model.weight)
    exact = {"max_iter": 60, "tolerance_grad": 1e-9, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    base = torch.optim.SGD(model.parameters(), 1 / lipschitz)
    base = base if method == "linearized" else torch.optim.LBFGS(model.parameters(), **exact)
    options = {"method": method, "round_length": 1, "penalty": rho, "blocks": blocks}
    optimizer = qadmm.ConsensusQuantizer(model, base, qadmm.Lattice(2**-5), 100, **options)

    def closure():
        optimizer.zero_grad()
        value = (model.weight[0] - centre) @ curvature @ (model.weight[0] - centre) / 2
        value.backward()
        return value

    for _ in range(rounds):
        optimizer.step(closure)
    return optimizer.finalize()["weight"].dequantize(torch.float64)[0]


def _published(rounds, rho, lipschitz):
    return [_on_quadratics(method, blocks, rounds, rho, lipschitz) for method in METHODS[1:] for blocks in RULES]


def test_the_published_methods_follow_the_in_process_solver():
    def term(curvature, centre):
        return solvers.Term(lambda x: (x - centre) @ curvature @ (x - centre) / 2, lipschitz=5.0)

    agents, start = [term(*quadratic(rank)) for rank in range(3)], torch.zeros(6).double()
    lattice = solvers.Term(prox=lambda point, _: (point * 32).round() / 32)
    options = {"regularizer": lattice, "penalty": 4.0, "max_iterations": 6, "tol": 1e-12}
    expected = [
        solvers.solve_consensus(agents, start, blocks=blocks, proximal=proximal, **options).x
        for proximal in (False, True)
        for blocks in RULES
    ]
    assert len({tuple(x.tolist()) for x in expected}) == 6
    assert_identical([expected, *ranks.run(3, _published, 5, 4.0, 5.0)])


def _ranks_differ_but_share_one_discrete_model():
    for method in METHODS:
        for blocks in RULES[::2]:
            model, optimizer = build(dist.get_rank(), method=method, blocks=blocks, grid="int3-zp", group_size=4)
            train(model, optimizer, range(STEPS - 3))
            duals = everyones(optimizer.state_dict()["state"][0]["admm0_consensus_dual"])
            assert not torch.equal(*duals)
            before = snapshot(model)
            with optimizer.quantized() as weights:
                assert_identical(everyones((codes_and_scales(weights), model[0].bias.data, model[1].running_var)))
            assert_identical([before, snapshot(model)])
            train(model, optimizer, range(STEPS - 3, STEPS))
            assert_identical(everyones(finished(model, optimizer)))
    model, optimizer = build(calibration=[batch(small_mlp(), dist.get_rank())])
    train(model, optimizer)
    optimizer.finalize([batch(model, dist.get_rank())])
    assert_identical(everyones(snapshot(model)))


def _one_collective_per_round():
    model, optimizer = build()
    train(model, optimizer, range(1))
    group, counts = dist.group.WORLD, []
    for step in range(1, STEPS):
        before = group._get_sequence_number_for_group()
        train(model, optimizer, [step])
        with optimizer.quantized():
            counts.append(group._get_sequence_number_for_group() - before)
    assert counts == [int(done % LENGTH == 0 or done == STEPS) for done in range(2, STEPS + 1)]


def _an_idle_rank_keeps_its_weights_and_dual():
    model, optimizer = build(blocks=CyclicBlocks(2))
    seen = []
    for number in range(4):
        seen.append(optimizer.active)
        before = copy.deepcopy([model.state_dict(), optimizer.state_dict()["state"][0]["admm0_consensus_dual"]])
        train(model, optimizer, range(LENGTH * number, LENGTH * (number + 1) - 1))
        assert torch.equal(before[0]["0.weight"], model[0].weight) != seen[-1]
        train(model, optimizer, [LENGTH * (number + 1) - 1])
        assert torch.equal(before[1], optimizer.state_dict()["state"][0]["admm0_consensus_dual"]) != seen[-1]
    assert seen == [[True, True, False, True], [True, False, True, False]][dist.get_rank()]


def _the_dual_shrinks_with_the_learning_rate():
    duals = []
    for factor in (1, 0.25, 100):
        model, optimizer = build(blocks=CyclicBlocks(2))
        train(model, optimizer, range(LENGTH * (2 - dist.get_rank())))
        optimizer.param_groups[0]["lr"] *= factor
        train(model, optimizer, range(LENGTH))  # this rank sits out
        duals.append(optimizer.state_dict()["state"][0]["admm0_consensus_dual"].clone())
        train(model, optimizer, range(LENGTH * dist.get_rank()))
    assert duals[0].any()
    assert_identical([duals[0], 4 * duals[1], duals[2]])


def _resuming_is_exact():
    for method, inside in zip(METHODS * 2, [False] * 3 + [True] * 3, strict=True):
        (model, optimizer), file = build(method=method, blocks=RULES[2]), io.BytesIO()
        train(model, optimizer, range(6))
        with optimizer.quantized() if inside else nullcontext():
            torch.save([model.state_dict(), optimizer.state_dict()], file)
        train(model, optimizer, range(6, STEPS))
        resumed = build(1, method=method, blocks=RULES[2])
        for part, state in zip(resumed, torch.load(io.BytesIO(file.getvalue())), strict=True):
            part.load_state_dict(state)
        train(*resumed, range(6, STEPS))
        assert_identical([finished(model, optimizer), finished(*resumed)])


def _an_overflow_on_one_rank_keeps_the_rounds_aligned():
    for overflow in (1, torch.inf):
        (model, optimizer), scaler = build(), torch.amp.GradScaler("cpu")
        for step in range(STEPS):
            optimizer.zero_grad()
            factor = overflow if (step, dist.get_rank()) == (LENGTH - 1, 1) else 1
            scaler.scale(loss(model, step + 1000 * dist.get_rank()) * factor).backward()
            scaler.step(optimizer)
            scaler.update()
        plain = build()
        train(*plain)
        assert_identical(everyones(finished(model, optimizer)))
        assert torch.equal(finished(*plain)[1]["3.bias"], model[3].bias) == (overflow == 1)


def _pruned_weights_stay_zero_and_restored_ones_are_kept():
    for method in METHODS:
        torch.manual_seed(0)
        model = small_mlp()
        model[0].weight.data[:, ::2] = 0
        _, optimizer = build(model=model, method=method, grid="int4")
        train(model, optimizer, range(2 * LENGTH))
        with optimizer.quantized():
            best = snapshot(model)
        train(model, optimizer, range(2 * LENGTH, STEPS))
        assert not optimizer.finalize()["0.weight"].codes[:, ::2].any()
        assert not torch.equal(model[0].weight, best["0.weight"])
        model.load_state_dict(best)
        optimizer.finalize()
        torch.testing.assert_close(snapshot(model), best, rtol=0, atol=1e-7)


def test_rounds():
    ranks.run(2, _rounds)


def _rounds():
    _ranks_differ_but_share_one_discrete_model()
    _one_collective_per_round()
    _an_idle_rank_keeps_its_weights_and_dual()
    _the_dual_shrinks_with_the_learning_rate()
    _resuming_is_exact()
    _pruned_weights_stay_zero_and_restored_ones_are_kept()
    _an_overflow_on_one_rank_keeps_the_rounds_aligned()


def _accuracy_on_split_labels():
    """Each rank sees one class only, so it cannot learn the task alone."""
    model, optimizer = build(
        model=nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 3)), rate=0.005, total_steps=200
    )
    for step in range(200):
        inputs, labels = batch(model, step)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels, reduction="none")[
            labels == dist.get_rank()
        ].mean().backward()
        optimizer.step()
    optimizer.finalize()
    inputs, labels = map(torch.cat, zip(*(batch(model, step) for step in range(200, 210)), strict=True))
    return (model(inputs).argmax(1) == labels).float().mean().item()


def test_ranks_with_one_class_each_learn_all_classes():
    assert min(ranks.run(3, _accuracy_on_split_labels)) > 0.6


def _sharded_replicas(folder):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("replica", "shard"))
    group, replica = mesh.get_group("replica"), mesh.get_local_rank("replica")
    for method in METHODS[:2]:
        results = []
        for sharded in (False, True):
            torch.manual_seed(replica)
            model = nn.Sequential(nn.Linear(10, 7), nn.Tanh(), nn.Linear(7, 3)).double()
            model = fully_shard(model, mesh=mesh["shard"]) if sharded else model
            _, optimizer = build(model=model, group=group, method=method)
            train(model, optimizer, range(9), data=replica)
            results.append(codes_and_scales(weights := optimizer.finalize()))
        torch.testing.assert_close(*results)
    qadmm.save(model, weights, folder / "model.safetensors")
    return weights["0.weight"].dequantize(torch.float64)


def test_fsdp2_inside_each_replica_changes_nothing(tmp_path):
    weights = ranks.run(4, _sharded_replicas, tmp_path)
    loaded = qadmm.load(
        nn.Sequential(nn.Linear(10, 7), nn.Tanh(), nn.Linear(7, 3)).double(), tmp_path / "model.safetensors"
    )
    assert_identical([loaded[0].weight.data, *weights])


def _until_killed(folder, kill):
    (model, optimizer), path = build(), folder / f"{dist.get_rank()}.pt"
    if path.exists():
        for part, state in zip((model, optimizer), torch.load(path), strict=True):
            part.load_state_dict(state)
    else:
        train(model, optimizer, range(6))
        torch.save([model.state_dict(), optimizer.state_dict()], path)
    train(model, optimizer, range(6, 10))
    if kill and dist.get_rank() == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    train(model, optimizer, range(10, STEPS))
    whole = build()
    train(*whole)
    assert_identical([finished(model, optimizer), finished(*whole)])


def test_a_killed_rank_stops_the_others_and_the_job_resumes(tmp_path):
    killed, *survivors = ranks.run(3, _until_killed, tmp_path, True, stop_on_failure=False)
    assert killed is None and all("_exchange" in error and "RuntimeError" in error for error in survivors)
    ranks.run(3, _until_killed, tmp_path, False)


def _faults():
    rank = dist.get_rank()
    for options, message in [
        ({"round_length": 4 + rank}, "round_length is 4 on rank 0 and 5 on rank 1"),
        ({"blocks": RandomBlocks(0.5, rank)}, "blocks is"),
        ({"method": METHODS[rank]}, "method is 'proximal' on rank 0"),
        ({"model": nn.parallel.DistributedDataParallel(small_mlp())}, "already joins these ranks"),
        ({"model": fully_shard(small_mlp(), mesh=init_device_mesh("cpu", (2,)))}, "already joins these ranks"),
    ]:
        with pytest.raises(qadmm.QadmmError, match=message):
            build(**options)
    model, optimizer = build()
    plain = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "binary", STEPS)
    for loader, state, message in [
        (optimizer, everyones(optimizer.state_dict())[1 - rank], "Each rank saves and loads its own"),
        (optimizer, build(round_length=5)[1].state_dict(), "round_length"),
        (optimizer, plain.state_dict(), "is an ADMMQuantizer's"),
        (plain, optimizer.state_dict(), "is a ConsensusQuantizer's"),
    ]:
        with pytest.raises(qadmm.QadmmError, match=message):
            loader.load_state_dict(state)
    with pytest.raises(qadmm.QadmmError, match="Non-finite"):
        model[3].bias.data *= torch.nan if rank else 1
        train(model, optimizer)
    model, optimizer = build()
    model[3].bias.requires_grad_(False)
    with pytest.raises(qadmm.QadmmError, match="frozen"):
        train(model, optimizer)


def test_faults_are_named_on_every_rank():
    ranks.run(2, _faults)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "init_process_group"),
        ({"method": "linearised"}, "Did you mean 'linearized'"),
        ({"blocks": 2}, "RandomBlocks"),
        ({"penalty": "wohlberg"}, "a number or a function"),
        ({"penalty": 0}, "positive"),
        ({"round_length": 0}, "round_length"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qadmm.QadmmError, match=message):
        build(**options)
