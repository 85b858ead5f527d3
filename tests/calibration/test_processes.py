"""`calibrate` with a process group, on gloo."""

import copy
import dataclasses

import pytest
import torch
from torch import distributed as dist
from torch import nn

import qadmm
from qadmm.calibration import SolvedWeights, layer, sweep
from tests import ranks
from tests.calibration.helpers import Custom, correlated, mlp, outputs


def routed(self, x):
    """Only the second batch reaches one expert, and one layer runs twice."""
    x = self.shared(self.shared(self.table(x)).tanh())
    return self.wide(self.experts[int(len(x) == 33)](x).tanh())


def build(kind):
    torch.manual_seed(0)
    if kind == "convolutions":
        layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 8, 3)
        return nn.Sequential(*layers).eval(), list(torch.randn(2, 8, 3, 8, 8))  # fewer batches than processes
    if kind == "replayed":
        return nn.Sequential(mlp(16, 1), mlp(16, 2)), list(correlated(9, 32, 16))
    members = {"table": nn.Embedding(40, 16), "shared": nn.Linear(16, 16), "wide": nn.Linear(16, 700)}
    model = Custom(routed, experts=nn.ModuleList(nn.Linear(16, 16) for _ in range(2)), **members)
    return model, [torch.randint(40, (size,)) for size in (64, 33, 64, 64)]


def calibrated(kind, **options):
    model, batches = build(kind)
    weights = qadmm.calibrate(model, batches, "int3", progress=False, **options)
    assert not weights.rounded
    return outputs(model, batches), model.state_dict()


def everything(folder):
    sweep._LEAST_REPLAYED, world, found, pieces = 0, dist.group.WORLD, {}, []
    for kind in ("convolutions", "replayed", "routed"):
        found[kind] = calibrated(kind, process_group=world)

    def add(self, name, weight):
        real_add(self, name, weight)
        if name == "shared.weight":
            raise OSError("No space left on device")

    real_add, SolvedWeights.add = SolvedWeights.add, add
    with pytest.raises((OSError, qadmm.QadmmError), match="No space left"):
        calibrated("routed", process_group=world, checkpoint=folder)
    SolvedWeights.add, pair = real_add, dist.new_group([1, 2])
    if dist.get_rank():
        real_solver = layer.LayerSolver.__call__

        def counting(self, problem):
            def map_pieces(function, count):
                return self.map_pieces(lambda index: pieces.append(index) or function(index), count)

            return real_solver(dataclasses.replace(self, map_pieces=map_pieces), problem)

        layer.LayerSolver.__call__ = counting
        found["resumed"] = calibrated("routed", process_group=pair, checkpoint=folder)

    model, batches = build("replayed")
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(qadmm.QadmmError, match="differ in their batches"):
        qadmm.calibrate(model, batches[dist.get_rank() :: 3], process_group=world, progress=False)
    with pytest.raises(qadmm.QadmmError, match="The model fails on batch 1"):
        qadmm.calibrate(model, [batches[0], torch.randn(4, 16).long()], process_group=world, progress=False)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    return found, pieces


def test_three_processes_give_the_result_of_one_fail_together_and_resume_as_two(tmp_path):
    results, pieces = zip(*ranks.run(3, everything, tmp_path), strict=True)
    for kind in ("convolutions", "replayed", "routed", "resumed"):
        ranks.assert_identical([one[kind] for one in results if kind in one])
        name = "routed" if kind == "resumed" else kind
        exact, (alone, _) = outputs(*build(name)), calibrated(name)
        # A sum in another order may flip a code, and with it others. The error stays that of one process.
        errors = [float((one - exact).norm()) for one in (results[-1][kind][0], alone)]
        assert errors[0] == pytest.approx(errors[1], rel=0.05), kind
    assert (set(pieces[1]), set(pieces[2])) == ({0}, {1})


def test_something_else_than_a_group_is_refused():
    with pytest.raises(qadmm.QadmmError, match="process_group"):
        qadmm.calibrate(mlp(), [correlated(8, 24)], process_group=2)
