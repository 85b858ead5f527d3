"""Takes a model of each family through calibration, training, saving, loading and packed inference."""

import copy

import pytest
import torch
from torch import nn

import qadmm
from qadmm.model import select
from qadmm.model.batch_norm import refresh_batch_norm
from qadmm.model.outputs import Reference
from qadmm.model.running import read_batch, run_batch
from tests.families import FAMILIES

GRID, STEPS = "int4", 6


def build(family, seed):
    """Some families start with a head of zeros or with tiny weights, which would hide errors in their layers."""
    torch.manual_seed(seed)
    model = FAMILIES[family][0]().eval()
    for target in select(model, GRID):
        nn.init.normal_(target.parameter, std=target.layout.inputs**-0.5)
    return model


class Case:
    def __init__(self, family):
        self.family, self.model, self.batch = family, build(family, 0), FAMILIES[family][1]()
        refresh_batch_norm(self.model, [self.batch])
        self.reference = self.reference_of(self.model)
        self.calibrated = copy.deepcopy(self.model)
        self.weights = qadmm.calibrate(self.calibrated, [self.batch], GRID, progress=False)

    @torch.no_grad()
    def reference_of(self, model):
        return Reference(run_batch(model, self.batch), read_batch(model, self.batch), "features")

    @torch.no_grad()
    def distance(self, model, reference=None):
        return (reference or self.reference).distance(run_batch(model, self.batch)).item()


@pytest.fixture(scope="module", params=FAMILIES)
def case(request):
    return Case(request.param)


def test_calibration_reaches_every_layer_and_beats_rounding(case):
    rounded = copy.deepcopy(case.model)
    targets = select(rounded, GRID)
    for target in targets:
        target.parameter.data.copy_(
            qadmm.QuantizedWeight.nearest(target.parameter, target.grid, target.layout).dequantize()
        )
    assert case.weights.shares()["float"] < 0.15  # the norms of such narrow models take up to a tenth
    assert set(case.weights.rounded) <= {target.name for target in targets if target.role in ("embedding", "position")}
    assert case.distance(case.calibrated) < 0.9 * case.distance(rounded)


def test_a_plan_spends_its_budget(case):
    grid = qadmm.plan(case.model, [case.batch], 5, grids=["int2", "int4", "int8"], progress=False)
    assert list(grid) == list(case.weights) and 4.5 < grid.bits <= 5
    assert all(row.reached and row.cost > 0 for row in grid.estimates.values())


def test_the_trained_model_is_what_loads_and_runs_packed(case, tmp_path):
    model, path = copy.deepcopy(case.model), tmp_path / "model.safetensors"
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 1e-4), GRID, STEPS)
    for _ in range(STEPS):
        optimizer.zero_grad()
        case.reference.distance(run_batch(model, case.batch)).backward()
        optimizer.step()
    weights = optimizer.finalize([case.batch])
    assert list(weights) == list(case.weights) and case.distance(model) < 0.15
    qadmm.save(model, weights, path)
    trained = case.reference_of(model)
    assert case.distance(qadmm.load(build(case.family, 1), path), trained) < 1e-10
    assert case.distance(qadmm.load(build(case.family, 1), path, packed=True, exact=True), trained) < 1e-8
    packed = qadmm.load(build(case.family, 1), path, packed=True)
    assert list(qadmm.packed_layers(packed)) == list(weights)
    assert case.distance(packed, trained) < 0.3 * case.distance(model)
