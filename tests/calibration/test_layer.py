"""The statistics against the layers' own outputs, and the layer solve against GPTQ and brute force."""

import itertools
import statistics
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

from benchmarks.calibration import gptq
from qadmm.calibration.capture.uses import take
from qadmm.calibration.layer import LayerSolver
from qadmm.calibration.metric import Metric, Ridge
from qadmm.calibration.normalization import batch_moments, pooled
from qadmm.calibration.options import quick_method
from qadmm.calibration.problem import LayerProblem
from qadmm.grids import as_grid
from qadmm.model import select
from qadmm.solvers.discrete.descent import descend_coupled
from qadmm.weights import Layout, Scheme
from tests.calibration.helpers import correlated, problems


def energy(problem, matrix):
    """‖XWᵀ‖², from the statistics."""
    rows = matrix.unflatten(0, (len(problem.columns.gram), -1))
    return float((rows @ problem.columns.gram * rows).sum())


LAYERS = [
    (partial(nn.Linear, 200, 3), (2, 5, 200)),
    (partial(nn.Linear, 6, 3), (6,)),
    (partial(nn.Conv1d, 4, 6, 3, stride=2, padding=2, dilation=2), (3, 4, 11)),
    (partial(nn.Conv2d, 4, 6, (3, 2), stride=(2, 1), padding=(1, 0), groups=2), (3, 4, 7, 6)),
    (partial(nn.Conv2d, 4, 8, 3, groups=4, padding=1, padding_mode="reflect"), (3, 4, 6, 6)),
    (partial(nn.Conv2d, 3, 4, (2, 4), padding="same", dilation=(3, 1)), (3, 7, 8)),
    (partial(nn.Conv2d, 3, 4, 3, padding="valid"), (2, 3, 5, 5)),
    (partial(nn.Conv3d, 2, 4, 2, stride=2), (2, 2, 5, 4, 6)),
    (partial(nn.ConvTranspose1d, 3, 4, 2, stride=3, padding=2), (2, 3, 7)),
    (partial(nn.ConvTranspose2d, 4, 6, (3, 2), 2, 1, 1, groups=2, dilation=(1, 2)), (2, 4, 5, 4)),
]


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("build", "shape"), LAYERS)
def test_statistics_give_the_energy_of_the_output(build, shape):
    layer, batches = build(bias=False), [torch.randn(shape), torch.randn(shape)]
    [problem] = problems(layer, batches)
    expected = sum(layer(x).square().sum().item() for x in batches)
    assert energy(problem, problem.weight) == pytest.approx(expected, rel=1e-4)


def test_thinned_patches_estimate_the_same():
    layer, x = nn.Conv2d(2, 4, 3, bias=False), torch.randn(40, 2, 34, 34)
    [problem] = problems(layer, list(x.split(8)))
    assert problem.columns.count == 40 * 32
    assert energy(problem, problem.weight) == pytest.approx(layer(x).square().sum().item(), rel=0.05)


def test_a_reused_layer_is_solved_on_all_its_inputs():
    layer, x = nn.Linear(6, 6), torch.randn(40, 6)
    [problem] = problems(nn.Sequential(layer, layer, layer), list(x.split(10)))
    inputs = torch.cat([x, layer(x), layer(layer(x))]).detach()
    torch.testing.assert_close(problem.columns.gram[0], inputs.T @ inputs)


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = (nn.Linear(4, 4) for _ in range(3))

    def forward(self, x):
        return self.a(x) * self.b(x) * self.c(x.mul_(2))


def test_layers_share_statistics_only_while_their_input_is_unchanged():
    x = torch.randn(9, 4)
    a, b, c = (problem.columns for problem in problems(Branches(), [x]))
    assert a is b
    torch.testing.assert_close((a.gram[0], c.gram[0]), (x.T @ x, 4 * x.T @ x))


def test_the_output_metric_is_that_of_the_next_layer():
    model = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 200), nn.Unflatten(1, (50, 2, 2)))  # features, not logits
    model[1].weight.data += 0.3  # couples the channels
    problem, _ = problems(model, [torch.randn(4000, 4)], weighs_outputs=True)
    expected, found = (model[1].weight.T @ model[1].weight).detach(), problem.rows[0].gram[0]
    assert (found / found.trace() - expected / expected.trace()).norm() < 0.2 * (expected / expected.trace()).norm()


def test_moments_survive_a_large_mean():
    x = torch.randn(50, 3, 7) + torch.tensor([0, 30, 3000]).view(3, 1)
    variance, mean = torch.var_mean(x.double(), (0, 2))
    torch.testing.assert_close(
        tuple(pooled(list(map(batch_moments, x.split(20))))), (mean.float(), variance.float()), rtol=1e-3, atol=1e-5
    )


def layer_problem(grid, group_size, inputs=96, channels=32):
    weight, x = torch.randn(channels, inputs), (torch.randn(2000, inputs) @ torch.randn(inputs, inputs)).relu()
    scheme = Scheme(as_grid(grid), Layout((channels, inputs), 0, group_size))
    return LayerProblem(scheme, weight, weight, Ridge((x.T @ x)[None], len(x)))


