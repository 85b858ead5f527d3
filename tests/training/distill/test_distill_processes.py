"""distill under DDP and FSDP2, in real processes. The reference is one process on the whole batch."""

import itertools

import pytest
import torch
from torch import distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from qadmm import QadmmError
from qadmm.distributed import whole
from qadmm.model import named_tensors
from qadmm.training.distill import checkpoint
from tests import ranks
from tests.distillation import batches, convolutional, distill, images, rounded, teacher, two_stages

GRID = {"*": "ternary", "7": None}


def wrapped(kind, build=teacher):
    model = build().double()
    if kind == "fsdp":
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        fully_shard(model[4], mesh=mesh)
        return fully_shard(model, mesh=mesh, ignored_params={model[1].weight})
    return DistributedDataParallel(model) if kind == "ddp" else model


def state(model):
    return {name: whole(tensor).clone() for name, tensor in named_tensors(model).items()}


def run(model, rank, count, **options):
    """Only the first process's calibration counts."""
    data, calibration = ([one.double() for one in batches(10, seed=seed)] for seed in (0, 1 + rank))
    own = [one.chunk(count)[rank] for one in data]
    weights = distill(model, own, GRID, **{"steps": 20, "calibration": [calibration[0][:4]]} | options)
    return state(model), ranks.codes_and_scales(weights), weights.start_distance, weights.end_distance


def run_on_images(kind, rank):
    """Blocks and ranges are measured on each process's own batch, so only the processes themselves must agree."""
    model, start = wrapped(kind, convolutional), rounded(convolutional(), "int2")
    weights = distill(model, [one.double() for one in images(seed=rank)], start=start, activations="int8", steps=12)
    assert weights.improved and any(":" in name for name in weights.activations)
    return state(model), ranks.codes_and_scales(weights), [one.scale for one in weights.activations.values()]


def job(kind, path):
    place, results = (dist.get_rank(), 2), {}
    results["plain"], results["top"] = run(model := wrapped(kind), *place), run(wrapped(kind), *place, top_logits=3)
    model(batches()[0].double()).sum().backward()  # the wrapper still works
    ranks.assert_identical(ranks.everyones([whole(one.grad) for one in model.parameters()]))

    def broken(count):
        yield from itertools.islice(itertools.cycle(one.double().chunk(2)[place[0]] for one in batches(10)[:9]), count)
        raise OSError("unreadable")

    if kind == "ddp":
        results["scales"] = run(wrapped(kind), *place, train="scales")
        weights = distill(model := wrapped(kind, two_stages), [x.double() for x in images(seed=place[0])], steps=64)
        results["stages"] = state(model), ranks.codes_and_scales(weights), weights.end_distance
    else:
        with pytest.raises(QadmmError, match="takes no sharded model"):
            run(wrapped(kind), *place, train="scales")
    results["images"] = run_on_images(kind, place[0])
    checkpoint.INTERVAL, model = 0, wrapped(kind)
    before, calibration = state(model), [batches(10, seed=1)[0][:4].double()]
    held_out = [batches(10)[9].double().chunk(2)[place[0]]]
    options = {"steps": 20, "calibration": calibration, "checkpoint": path, "held_out": held_out}
    with pytest.raises((OSError, QadmmError), match="unreadable"):
        distill(model, broken(11 if place[0] else 99), GRID, **options)
    ranks.assert_identical([before, state(model)])
    results["resumed"] = run(model, *place, checkpoint=path)
    with pytest.raises(QadmmError, match="steps is 20 on rank 0 and 21 on rank 1"):
        run(wrapped(kind), *place, steps=20 + place[0])
    return results


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_two_processes_end_as_one_does(kind, tmp_path):
    first, second = ranks.run(2, job, kind, tmp_path / "run.pt")
    ranks.assert_identical([first, second])
    ranks.assert_identical([first["plain"], first["resumed"]])
    assert first["plain"][3] < first["plain"][2]
    for name, options in {
        "plain": {},
        "top": {"top_logits": 3},
        "resumed": {"checkpoint": tmp_path / "run.pt"},
        **({"scales": {"train": "scales"}} if kind == "ddp" else {}),
    }.items():
        torch.testing.assert_close(first[name], run(wrapped("plain"), 0, 1, **options), rtol=1e-3, atol=1e-4)
