"""The rates of a run. They depend on whether its gradient is quiet enough to choose the codes anew."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from qadmm.training.distill.settings import DistillSettings
from qadmm.training.options import ProximalConstants

FLOAT_TRAVEL = 0.072
"""The default rate times √steps of a float parameter or of a channel's scales, relative to their size, at 2 bits."""
BLOCK_WEIGHT = 130.0
"""The weight of the blocks' mean distance beside the output's."""

_WARM_UP, _COOL_DOWN = 0.05, 0.3
_FIRST_PULL, _FULL_PULL, _FULL_PULL_FROM = 0.3, 1.5, 0.9
_SMALL_LAYER, _LARGE_LAYER = 1 << 13, 1 << 16  # weights


@dataclass(frozen=True)
class Schedule:
    """For a noisy gradient. The weights stay at their levels unless it keeps pushing them, so few codes change."""

    settings: DistillSettings

    travel: ClassVar[float] = 0.15
    """The default rate times √steps: how many spacings the noise of the gradient would carry a weight in a run."""
    momentum: ClassVar[float] = 0.8
    constants: ClassVar[ProximalConstants] = ProximalConstants(
        round_length=4, hard_from=0.6, scale_rate=0.0, max_gain=1.0
    )
    """The weights harden early, which leaves the scales and the float parameters time to adapt to them. The scales have
    steps of their own, and steps that are measured in spacings need no gain."""

    def weight_rate(self, step: int) -> float:
        return self._peak * min(self._warmth(step), 1 - step / self.settings.steps)

    def float_rate(self, step: int) -> float:
        return self._peak * (FLOAT_TRAVEL / self.travel) * min(self._warmth(step), 1 - step / self.settings.steps)

    def share(self, weight: Tensor) -> float:
        """The part of `weight_rate` that a quantized weight gets."""
        return 1.0

    @property
    def _peak(self) -> float:
        return self.settings.learning_rate or self.travel / math.sqrt(max(self.settings.steps, 50))

    def _warmth(self, step: int) -> float:
        return (step + 1) / (_WARM_UP * self.settings.steps)


class SettlingSchedule(Schedule):
    """For a quiet gradient. The weights leave the grid, and a rising pull brings them back."""

    travel = 0.9
    momentum = 0.9
    constants = ProximalConstants(
        calibrated_softness=1.0, hardening=30.0, hard_from=0.95, margin=0.0, scale_rate=0.0, max_gain=1.0
    )
    """The soft projection only clips the weights, until the last steps."""

    def weight_rate(self, step: int) -> float:
        """It stays high for long, so that the weights that are still free can make up for those that settle."""
        return self._peak * min(self._warmth(step), (1 - step / self.settings.steps) / _COOL_DOWN, 1)

    def share(self, weight: Tensor) -> float:
        """A large layer gets less, since the noise of all its weights' steps adds up."""
        return min(1.0, math.sqrt(_SMALL_LAYER / weight.numel()))

    def pull(self, step: int) -> float:
        """The pull on a typical weight, in Adam's largest steps.

        It rises geometrically. At first it just keeps the noise of the steps from spreading a weight over the grid.
        """
        first = min(_FIRST_PULL * self._peak, _FULL_PULL)
        return float(first * (_FULL_PULL / first) ** (step / (_FULL_PULL_FROM * self.settings.steps)))


def has_quiet_gradient(weights: Sequence[Tensor], compares_blocks: bool) -> bool:
    """The output alone says too little about each weight of a large layer."""
    return compares_blocks or statistics.median([weight.numel() for weight in weights] or [0]) < _LARGE_LAYER
