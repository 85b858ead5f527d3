"""Consensus and sharing, on nonconvex problems with known answers."""

import math

import pytest
import torch

from qadmm import QadmmError, solvers
from qadmm.admm import CyclicBlocks, RandomBlocks, consensus
from qadmm.solvers import Term

BLOCKS = [None, CyclicBlocks(2), RandomBlocks(0.6, seed=1)]
BALL = Term(prox=lambda v, t: v / v.norm().clamp_min(1))


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def principal_component():
    """Three concave terms -½xᵀCx. Over the unit ball, their sum is least at the top eigenvector of ΣC."""
    data = torch.randn(3, 20, 4, dtype=torch.float64) * tensor(3, 1, 1, 0.5)
    matrices = data.mT @ data / 20
    agents = [Term(lambda x, c=c: -x @ c @ x / 2, torch.linalg.matrix_norm(c, 2).item()) for c in matrices]
    return agents, matrices


def lagrangian_extra(now):
    gap = now.ax - now.y
    return (now.dual * gap + now.penalty * gap**2 / 2).sum()


@pytest.mark.parametrize("proximal", [False, True])
@pytest.mark.parametrize("blocks", BLOCKS, ids=str)
def test_consensus_descends_to_the_top_eigenvector(blocks, proximal):
    (agents, matrices), iterates = principal_component(), []
    options = {"regularizer": BALL, "blocks": blocks, "proximal": proximal, "callback": iterates.append}
    found = solvers.solve_consensus(agents, [0.3] * 4, **options)
    values, vectors = torch.linalg.eigh(matrices.sum(0))
    assert found.status == "solved" and found.stationarity <= 1e-12
    assert found.objective == pytest.approx(-values[-1].item() / 2)
    assert abs(found.x @ vectors[:, -1]).item() == pytest.approx(1)
    torch.testing.assert_close(found.dual, matrices @ found.x, atol=1e-4, rtol=0)
    lagrangian = [
        sum(g.smooth(x) for g, x in zip(agents, now.y, strict=True)) + lagrangian_extra(now) for now in iterates
    ]
    lagrangian = torch.stack(lagrangian)
    # Lemma 2.2 promises descent at every exact step, and Lemma 2.8 that linearized steps stay below the first value.
    assert (lagrangian[1:] - lagrangian[0] if proximal else lagrangian.diff()).max() <= 1e-8
    assert lagrangian.min() >= found.objective - 1e-8


def test_consensus_fails_well_below_the_bound():
    agents = [Term(lambda x: -x @ x / 2, 1.0), Term(lambda x: x @ x - x.sum(), 2.0, convex=True)]
    assert solvers.solve_consensus(agents, [0.0]).x.item() == pytest.approx(1, abs=1e-5)
    assert solvers.solve_consensus(agents, [0.0], penalty=0.5).status == "diverged"


def test_the_solver_matches_the_updates_that_each_agent_would_run_alone():
    agents, matrices = principal_component()
    blocks, rho, start = RandomBlocks(0.5), [100.0, 120.0, 140.0], tensor(0.3, 0.3, 0.3, 0.3)
    found = solvers.solve_consensus(
        agents, start, blocks=blocks, proximal=True, penalty=rho, dual_step=1.2, max_iterations=9
    )
    x, dual = start.repeat(3, 1), torch.zeros(3, 4, dtype=torch.float64)
    for round_number in range(9):
        shared = sum(map(consensus.contribution, x, dual, rho)) / sum(rho)
        for k in blocks.chosen(round_number, 3):
            x[k] = consensus.linearized_step(shared, -matrices[k] @ shared, dual[k], rho[k], agents[k].lipschitz)
            dual[k] = consensus.dual_update(dual[k], x[k], shared, rho[k], 1.2)
    torch.testing.assert_close((found.x, found.local, found.dual), (shared, x, dual))
    pull = dual + tensor(*rho)[:, None] * (x - shared)
    gradients = pull - (matrices @ x[..., None])[..., 0]
    measure = pull.sum(0).square().sum() + gradients.square().sum() + (x - shared).square().sum()
    assert found.status == "iteration_limit" and found.stationarity == pytest.approx(measure.item())


