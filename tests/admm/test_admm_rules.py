import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

from qadmm import QadmmError
from qadmm.admm import (
    Balanced,
    CyclicBlocks,
    RandomBlocks,
    Residuals,
    Spectral,
    Wohlberg,
    penalty_bound,
    proximal_penalty_bound,
)
from qadmm.admm.acceleration import ACCELERATIONS, Momentum
from qadmm.admm.penalty import Secant, as_rule

RULES = [Balanced(), Wohlberg(), Spectral()]
positive = st.floats(1e-3, 1e3)


def norms(*values):
    return Residuals(*torch.tensor(values, dtype=torch.float64))


def updated(rule, rho, *values):
    return rule.update(torch.tensor(rho, dtype=torch.float64), norms(*values)).item()


@pytest.mark.parametrize(
    ("rule", "residuals", "expected"),
    [
        (Balanced(), (11, 1, 1, 1), 6),
        (Balanced(), (1, 11, 1, 1), 1.5),
        (Balanced(), (9, 1, 1, 1), 3),
        (Wohlberg(), (32, 1, 2, 1), 12),
        (Wohlberg(), (1, 32, 1, 2), 0.75),
        (Wohlberg(), (32, 1, 4, 1), 3),
        (Wohlberg(), (1, 0, 1, 1), 300),
        (Wohlberg(target=16), (16, 1, 1, 1), 3),
        (Spectral(), (2, 6, 1, 1), 3),  # ‖Δλ‖ = 6 and ‖Δy‖ = 2
        (Spectral(), (2, 0, 1, 1), 3),
    ],
)
def test_rules_follow_their_formulas(rule, residuals, expected):
    assert updated(rule, 3.0, *residuals) == pytest.approx(expected)


@pytest.mark.parametrize("rule", RULES)
@given(st.lists(st.just(0.0) | positive, min_size=4, max_size=4))
def test_a_penalty_stays_positive_and_finite(rule, residuals):
    assert 0.01 <= updated(rule, 1.0, *residuals) <= 100


@given(positive, positive, positive, positive)
def test_wohlberg_does_not_depend_on_units(primal, dual, x_unit, dual_unit):
    rule = Wohlberg(ratio=1)
    rescaled = updated(rule, 1.0, primal * x_unit, dual * dual_unit, x_unit, dual_unit)
    assert rescaled == pytest.approx(updated(rule, 1.0, primal, dual, 1, 1))


def test_spectral_combines_the_curvatures_that_it_can_trust():
    def estimate(*secants):
        secants = tuple(Secant(*torch.tensor(secant)) for secant in secants)
        return Spectral().update(torch.tensor(1.0), norms(1, 1, 1, 1), secants).item()

    four, nine, unrelated, still = (1.0, 4.0, 16.0), (1.0, 9.0, 81.0), (1.0, 0.1, 1.0), (0.0, 0.0, 1.0)
    assert estimate(four, nine) == pytest.approx(6)
    assert estimate(four, unrelated) == pytest.approx(4)
    assert estimate(still, nine) == pytest.approx(9)
    assert estimate(unrelated, still) == 1
    assert estimate((1.0, 1.0, 1.5), still) == pytest.approx(1)  # minimum gradient
    assert estimate((1.0, 1.0, 4.0), still) == pytest.approx(3.5)  # steepest descent, less half of minimum gradient


def test_rules_and_momentum_run_on_a_gpu_batch_without_a_host_sync():
    with FakeTensorMode():
        rho = torch.ones(5, device="cuda")
        residuals = Residuals(rho, rho, rho, rho)
        results = [rule.update(rho, residuals) for rule in RULES]
        results.append(Spectral().update(rho, residuals, (Secant(rho, rho, rho),) * 2))
        for momentum in map(Momentum, ACCELERATIONS):
            results += [momentum.weight(rho, residuals), momentum.weight(rho, residuals)]
    assert all(result.shape == (5,) and result.is_cuda for result in results)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("nesterov", [0, 0.2818, 0.4340, 0.5311, 0.5988]),
        ("restart", [0, 0.2818, 0, 0, 0.2818]),
        ("fast", [0, 0.2818, 0, 0.5311, 0.5988]),
    ],
)
def test_momentum_when_the_third_residual_grows(kind, expected):
    momentum = Momentum(kind)
    weights = [momentum.weight(1.0, norms(size, size, 1, 1)).item() for size in (4, 3, 5, 2, 1)]
    assert weights == pytest.approx(expected, abs=1e-4)


@given(st.integers(1, 6), st.integers(1, 9), st.integers(0, 50))
def test_the_cyclic_rule_covers_every_block_in_any_period(period, count, first):
    rounds = [CyclicBlocks(period).chosen(first + offset, count) for offset in range(period)]
    assert set().union(*rounds) == set(range(count))
    assert first == 0 or sum(map(len, rounds)) == count


def test_the_random_rule_depends_only_on_seed_and_round():
    rounds = [RandomBlocks(0.3, seed=1).chosen(number, 10) for number in range(500)]
    assert rounds[0] == list(range(10))
    assert rounds[77] == RandomBlocks(0.3, seed=1).chosen(77, 10)
    assert rounds != [RandomBlocks(0.3, seed=2).chosen(number, 10) for number in range(500)]
    assert all(120 < sum(block in chosen for chosen in rounds) < 180 for block in range(10))


@given(positive, st.integers(1, 20))
def test_penalty_bounds_are_where_the_assumptions_begin_to_hold(lipschitz, period):
    def assumption_b(rho):
        shared = (4 * lipschitz / rho**2 + 1 / rho) * lipschitz**2
        return (rho - 7 * lipschitz) / 2 > 2 * shared and rho / 2 > 8 * period**2 * shared and rho >= 5 * lipschitz

    bound = proximal_penalty_bound(lipschitz, period=period)
    assert assumption_b(1.001 * bound) and not assumption_b(0.999 * bound)
    rho = penalty_bound(lipschitz)
    assert rho * (rho - lipschitz) == pytest.approx(2 * lipschitz**2)
    assert penalty_bound(lipschitz, convex=True) ** 2 == pytest.approx(2 * lipschitz**2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Balanced(factor=0.5), "factor"),
        (lambda: Wohlberg(target=math.nan), "target"),
        (lambda: Spectral(correlation=1), "correlation"),
        (lambda: as_rule("wolberg"), "Did you mean 'wohlberg'"),
        (lambda: Momentum("heavy"), "acceleration"),
        (lambda: RandomBlocks(0), "probability"),
        (lambda: CyclicBlocks(0), "period"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(QadmmError, match=message):
        build()
