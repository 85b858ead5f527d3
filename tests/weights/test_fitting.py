"""Fits of scales under an importance, and the pieces in which a layer is solved."""

import pytest
import torch

from benchmarks import llama_cpp
from qadmm.calibration.layer import LayerSolver
from qadmm.calibration.metric import Metric
from qadmm.calibration.problem import LayerProblem
from qadmm.grids import as_grid
from qadmm.weights import Layout, Scheme


def problem_of(name, rows=16, inputs=256, group_size=48):
    """The Hessian is diagonal, so only the choice of scales matters."""
    weight, scheme = (
        torch.randn(rows, inputs) / 30,
        Scheme.fitting(as_grid(name), Layout((rows, inputs), 0, group_size)),
    )
    return LayerProblem(scheme, weight, weight, Metric(torch.randn(inputs).exp().diag()[None]))


def error(problem, values):
    return ((values - problem.centre).square() * problem.columns.root[0].square()).sum()


@pytest.mark.parametrize("name", ["binary", "ternary", "int3", "int4-zp", "q4_0", "q2_k", "iq4_nl", "mxfp4"])
def test_an_importance_counts_like_repeated_values(name):
    grid, values, counts = as_grid(name), torch.randn(40, 1, 16), torch.randint(1, 5, (16,))
    repeated = values.repeat_interleave(counts, 2)
    weighted, plain = grid.fit(values, counts.float().view(1, 1, -1)), grid.fit(repeated)
    ours, theirs = ((grid.quantize(repeated, scales) - repeated).square().sum() for scales in (weighted, plain))
    assert float(ours) == pytest.approx(float(theirs), rel=2e-3)


@pytest.mark.skipif(llama_cpp.library() is None, reason=llama_cpp.MISSING)
@pytest.mark.parametrize("name", ["q4_0", "iq4_nl", "q2_k", "q4_k"])
def test_the_solver_beats_ggml_with_only_a_diagonal_to_go_by(name):
    problem = problem_of(name)
    theirs = llama_cpp.quantize(problem.centre, name, problem.columns.root.flatten().square())
    ours = problem.scheme.decode(*LayerSolver(most_iterations=18)(problem))
    assert error(problem, ours) < error(problem, llama_cpp.dequantize(theirs, name, 256))


def test_pieces_are_independent_and_bounded_off_the_cpu_too(monkeypatch):
    problem, sizes = problem_of("int4", 8192, 64), []

    def backwards(solve, count):
        pieces = [solve(index) for index in reversed(range(count))][::-1]
        sizes.extend(len(piece.codes) for piece in pieces)
        return pieces

    expected = LayerSolver(2, 2, moves=1)(problem)
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    assert torch.equal(LayerSolver(2, 2, moves=1, map_pieces=backwards)(problem).codes, expected.codes)
    assert sizes == [4096, 4096]
