"""What the caller of `distill` chose."""

import math
from dataclasses import dataclass
from typing import Literal

from qadmm.errors import QadmmError, unknown
from qadmm.model.outputs import OutputKind

Trained = Literal["all", "scales"]


@dataclass(frozen=True)
class DistillSettings:
    """`distill` documents the fields."""

    steps: int
    learning_rate: float | None
    output: OutputKind | None
    top_logits: int | None
    keep_zeros: bool | None
    augment: bool
    train: Trained

    def __post_init__(self) -> None:
        for name, value in ("steps", self.steps), ("top_logits", 1 if self.top_logits is None else self.top_logits):
            if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
                raise QadmmError(f"{name} must be a positive whole number, not {value!r}.")
        rate = self.learning_rate
        if rate is not None and not (isinstance(rate, int | float) and 0 < rate < math.inf):
            raise QadmmError(f"learning_rate must be positive and finite, not {rate!r}.")
        if self.train not in ("all", "scales"):
            raise unknown("value of train", self.train, ("all", "scales"))
        if self.output not in (None, "logits", "features"):
            raise unknown("kind of output", self.output, ("logits", "features"))
