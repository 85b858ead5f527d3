"""What keeps a solve from fitting its samples too closely: cross-validation, and weights for the rows."""

import pytest
import torch
from torch import nn

from qadmm.calibration.layer import LayerSolver
from qadmm.calibration.metric import InputMetric, Ridge
from qadmm.calibration.problem import LayerProblem, Regression
from qadmm.calibration.statistics import Statistics
from qadmm.grids import as_grid
from qadmm.weights import Layout, Scheme
from tests.calibration.helpers import Custom, correlated, problems, rounded_copy


def metric_of(x, kind=InputMetric, held=64, margin=0.7):
    return kind((x.T @ x)[None], len(x), x[None, :held], margin)


def damping(metric):
    return float((metric.undo_scaling() - metric.gram)[0].diagonal().median() / metric.gram[0].diagonal().median())


def test_held_out_predictions_are_those_of_a_fit_without_them():
    x, y = correlated(200, 12), torch.randn(200, 3)
    ridge = metric_of(x, Ridge, held=20)
    predicted = ridge.predict_held_out((y.T @ x)[None], y[None, :20])[0]
    without = torch.linalg.solve(ridge.undo_scaling()[0] - x[:20].T @ x[:20], x[20:].T @ y[20:])
    torch.testing.assert_close(predicted, x[:20] @ without, atol=5e-3, rtol=0)


def test_damping_follows_what_held_out_rows_show():
    """Both have as many rows, but in one they repeat in runs, as the tokens of a document do."""
    varied = correlated(1024, 64)
    repeated = correlated(64, 64).repeat_interleave(16, 0)
    assert damping(metric_of(repeated, held=256)) > 1.5 * damping(metric_of(varied, held=256))


def test_the_damped_hessian_does_better_on_new_inputs_of_another_kind():
    weight, sizes = torch.randn(64, 128), torch.arange(1, 129) ** -0.5
    x, other = ((torch.randn(rows, 128) * sizes) @ torch.linalg.qr(torch.randn(128, 128))[0] for rows in (256, 4000))
    scheme = Scheme(as_grid("int3"), Layout((64, 128), 0, 32))

    def error(kind):
        solution = LayerSolver(most_iterations=18)(LayerProblem(scheme, weight, weight, metric_of(x, kind)))
        return float((other @ (scheme.decode(*solution) - weight).T).square().sum())

    assert error(InputMetric) < 0.9 * error(Ridge)


def test_a_correction_that_only_fits_noise_is_dropped():
    """The stream's error depends on inputs that the second layer does not see."""
    model = Custom(lambda self, x: self.a(x[:, :32]) + self.b(x[:, 32:]), a=nn.Linear(32, 32), b=nn.Linear(96, 32))
    x = torch.randn(256, 128)
    _, second = problems(model, list(x.split(64)), "binary", follows_float=True)
    lost = (model.a(x[:, :32]) - rounded_copy(model, "binary").a(x[:, :32])).detach()
    assert (second.centre - second.weight).norm() < 0.15 * torch.linalg.lstsq(x[:, 32:], lost).solution.norm()


def test_rows_that_do_not_reach_the_output_count_for_little():
    """Only each sequence's first position is read, and it alone has the first inputs."""
    model, x = (
        Custom(lambda self, x: self.b(self.a(x)[:, 0]), a=nn.Linear(8, 8), b=nn.Linear(8, 8)),
        torch.randn(99, 9, 8),
    )
    x[:, 0, 4:], x[:, 1:, :4] = 0, 0
    plain, weighted = (problems(model, [x], weighs_outputs=on)[0].columns.gram[0].diagonal() for on in (False, True))
    assert plain[:4].sum() < 0.2 * plain[4:].sum() and weighted[:4].sum() > 10 * weighted[4:].sum()


def test_layers_with_one_input_share_their_weighted_hessian():
    layers = {name: nn.Linear(8, 8) for name in "abc"}
    model = Custom(lambda self, x: self.c(self.a(x) * self.b(x)), **layers)
    first, second, _ = problems(model, [torch.randn(99, 8)], weighs_outputs=True)
    assert first.columns is second.columns


@pytest.mark.parametrize(("between", "is_corrected"), [(nn.RMSNorm(32), True), (nn.Softsign(), False)])
def test_the_stream_is_corrected_through_a_norm(between, is_corrected):
    layers = {name: nn.Linear(32, 32, bias=False) for name in "ab"}
    model = Custom(lambda self, x: self.a(x) + self.between(self.b(x)), between=between, **layers)
    for gain in between.parameters():
        gain.data = torch.linspace(2, 4, 32) * torch.tensor([1, -1]).repeat(16)
    x = torch.randn(4000, 32)
    _, second = problems(model, [x], "int2", follows_float=True)
    quantized = rounded_copy(model, {"a": "int2"})
    before = (quantized(x) - model(x)).square().sum()
    quantized.b.weight.data = second.centre
    assert float((quantized(x) - model(x)).square().sum() / before) == pytest.approx(1 - is_corrected, abs=0.2)


@pytest.mark.parametrize("is_rare", [False, True])
def test_a_correction_stays_in_proportion_to_a_typical_error(is_rare):
    """The first input explains the deficit, in every row or in one of 32. Cross-validation approves of both."""
    x, weight, change = torch.randn(1024, 16), torch.randn(8, 16), torch.zeros(8, 16)
    x[:, 0] *= torch.arange(1024) % 32 == 0 if is_rare else 1
    change[:, 0] = 4
    rows, deficit = torch.cat([x, torch.ones(1024, 1)], 1)[None], (x @ change.T + 0.04 * torch.randn(1024, 8))[None]
    sums = {"total": x.sum(0)[None, None], "deficit": deficit.mT @ rows, "samples": 1024, "independent": 1024}
    statistics = Statistics((x.T @ x)[None], 1024, **sums, held_inputs=rows[:, :256], held_errors=deficit[:, :256])
    problem = Regression(weight, statistics, None, False).problem(Scheme(as_grid("int8"), Layout((8, 16))), None, False)
    moved = float((problem.centre - weight).norm())
    assert moved < 0.04 * weight.norm() if is_rare else moved == pytest.approx(float(change.norm()), rel=0.05)
