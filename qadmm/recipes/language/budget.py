"""Picks one of each weight's candidate grids: the only one, or the best within a number of bits or a size."""

from collections.abc import Mapping, Sequence
from typing import Any

from qadmm.calibration.plan import plan
from qadmm.errors import QadmmError
from qadmm.model import Target, select
from qadmm.recipes.language.choices import Choices, stored_choice
from qadmm.recipes.language.config import GridConfig
from qadmm.recipes.language.destinations import Destination
from qadmm.recipes.language.tasks.examples import Batch


class Budget:
    """The constructor refuses a budget that cannot be met, and grids that the format cannot hold."""

    def __init__(self, model: Any, config: GridConfig, destination: Destination) -> None:
        self._model, self._config, self._destination = model, config, destination
        self.choices = Choices(model, config, destination)
        self.smallest = [min(row, key=_bits) for row in self.choices.candidates.values()]
        self._count = sum(target.parameter.numel() for target in self.smallest)
        least_bits, least_bytes = sum(map(_bits, self.smallest)), destination.file_bytes(model, self.smallest)
        self.expected_bytes = least_bytes
        """About the size of the result."""
        if config.bits is not None:
            if config.bits * self._count < least_bits:
                least = -(-1000 * least_bits // self._count) / 1000
                raise QadmmError(f"A budget of {config.bits:g} bits cannot be met. The least that can is {least:g}.")
            self.expected_bytes += round((config.bits * self._count - least_bits) / 8)
        else:
            destination.check_targets(model, self.smallest)

    def choose(self, batches: Sequence[Batch]) -> Mapping[str, list[Any]]:
        """Each weight's grid, as a config has it."""
        targets = self.smallest
        if self._config.is_planned:
            targets = select(self._model, self._plan(batches))
            self._destination.check_targets(self._model, targets)
        return {target.name: stored_choice(target) for target in targets}

    def _plan(self, batches: Sequence[Batch]) -> Mapping[str, Any]:
        grids = {name: list(map(stored_choice, row)) for name, row in self.choices.candidates.items()}
        return plan(self._model, batches, self._config.bits or 0, grids=grids)


def _bits(target: Target) -> float:
    return target.scheme.bits_per_weight * target.parameter.numel()
