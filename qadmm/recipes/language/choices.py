"""Decides each weight's grid from its role, the settings and the format."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from glob import escape
from typing import Any

from qadmm.activations import ActivationSpec
from qadmm.errors import QadmmError
from qadmm.grids import as_grid, name_of
from qadmm.model import Rule, Target
from qadmm.model.selection import match
from qadmm.recipes.language.config import GridConfig, RecipeConfig
from qadmm.recipes.language.destinations import Destination

_DEFAULT_GROUP, _SMALLEST_GROUP = 128, 32
_COARSE_BITS = 5
_NARROWEST = 16  # inputs or outputs of a layer that is worth quantizing
_PICTURE_CHANNELS = 4
_BY_ROLE = object()  # stands for the choice of a weight that no pattern but "*" reaches


def check_settings(config: RecipeConfig, destination: Destination) -> None:
    """Refuse what can be refused without the model."""
    settings = config.quantize
    if settings.mix and config.format != "gguf":
        raise QadmmError(f"{settings.mix.upper()} is a mix of GGUF's types. Give --format gguf, or --size.")
    if settings.activations not in (None, "float") and config.format not in ("onnx", "qadmm"):
        raise QadmmError(f"--activations is for the formats onnx and qadmm, not for {config.format}.")
    for choice in settings.patterns.values():
        if choice != "float":
            destination.check_grid(Rule.of(choice).grid)
    main = settings.patterns.get("*", destination.default_grid)
    if settings.group_size is not None and main != "float":
        grid = Rule.of(main).grid
        if grid.group_size not in (None, settings.group_size):
            raise QadmmError(f"{grid.name} fixes its groups, as all GGUF's types do. Leave out --group-size.")


class Choices:
    """The grids that each weight may get: one, or under a budget several. Weights that are not listed stay float."""

    def __init__(self, model: Any, config: GridConfig, destination: Destination) -> None:
        self._model, self._config, self._destination = model, config, destination
        self._main = config.patterns.get("*", destination.default_grid)
        self._is_language_model = destination.source.task == "causal-lm"
        self._eligible = _text_weights(model) if self._is_language_model else set(map(id, model.parameters()))
        self._kept_float = destination.stays_float(model)
        self._by_format, activations = self._settings_of_format()
        self.named: set[str] = set()
        """The weights that a pattern of the user's decides."""
        self._asked: dict[Target, list[Rule]] = {}
        matched: list[tuple[Target, Any]] = match(model, config.patterns | {"*": _BY_ROLE}, warn=False)
        for weight, choice in matched:
            if choice is not _BY_ROLE:
                self.named.add(weight.name)
            if choices := self._by_role(weight) if choice is _BY_ROLE else [] if choice == "float" else [choice]:
                self._asked[weight] = [self._rule(one) for one in choices]
        self.candidates = self._candidates()
        """Each weight on each of its grids, or on what stands in for a grid that does not fit its rows."""
        if not self.candidates:
            raise QadmmError("Nothing to quantize: every weight is kept float, or has rows that no block type divides.")
        self.activations = self._activations(activations)

    def fallbacks(self, targets: Sequence[Target]) -> list[dict[str, Any]]:
        """The weights that did not get what was asked for."""
        used = {target.name: Rule(target.grid, target.layout.group_size) for target in targets}
        found = []
        for weight, rules in self._asked.items():
            asked, got = _label(rules[0]), _label(used.get(weight.name))
            if asked != got and (len(rules) == 1 or got == "float"):
                found.append({"name": weight.name, "inputs": weight.layout.inputs, "asked": asked, "used": got})
        return found

    def _settings_of_format(self) -> tuple[dict[str, list[Rule]] | None, ActivationSpec]:
        """Each weight's rules and the activations, where only certain ones reach the engine's fast kernels."""
        if self._main == "float":
            return None, None
        size = None if self._config.group_size == "channel" else self._config.group_size
        rules: dict[str, list[Rule]] = defaultdict(list)
        for grid in self._destination.candidates if self._config.is_planned else [self._main]:
            if (settings := self._destination.settings(self._model, *Rule.of(grid, size))) is None:
                return None, None
            matched: list[tuple[Target, Any]] = match(self._model, settings[0], warn=False)
            for weight, choice in matched:
                rules[weight.name].append(Rule.of(choice))
        return rules, settings and settings[1]

    def _activations(self, of_format: ActivationSpec) -> ActivationSpec:
        """Those of the format, unless the user chose. A layer that stays float keeps its inputs too."""
        if (asked := self._config.activations) is not None:
            return None if asked == "float" else asked
        if not isinstance(of_format, Mapping):
            return of_format
        quantized = set(map(escape, self.candidates))
        return {name: grid for name, grid in of_format.items() if name in quantized} or None

    def _by_role(self, weight: Target) -> Sequence[Any]:
        destination = self._destination
        if self._main == "float" or not self._is_worthwhile(weight):
            return []
        if self._by_format is not None:
            return self._by_format[weight.name]
        if self._config.is_planned:
            for_experts = (grid for bits in range(2, 10) for grid in destination.for_experts(bits))
            return list(dict.fromkeys(for_experts)) if weight.role == "expert" else destination.candidates
        grid, size = self._rule(self._main)
        if any(module is self._model.get_output_embeddings() for module, _ in weight.owners):
            return [(destination.for_output(grid), size)]
        return [(destination.for_embedding(grid), size)] if weight.role == "embedding" else [self._main]

    def _is_worthwhile(self, weight: Target) -> bool:
        """Routers, position tables, small heads and kernels stay float: their errors cost much, their bytes little."""
        if self._by_format is not None:
            return weight.name in self._by_format
        if id(weight.parameter) not in self._eligible or weight.name in self._kept_float:
            return False
        if not self._is_language_model and min(weight.layout.channels, weight.layout.inputs) < _NARROWEST:
            return False
        if weight.role == "convolution":
            return not self._is_language_model and weight.parameter.shape[1] > _PICTURE_CHANNELS
        return weight.role in ("linear", "expert", "output", *["embedding"] * self._destination.packs_embeddings)

    def _rule(self, choice: Any) -> Rule:
        if not isinstance(choice, list | tuple):
            default = self._destination.default_group(as_grid(choice)) if self._by_format is None else "channel"
            choice = choice, self._config.group_size or default
        grid, size = Rule.of(choice)
        return Rule(self._destination.adapted(grid), size)

    def _candidates(self) -> dict[str, list[Target]]:
        """Layers that the engine fuses get one group size, so it must divide the rows of all."""
        inputs = {weight.name: weight.layout.inputs for weight in self._asked}
        for names in self._destination.fused(self._model):
            present = inputs.keys() & names
            inputs |= dict.fromkeys(present, math.gcd(*map(inputs.__getitem__, present)))
        rows = {
            weight.name: [one for rule in rules if (one := self._held(weight, self._fitted(rule, inputs[weight.name])))]
            for weight, rules in self._asked.items()
        }
        return {name: row for name, row in rows.items() if row}

    def _fitted(self, rule: Rule, inputs: int) -> Rule:
        """Halve a group until it divides the row, as kernels need. A size from the user changes only if it must."""
        size = rule.group_size
        is_default = size == _DEFAULT_GROUP and self._config.group_size is None
        if not isinstance(size, int) or not (is_default or self._destination.needs_whole_groups):
            return rule
        while inputs % size and size % 2 == 0 and size > _SMALLEST_GROUP:
            size //= 2
        if inputs % size:
            return Rule(rule.grid, None) if self._destination.needs_whole_groups else rule
        return Rule(rule.grid, size)

    def _held(self, weight: Target, rule: Rule) -> Target | None:
        """A format that moves a weight's columns may hold only its smaller blocks."""
        for grid in (rule.grid, rule.grid.for_rows(_SMALLEST_GROUP)):
            target = grid and weight.under(Rule(grid, rule.group_size))
            if target and self._destination.takes(weight.name, target.grid):
                return target
        return None


