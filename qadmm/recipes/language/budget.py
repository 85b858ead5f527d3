"""Picks one of each weight's candidate grids: the only one, or the best within a number of bits or a size."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qadmm.calibration.plan import plan
from qadmm.errors import QadmmError
from qadmm.formats import gguf
from qadmm.formats.gguf.input_rounding import input_group
from qadmm.model import Target, select
from qadmm.recipes.language.choices import Choices, stored_choice
from qadmm.recipes.language.config import GridConfig
from qadmm.recipes.language.destinations import Destination
from qadmm.recipes.language.tasks.examples import Batch
from qadmm.recipes.terminal import size
from qadmm.weights import Scheme

_PLANNING_BATCHES = 12
_HEADROOM = 0.002  # of a folder's size, for the config, which grows with the number of grids


class Budget:
    """The constructor refuses a budget that cannot be met, and grids that the format cannot hold."""

    def __init__(self, model: Any, config: GridConfig, destination: Destination) -> None:
        self._model, self._config, self._destination = model, config, destination
        self._template: gguf.Template | None = getattr(destination, "template", None)
        self.choices = Choices(model, config, destination)
        self._smallest, self.largest = (
            [end(row, key=_bits) for row in self.choices.candidates.values()] for end in (min, max)
        )
        self._least_bytes = destination.file_bytes(model, self._smallest)
        self._alone: dict[Scheme, int] = {}
        self.expected_bytes = self._least_bytes
        """About the size of the result."""
        if config.bits is not None:
            self.expected_bytes += self._spare_bytes(config.bits)
        elif config.is_planned:
            self.expected_bytes = self._checked_size()
        else:
            destination.check_targets(model, self._smallest)

    def choose(self, batches: Sequence[Batch]) -> Mapping[str, list[Any]]:
        """Each weight's grid, as a config has it."""
        targets = self._smallest
        if self._config.is_planned:
            targets = self._plan(batches[:_PLANNING_BATCHES])
            self._destination.check_targets(self._model, targets)
        return {target.name: stored_choice(target) for target in targets}

    def _spare_bytes(self, bits: float) -> int:
        count, least = sum(target.parameter.numel() for target in self._smallest), sum(map(_bits, self._smallest))
        if bits * count < least:
            raise QadmmError(
                f"A budget of {bits:g} bits cannot be met. The least that can is "
                f"{math.ceil(1000 * least / count) / 1000:g}, scales included."
            )
        return round((bits * count - least) / 8)

    def _checked_size(self) -> int:
        bound, least = self._config.size or 0, self._least_bytes
        if self._template is not None:
            bound = bound or gguf.mix_size(self._template, self._config.mix or "")
            least = gguf.smallest_size(self._template, self._fixed())
        if bound < least:
            raise QadmmError(
                f"A size of {size(bound)} cannot be reached. The smallest that can is {size(least)}: --size {least}."
            )
        return bound

    def _fixed(self) -> dict[str, Any]:
        """The grids that the user's patterns give, or None for float."""
        candidates = self.choices.candidates
        return {name: candidates[name][0].grid if name in candidates else None for name in self.choices.named}

    def _plan(self, batches: Sequence[Batch]) -> list[Target]:
        model, config, candidates = self._model, self._config, self.choices.candidates
        checks = not config.quick
        if config.bits is None and self._template is not None:
            bound = config.mix or self.expected_bytes
            return select(model, gguf.plan_file(model, batches, self._template, bound, self._fixed(), check=checks))
        grids = {name: list(map(stored_choice, row)) for name, row in candidates.items()}
        fused = ([name for name in names if name in candidates] for names in self._destination.fused(model))
        options: dict[str, Any] = {"grids": grids, "together": list(filter(None, fused)), "check": checks}
        if self._template is not None:
            options["input_groups"] = input_group
        if config.bits is not None:
            return select(model, plan(model, batches, config.bits, **options))
        spare = math.floor((1 - _HEADROOM) * self.expected_bytes) - self._least_bytes
        while spare > 0:
            room = spare + sum(map(self._bytes, self._smallest))
            targets = select(model, plan(model, batches, size=room, sizes=self._bytes, **options))
            if (excess := self._destination.file_bytes(model, targets) - self.expected_bytes) <= 0:
                return targets
            spare = sum(map(self._bytes, targets)) - sum(map(self._bytes, self._smallest)) - excess
        return self._smallest

    def _bytes(self, target: Target) -> int:
        """What the format takes for one weight: from the result's size with it on this grid, and on its smallest."""
        least = min(self.choices.candidates[target.name], key=_bits)
        for one in (target, least):
            if one.scheme not in self._alone:
                self._alone[one.scheme] = self._destination.file_bytes(self._model, [one])
        return max(1, self._alone[target.scheme] - self._alone[least.scheme] + math.ceil(_bits(least) / 8))


def _bits(target: Target) -> float:
    return target.scheme.bits_per_weight * target.parameter.numel()
