"""Hong, Luo and Razaviyayn's rules for which blocks take part in a round.

A rule keeps no state. Its choice depends only on its settings and the round's number, so processes agree on it without
talking, and a resumed run makes the same choices. Every block takes part in round 0.
"""

import random
from dataclasses import dataclass

from qadmm.errors import QadmmError


@dataclass(frozen=True)
class RandomBlocks:
    """Each block takes part with the given probability, independently. A round may be empty."""

    probability: float
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.probability <= 1:
            raise QadmmError(f"probability must be in (0, 1], not {self.probability!r}.")

    def chosen(self, round_number: int, count: int) -> list[int]:
        """The blocks, out of `count`, that take part in this round."""
        draws = random.Random(f"{self.seed}/{round_number}")  # the same on every platform and Python version
        return [block for block in range(count) if round_number == 0 or draws.random() < self.probability]


@dataclass(frozen=True)
class CyclicBlocks:
    """The essentially cyclic rule: each block takes part once in any `period` rounds. Period 1 is classical ADMM."""

    period: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.period, int) or self.period < 1:
            raise QadmmError(f"period must be a whole number of at least 1, not {self.period!r}.")

    def chosen(self, round_number: int, count: int) -> list[int]:
        """The blocks, out of `count`, that take part in this round."""
        return [block for block in range(count) if round_number == 0 or (round_number - 1 - block) % self.period == 0]


BlockRule = RandomBlocks | CyclicBlocks
