"""Decides each weight's grid from its role, the settings and the format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qadmm.errors import QadmmError
from qadmm.model import Rule, Target
from qadmm.model.selection import match
from qadmm.recipes.language.config import GridConfig
from qadmm.recipes.language.destinations import Destination

_DEFAULT_GROUP, _SMALLEST_GROUP = 128, 32
_COARSE_BITS = 5
_BY_ROLE = object()  # stands for the choice of a weight that no pattern but "*" reaches


def check_settings(config: GridConfig, destination: Destination) -> None:
    """Refuse what can be refused without the model."""
    if config.bits is not None and "*" in config.patterns:
        raise QadmmError('With bits, the table of grids may fix some weights, but not "*", which is all of them.')
    for choice in config.patterns.values():
        if choice != "float":
            destination.check_grid(Rule.of(choice).grid)
    main = config.patterns.get("*", destination.default_grid)
    if config.group_size is not None and main != "float":
        grid = Rule.of(main).grid
        if grid.group_size not in (None, config.group_size):
            raise QadmmError(f"GGUF's types fix their groups, as {grid.name} does. Leave out --group-size.")


class Choices:
    """The grids that each weight may get: one, or with `--bits` several. Weights that are not listed stay float."""

    def __init__(self, model: Any, config: GridConfig, destination: Destination) -> None:
        self._model, self._config, self._destination = model, config, destination
        self._text_weights = _text_weights(model)
        self.asked: dict[Target, list[Rule]] = {}
        matched: list[tuple[Target, Any]] = match(model, config.patterns | {"*": _BY_ROLE}, warn=False)
        for weight, choice in matched:
            if choices := self._by_role(weight) if choice is _BY_ROLE else [] if choice == "float" else [choice]:
                self.asked[weight] = [self._rule(one) for one in choices]
        if not any(self.candidates().values()):
            raise QadmmError("Nothing to quantize: every weight is kept float, or has rows that no block type divides.")

    def candidates(self) -> dict[str, list[Target]]:
        """Each weight on each of its grids, or on what stands in for a grid that does not fit its rows."""
        return {
            weight.name: [target for rule in rules if (target := weight.under(self._fitted(rule, weight)))]
            for weight, rules in self.asked.items()
        }

    def targets(self, grids: Mapping[str, Any]) -> list[Target]:
        """The weights on the grids that were planned for them, or that a checkpoint holds."""
        # An offloaded model has new placeholders for its parameters after each call.
        weights = (replace(weight, parameter=self._model.get_parameter(weight.name)) for weight in self.asked)
        targets = (weight.under(Rule.of(grids[weight.name])) for weight in weights if grids.get(weight.name))
        return [target for target in targets if target]

    def fallbacks(self, targets: Sequence[Target]) -> list[dict[str, Any]]:
        """The weights that did not get what was asked for."""
        used = {target.name: Rule(target.grid, target.layout.group_size) for target in targets}
        found = []
        for weight, rules in self.asked.items():
            asked, got = _label(rules[0]), _label(used.get(weight.name))
            if asked != got and (len(rules) == 1 or got == "float"):
                found.append({"name": weight.name, "inputs": weight.layout.inputs, "asked": asked, "used": got})
        return found

    def _by_role(self, weight: Target) -> Sequence[Any]:
        """Routers, position tables and small kernels stay float: their errors cost much and their bytes little."""
        config, destination = self._config, self._destination
        main = config.patterns.get("*", destination.default_grid)
        roles = ("linear", "expert", "output", *["embedding"] * destination.packs_embeddings)
        if weight.role not in roles or id(weight.parameter) not in self._text_weights or main == "float":
            return []
        if config.bits is not None:
            return destination.for_experts(config.bits) if weight.role == "expert" else destination.candidates
        grid, size = self._rule(main)
        if any(module is self._model.get_output_embeddings() for module, _ in weight.owners):
            return [(destination.for_output(grid), size)]
        return [(destination.for_embedding(grid), size)] if weight.role == "embedding" else [main]

    def _rule(self, choice: Any) -> Rule:
        return Rule.of((choice, self._config.group_size or _DEFAULT_GROUP) if _is_plain(choice) else choice)

    def _fitted(self, rule: Rule, weight: Target) -> Rule:
        """Halve a group until it divides the row, as kernels need. A size from the user changes only if it must."""
        size, inputs = rule.group_size, weight.layout.inputs
        is_default = size == _DEFAULT_GROUP and self._config.group_size is None
        if not isinstance(size, int) or not (is_default or self._destination.needs_whole_groups):
            return rule
        while inputs % size and size % 2 == 0 and size > _SMALLEST_GROUP:
            size //= 2
        if inputs % size:
            return Rule(rule.grid, None) if self._destination.needs_whole_groups else rule
        return Rule(rule.grid, size)


def fine_tables(targets: Sequence[Target]) -> list[Target]:
    """The 8-bit embeddings and output layers of a model whose other weights have at most 5 bits on average.

    Rounding will do for them: they add little to the others' error, and they take long to solve.
    """
    tables = [target for target in targets if target.role in ("embedding", "output")]
    others = [(target.parameter.numel(), target.grid.code_bits) for target in targets if target not in tables]
    is_coarse = others and sum(count * (bits - _COARSE_BITS) for count, bits in others) <= 0
    return [target for target in tables if is_coarse and target.grid.code_bits > 7]


def stored_choice(target: Target) -> list[Any]:
    """The target's grid as a config has it."""
    return [target.grid.name, target.layout.group_size or "channel"]


def _label(rule: Rule | None) -> str:
    if rule is None:
        return "float"
    grid, size = rule
    if grid.group_size is not None or not grid.scaled:
        return grid.name
    return f"{grid.name} in groups of {size}" if isinstance(size, int) else f"{grid.name} per {size or 'channel'}"


def _is_plain(choice: Any) -> bool:
    return not isinstance(choice, list | tuple)


def _text_weights(model: Any) -> set[int]:
    """The ids of the parameters that text passes through. Those of a vision tower could not be calibrated."""
    is_text_only = model.config.get_text_config() is model.config
    parts = [model] if is_text_only else [model.get_decoder(), model.get_output_embeddings()]
    return {id(parameter) for part in parts if part is not None for parameter in part.parameters()}