def error_ratio(problem):
    """On the samples themselves, so both solvers damp only lightly."""
    problem = replace(problem, columns=Ridge(problem.columns.gram, problem.columns.count))
    ours, theirs = (problem.scheme.decode(*solve(problem)) - problem.centre for solve in (LayerSolver(), gptq.blocked))
    return energy(problem, ours) / energy(problem, theirs)


@pytest.mark.filterwarnings("ignore:fast_hadamard")
@pytest.mark.parametrize(("grid", "group_size"), [("int2", None), ("int3-zp", 64)])
def test_gptq_from_the_paper_agrees_with_brevitas(grid, group_size):
    pytest.importorskip("brevitas")
    problem = layer_problem(grid, group_size, inputs=160)
    assert (gptq.blocked(problem).codes == gptq.brevitas(problem).codes).float().mean() > 0.99


@pytest.mark.parametrize("shape", [(96, 32), (256, 1100)], ids=["small", "in pieces"])
def test_layer_error_is_below_gptq(shape):
    assert error_ratio(layer_problem("int2", 32, *shape)) < 0.85


def test_the_two_sided_solve_comes_near_the_optimum():
    signs, ratios = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=12))).view(-1, 3, 4), []
    for _ in range(10):
        left, right = (Metric((x.T @ x)[None]) for x in (correlated(50, 3), correlated(50, 4)))
        problem = replace(layer_problem("sign", "tensor", 4, 3), columns=right, rows=[left])
        errors = torch.cat([LayerSolver()(problem).codes[None].float(), problem.centre.sign()[None], signs])
        errors -= problem.centre
        ours, rounding, *others = (left.undo_scaling() @ errors @ right.undo_scaling() * errors).sum((1, 2)).tolist()
        ratios.append((ours / min(others), rounding / min(others)))
    ours, rounding = map(statistics.mean, zip(*ratios, strict=True))
    assert ours - 1 < 0.25 * (rounding - 1)


def test_coupled_descent_tracks_its_gradient_and_never_rises():
    rows, columns = (x.T @ x / 200 + 0.01 * torch.eye(x.shape[1]) for x in (correlated(200, 12), correlated(200, 20)))
    origin, steps, grid = torch.randn(12, 20), torch.rand(12, 20) + 0.3, as_grid("int3")
    levels = grid.project(origin / steps)
    gradient, values = rows @ (levels * steps - origin) @ columns, []
    for _ in range(30):
        values.append(float(((levels * steps - origin) * gradient).sum()))
        descend_coupled(rows, columns, grid, levels, steps, gradient, 1)
    torch.testing.assert_close(gradient, rows @ (levels * steps - origin) @ columns, atol=1e-3, rtol=1e-3)
    assert all(new <= old * 1.0001 for old, new in itertools.pairwise(values))
    assert values[-1] < 0.6 * values[0]


@pytest.mark.parametrize("arrange", [lambda x: x.movedim(1, -1), lambda x: x[1:, ::2].movedim(1, -1), lambda x: x])
def test_take_is_indexing_after_flattening(arrange):
    tensor, index = arrange(torch.randn(4, 6, 5, 7)), torch.tensor([0, 3, 17, 104])
    assert torch.equal(take(tensor, index, 3), tensor.flatten(0, 2)[index])


@pytest.mark.parametrize(("grid", "most"), [("int2", 0.75), ("int3", 0.82)])
def test_layer_error_on_the_pretrained_resnet(data_dir, grid, most):
    from benchmarks.common import cifar, normalize, resnet20

    layers = problems(resnet20(), [normalize(cifar("train")[0][:64])], grid)
    assert statistics.geometric_mean(map(error_ratio, layers)) < most


@pytest.mark.parametrize("is_on_grid", [False, True])
def test_a_long_row_is_never_left_behind_rounding(is_on_grid):
    problem = layer_problem("int4", None, 2048, 4)
    scheme, centre = problem.scheme, problem.centre
    rounded = scheme.decode(scheme.encode(centre, scales := scheme.fit(centre)), scales)
    problem = replace(problem, centre=rounded if is_on_grid else centre)
    errors = torch.stack([scheme.decode(*LayerSolver(4, 4, moves=4)(problem)), rounded]) - problem.centre
    ours, rounding = (errors @ problem.columns.undo_scaling() * errors).sum((1, 2)).tolist()
    assert ours <= 0.9 * rounding + 1e-6 * float(centre.square().sum() * problem.columns.gram.diagonal(0, 1, 2).mean())


def test_quick_corrects_unless_a_layer_is_huge():
    def method(width):
        model = torch.nn.Sequential(torch.nn.Linear(width, width), torch.nn.Linear(width, 8))
        return quick_method(select(model, "int4"))

    assert method(1024).follows_float and not method(2048).follows_float
