"""What the caller of `distill` chose, and the rates that follow from it."""

import math
from dataclasses import dataclass

from qadmm.errors import QadmmError, unknown
from qadmm.model.outputs import OutputKind
from qadmm.training.options import ProximalConstants

CONSTANTS = ProximalConstants(round_length=4, hard_from=0.6, max_gain=1.0)
"""Scales move once a round, so rounds are short. The weights harden early, which leaves the float parameters time to
adapt to them. Steps are measured in spacings already, and need no gain."""
TRAVEL = 0.15
"""The default rate times √steps: how many spacings the noise of the gradient would carry a weight in a run."""
FLOAT_RATE = 0.4
"""The rate of a float parameter, relative to its size, as a share of the weights' rate at 2 bits."""
_WARM_UP = 0.05


@dataclass(frozen=True)
class Settings:
    """`distill` documents the fields."""

    steps: int
    learning_rate: float | None
    output: OutputKind | None
    top_logits: int | None
    keep_zeros: bool | None

    def __post_init__(self) -> None:
        for name, value in ("steps", self.steps), ("top_logits", 1 if self.top_logits is None else self.top_logits):
            if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
                raise QadmmError(f"{name} must be a positive whole number, not {value!r}.")
        rate = self.learning_rate
        if rate is not None and not (isinstance(rate, int | float) and 0 < rate < math.inf):
            raise QadmmError(f"learning_rate must be positive and finite, not {rate!r}.")
        if self.output not in (None, "logits", "features"):
            raise unknown("kind of output", self.output, ("logits", "features"))

    def rate_at(self, step: int) -> float:
        """A short warm-up, and then a linear decay."""
        peak = self.learning_rate or TRAVEL / math.sqrt(max(self.steps, 50))
        return peak * min((step + 1) / (_WARM_UP * self.steps), 1 - step / self.steps)
