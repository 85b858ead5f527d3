"""The statistics against the layers' own outputs, and the layer solve against GPTQ."""

import copy
import statistics
from functools import partial

import pytest
import torch
from torch import nn

from benchmarks import gptq
from qadmm.calibration.layer import solve_layer
from qadmm.calibration.model import calibrate_targets
from qadmm.calibration.statistics import Statistics
from qadmm.model import select
from qadmm.weights import QuantizedWeight


def gathered(model, batches, grid="int4"):
    """Each target and its statistics. The model is not changed."""
    model, found = copy.deepcopy(model), []

    def solve(target, moments):
        found.append((copy.deepcopy(target), moments))
        return QuantizedWeight.nearest(target.parameter, target.grid, target.layout)

    calibrate_targets(model, batches, select(model, grid), solve=solve, progress=False, follow_float=False)
    return found


def energy(target, weight, moments):
    """‖XWᵀ‖², from the statistics."""
    rows = target.layout.to_matrix(weight.detach()).unflatten(0, (len(moments.gram), -1))
    return float((rows @ moments.gram * rows).sum())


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
    [(target, moments)] = gathered(layer, batches)
    expected = sum(layer(x).square().sum().item() for x in batches)
    assert energy(target, layer.weight, moments) == pytest.approx(expected, rel=1e-4)


def test_thinned_patches_estimate_the_same():
    layer, x = nn.Conv2d(2, 4, 3, bias=False), torch.randn(40, 2, 34, 34)
    [(target, moments)] = gathered(layer, list(x.split(8)))
    assert moments.count < 10_000
    assert energy(target, layer.weight, moments) == pytest.approx(layer(x).square().sum().item(), rel=0.05)


def test_a_reused_layer_is_solved_on_all_its_inputs():
    layer, x = nn.Linear(6, 6), torch.randn(40, 6)
    [(_, moments)] = gathered(nn.Sequential(layer, layer, layer), list(x.split(10)))
    inputs = torch.cat([x, layer(x), layer(layer(x))]).detach()
    torch.testing.assert_close(moments.gram[0], inputs.T @ inputs)


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = (nn.Linear(4, 4) for _ in range(3))

    def forward(self, x, attention_mask=None):
        return self.a(x) + self.b(x) + self.c(x.mul_(2))


def test_layers_share_statistics_only_while_their_input_is_unchanged():
    x = torch.randn(9, 4)
    (_, a), (_, b), (_, c) = gathered(Branches(), [x])
    assert a is b
    torch.testing.assert_close((a.gram[0], c.gram[0]), (x.T @ x, 4 * x.T @ x))


def test_padding_tokens_are_left_out():
    x, mask = torch.randn(3, 5, 4), (torch.arange(5) < torch.tensor([[5], [2], [3]])).long()
    (_, moments), *_ = gathered(Branches(), [{"x": x, "attention_mask": mask}])
    torch.testing.assert_close(moments.gram[0], x[mask == 1].T @ x[mask == 1])


def layer_problem(grid, group_size, inputs=96, channels=32):
    layer, x = nn.Linear(inputs, channels), (torch.randn(2000, inputs) @ torch.randn(inputs, inputs)).relu()
    nn.init.normal_(layer.weight)
    return select(layer, grid, group_size)[0], Statistics((x.T @ x)[None], len(x))


def error_ratio(target, moments):
    ours, theirs = (solve(target, moments).dequantize() - target.parameter for solve in (solve_layer, gptq.blocked))
    return energy(target, ours, moments) / energy(target, theirs, moments)


@pytest.mark.filterwarnings("ignore:fast_hadamard")
@pytest.mark.parametrize(("grid", "group_size"), [("int2", None), ("int3-zp", 64)])
def test_gptq_from_the_paper_agrees_with_brevitas(grid, group_size):
    pytest.importorskip("brevitas")
    problem = layer_problem(grid, group_size, inputs=160)
    assert (gptq.blocked(*problem).codes == gptq.brevitas(*problem).codes).float().mean() > 0.99


@pytest.mark.parametrize("shape", [(96, 32), (256, 1100)], ids=["small", "in pieces"])
def test_layer_error_is_below_gptq(shape):
    assert error_ratio(*layer_problem("int2", 32, *shape)) < 0.85


@pytest.mark.parametrize(("grid", "most"), [("int2", 0.75), ("int3", 0.82)])
def test_layer_error_on_the_pretrained_resnet(data_dir, grid, most):
    from benchmarks.common import cifar, normalize, resnet20

    layers = gathered(resnet20(), [normalize(cifar("train")[0][:64])], grid)
    assert statistics.geometric_mean(error_ratio(*layer) for layer in layers) < most