@pytest.mark.parametrize("options", [{}, {"dual_step": 1.3}, {"relaxation": 1.3}, {"penalty": "he"}], ids=str)
def test_consensus_with_an_l1_term_on_a_matrix(options):
    target = tensor([2, -3], [0.2, 0])  # the smooth terms sum to ½‖x‖² - ⟨target, x⟩, and neither is convex
    agents = [
        Term(lambda x: 2 * x.cos().sum() + x.square().sum() / 2, 3.0),
        Term(lambda x: -2 * x.cos().sum() - (target * x).sum(), 2.0),
    ]
    l1 = Term(prox=torch.nn.functional.softshrink, nonsmooth=lambda x: x.abs().sum())
    found = solvers.solve_consensus(agents, torch.zeros_like(target), regularizer=l1, **options)
    torch.testing.assert_close(found.x, tensor([1, -2], [0, 0]), atol=1e-5, rtol=0)
    assert found.objective == pytest.approx(-2.5)


@pytest.mark.parametrize("blocks", BLOCKS, ids=str)
def test_sharing_descends_to_a_planted_minimum(blocks):
    matrices = list(torch.randn(3, 12, 2, dtype=torch.float64))
    planted = [tensor(0.2, -0.1), tensor(0.1, 0.1), tensor(0.0, 0.3)]
    target = sum(matrix @ x for matrix, x in zip(matrices, planted, strict=True))
    agents = [Term(lambda x: (1 - (x - planted[0]).cos()).sum(), 1.0), Term(), Term(prox=lambda v, t: v.clamp_min(0))]
    robust = Term(lambda y: (y - target).square().log1p().sum(), 2.0)
    found = solvers.solve_sharing(agents, matrices, robust, blocks=blocks)
    assert found.status == "solved" and found.stationarity <= 1e-12 and found.objective == pytest.approx(0, abs=1e-10)
    torch.testing.assert_close(found.x, planted, atol=1e-5, rtol=0)

    values = []  # with agents that cost nothing, an iterate holds all that the Lagrangian needs
    options = {"blocks": blocks, "callback": lambda now: values.append(robust.smooth(now.y) + lagrangian_extra(now))}
    solvers.solve_sharing([Term()] * 3, matrices, robust, start=[[3, -3]] * 3, max_iterations=30, **options)
    assert torch.stack(values).diff().max() <= 1e-9 and values[-1] < values[0]


def test_sharing_converges_on_three_blocks_and_a_concave_coupling():
    box = Term(prox=lambda v, t: v.clamp(-1, 1))
    concave = Term(lambda y: -y @ y / 2, 1.0)
    found = solvers.solve_sharing([box] * 3, [[[1]], [[2]], [[-3]]], concave, start=[[0.1], [0], [0]], dual_step=1.2)
    assert found.status == "solved" and found.objective == pytest.approx(-18)
    assert torch.cat(found.x).tolist() == [1, 1, -1] and found.dual.item() == pytest.approx(6)


SQUARE = Term(lambda x: x @ x, 2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Term(torch.sum), "lipschitz"),
        (lambda: Term(nonsmooth=torch.sum), "prox"),
        (lambda: solvers.solve_consensus([], [0]), "at least one"),
        (lambda: solvers.solve_consensus([BALL], [0]), "must be smooth"),
        (lambda: solvers.solve_consensus([SQUARE], [math.nan]), "start holds NaN"),
        (lambda: solvers.solve_consensus([SQUARE], [0], penalty=[1, 2]), "penalty must be one number"),
        (lambda: solvers.solve_consensus([SQUARE], [0], blocks="random"), "blocks must be"),
        (lambda: solvers.solve_consensus([Term(lambda x: x, 1)], [0, 0]), "one number"),
        (lambda: solvers.solve_consensus([SQUARE, Term(lambda x: x.sqrt().sum(), 1)], [0]), "Term 1 gives non-finite"),
        (lambda: solvers.solve_consensus([Term(lambda x: x @ tensor(1, 2), 1)], [0]), "Term 0 fails"),
        (lambda: solvers.solve_sharing([Term()] * 2, [[[1]], [[1], [1]]], SQUARE), "equally many rows"),
        (lambda: solvers.solve_sharing([Term()], [[[1]]], SQUARE, start=[[0, 0]]), "sizes"),
        (lambda: solvers.solve_sharing([SQUARE], [[[1, 1]]], SQUARE), "dependent columns"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(QadmmError, match=message):
        call()
