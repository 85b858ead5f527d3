"""Chooses the hyperparameters of a distillation by short runs, which are judged on the held-out batches."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

LEAST_TRIED_STEPS = 64
"""A shorter run has no trials."""
TRAVEL = 0.3
"""The first rate times √steps: how many spacings the gradient's noise would carry a free weight in a run."""
FLOAT_SHARE, BLOCK_SHARE = 0.25, 3.0

_TRIAL_SHARE, _LEAST_TRIAL_STEPS = 1 / 8, 16
_HIGHER, _LOWER = (3.0,), (1 / 3,) * 3
"""A rate is raised only once, since a short run likes higher rates than a long one."""
_HARM, _GAIN = 1.05, 0.99


class Hyperparameters(NamedTuple):
    rate: float
    """The peak rate of the codes, in spacings of the grid."""
    float_share: float
    """The rate of the scales and the float parameters, relative to their size, over `rate`."""
    block_share: float
    """The blocks' part of the loss at the start, over the output's."""

    @classmethod
    def untried(cls, steps: int, rate: float | None = None) -> "Hyperparameters":
        return cls(rate or TRAVEL / math.sqrt(max(steps, 50)), FLOAT_SHARE, BLOCK_SHARE)

    def both_rates(self, factor: float) -> "Hyperparameters":
        return self._replace(rate=self.rate * factor)

    def code_rate(self, factor: float) -> "Hyperparameters":
        return self._replace(rate=self.rate * factor, float_share=self.float_share / factor)

    def float_rate(self, factor: float) -> "Hyperparameters":
        return self._replace(float_share=self.float_share * factor)


Move = Callable[[Hyperparameters, float], Hyperparameters]
Trial = Callable[[Hyperparameters], float]


def trial_steps(steps: int) -> int:
    return max(int(steps * _TRIAL_SHARE), _LEAST_TRIAL_STEPS)


def choose(
    first: Hyperparameters, trial: Trial, before: float, *, trains_codes: bool, has_blocks: bool
) -> tuple[Hyperparameters, float]:
    """Change one value at a time, while that gains. Return the values and their trial's distance.

    The codes' rate alone is never lowered: at the first one hardly any code flips in so short a run, so a trial cannot
    tell. `before` is the start's distance.
    """
    distance, best = cache(trial), first
    for factor in _LOWER:
        if not distance(best) < before * _HARM:
            best = best.both_rates(factor)
    move_floats = Hyperparameters.float_rate if trains_codes else Hyperparameters.both_rates
    best = climb(distance, best, move_floats, _HIGHER, _LOWER)
    if has_blocks and distance(without := best._replace(block_share=0.0)) < distance(best) * _GAIN:
        best = without
    if trains_codes:
        best = climb(distance, best, Hyperparameters.code_rate, _HIGHER)
    return best, distance(best)


def climb(distance: Trial, best: Hyperparameters, move: Move, *ways: Sequence[float]) -> Hyperparameters:
    """Take the first way on which a move gains, and move by its factors for as long as each gains."""
    first = best
    for factors in ways:
        for factor in factors:
            if not distance(moved := move(best, factor)) < distance(best) * _GAIN:
                break
            best = moved
        if best != first:
            break
    return best
