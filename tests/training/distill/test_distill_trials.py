"""The search for hyperparameters, on made-up distances whose best point is known."""

import math

import pytest

from qadmm.training.distill.trials import Hyperparameters, choose

FIRST = Hyperparameters(rate=1.0, float_share=1.0, block_share=3.0)


def search(codes, floats, block_share=3.0, before=math.inf, **kinds):
    """The rates that are chosen if the distance is least at those given, and the trials that it took."""
    tried = []

    def trial(values):
        tried.append(values)
        errors = math.log(values.rate / codes), math.log(values.rate * values.float_share / floats)
        return 1 + sum(error**2 for error in errors) + (values.block_share != block_share)

    best, distance = choose(FIRST, trial, before, **{"trains_codes": True, "has_blocks": True} | kinds)
    assert len(set(tried)) == len(tried) and distance == trial(best)
    return (best.rate, best.rate * best.float_share, best.block_share), len(tried) - 1


@pytest.mark.parametrize("block_share", [0.0, 3.0])
@pytest.mark.parametrize("floats", [1 / 27, 1 / 3, 1, 3])
@pytest.mark.parametrize("codes", [1, 3])
def test_each_value_is_found_apart_from_the_others(codes, floats, block_share):
    found, trials = search(codes, floats, block_share)
    assert found == pytest.approx((codes, floats, block_share)) and trials <= 7


def test_a_rate_is_raised_only_once():
    assert search(100, 100)[0] == pytest.approx((3, 3, 3))


def test_both_rates_fall_until_a_trial_does_no_harm():
    assert search(1 / 9, 1 / 9, before=1.5)[0] == pytest.approx((1 / 9, 1 / 9, 3))


def test_without_codes_and_blocks_there_is_one_rate():
    assert search(1 / 3, 1 / 3, 0.0, trains_codes=False, has_blocks=False) == (pytest.approx((1 / 3, 1 / 3, 3)), 4)


def test_trials_that_diverge_end_the_search():
    best, distance = choose(FIRST, lambda _: math.inf, 1.0, trains_codes=True, has_blocks=True)
    assert best.rate == pytest.approx(1 / 27) and distance == math.inf