def fine_tables(targets: Sequence[Target]) -> list[str]:
    """The 8-bit embeddings and output layers of a model whose other weights have at most 5 bits on average.

    Rounding will do for them: they add little to the others' error, and they take long to solve.
    """
    tables = [target for target in targets if target.role in ("embedding", "output")]
    others = [(target.parameter.numel(), target.grid.code_bits) for target in targets if target not in tables]
    is_coarse = others and sum(count * (bits - _COARSE_BITS) for count, bits in others) <= 0
    return [target.name for target in tables if is_coarse and target.grid.code_bits > 7]


def stored_choice(target: Target) -> list[Any]:
    """The target's grid as a config has it."""
    return [name_of(target.grid), target.layout.group_size or "channel"]


def _label(rule: Rule | None) -> str:
    if rule is None:
        return "float"
    grid, size = rule
    if grid.group_size is not None or not grid.scaled:
        return grid.name
    return f"{grid.name} in groups of {size}" if isinstance(size, int) else f"{grid.name} per {size or 'channel'}"


def _text_weights(model: Any) -> set[int]:
    """The ids of the parameters that text passes through. Those of a vision tower could not be calibrated."""
    is_text_only = model.config.get_text_config() is model.config
    parts = [model] if is_text_only else [model.get_decoder(), model.get_output_embeddings()]
    return {id(parameter) for part in parts if part is not None for parameter in part.parameters()}
