"""Chooses one option for each weight, or for each group of weights that share a grid, within a total size."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from qadmm.calibration.plan.knapsack import solve_knapsack
from qadmm.errors import QadmmError, listed
from qadmm.model import Rule, Target

Option = tuple[Target, ...]
"""The weights of one group on one grid."""
Choice = list[int]
"""The index of each group's option."""

_SLACK = 0.01  # of the capacity, that may stay unused


def grouped(candidates: Sequence[Sequence[Target]], together: Iterable[Iterable[str]]) -> list[list[Option]]:
    """The options of each group: the grids that all its weights can take. Weights without candidates do not count."""
    by_name = {row[0].name: {_rule(one): one for one in row} for row in candidates}
    groups = {name: [name] for name in by_name}
    for names in together:
        joined = list(dict.fromkeys(member for name in names for member in groups.get(name, ())))
        groups |= dict.fromkeys(joined, joined)
    found = []
    for names in (names for name, names in groups.items() if name == names[0]):
        common = [rule for rule in by_name[names[0]] if all(rule in by_name[name] for name in names)]
        if not common:
            raise QadmmError(f"{listed(names)} must share a grid, and their candidates have none in common.")
        found.append([tuple(by_name[name][rule] for name in names) for rule in common])
    return found


def _rule(target: Target) -> Rule:
    return Rule(target.grid, target.layout.group_size)


class Allotment(NamedTuple):
    """A multiple-choice knapsack problem."""

    options: Sequence[Sequence[Option]]
    sizes: Sequence[Sequence[int]]
    costs: Sequence[Sequence[float]]
    capacity: int

    def targets(self, choice: Choice) -> list[Target]:
        return [target for row, index in zip(self.options, choice, strict=True) for target in row[index]]

    def size(self, choice: Choice) -> int:
        return sum(row[index] for row, index in zip(self.sizes, choice, strict=True))

    def cost(self, choice: Choice) -> float:
        return sum(row[index] for row, index in zip(self.costs, choice, strict=True))

    def best(self, allows: Callable[[int, int], bool] = lambda group, option: True) -> Choice:
        """The choice with the least predicted cost, among the allowed options."""
        kept = [[index for index in range(len(row)) if allows(group, index)] for group, row in enumerate(self.sizes)]
        sizes = [[row[index] for index in own] for row, own in zip(self.sizes, kept, strict=True)]
        costs = [[row[index] for index in own] for row, own in zip(self.costs, kept, strict=True)]
        found = solve_knapsack(sizes, costs, self.capacity)
        return self._filled([own[index] for own, index in zip(kept, found, strict=True)])

    def resized(self, start: Choice) -> Choice:
        """`start` with the room that it leaves spent on larger grids only, or if it is too large, cut down."""
        sign = 1 if self.size(start) <= self.capacity else -1

        def allows(group: int, option: int) -> bool:
            return option == start[group] or sign * (self.sizes[group][option] - self.sizes[group][start[group]]) > 0

        return self.best(allows)

    def nearest(self, rules: Mapping[str, Rule | None]) -> Choice:
        """Each group on the grid that is given for it, or else on the option nearest to that in size."""
        return [self._nearest(row, rules.get(row[0][0].name)) for row in self.options]

    def uniform(self) -> Choice | None:
        """The best of the choices that give all weights one grid and fit, if there is any."""
        names = [row[0][0].name for row in self.options]
        rules = dict.fromkeys(_rule(option[0]) for row in self.options for option in row)
        choices = (self.nearest(dict.fromkeys(names, rule)) for rule in rules)
        return min((one for one in choices if self.size(one) <= self.capacity), key=self.cost, default=None)

    @staticmethod
    def _nearest(row: Sequence[Option], rule: Rule | None) -> int:
        wanted = rule and row[0][0].under(rule)
        bits = wanted.scheme.bits_per_weight if wanted else 32
        keys = [(abs(one.scheme.bits_per_weight - bits), not wanted or one.scheme != wanted.scheme) for one, *_ in row]
        return keys.index(min(keys))

    def _filled(self, choice: Choice) -> Choice:
        """Noise in the costs can make a larger grid look no better. Room that is left goes to such grids anyway."""
        while (room := self.capacity - self.size(choice)) > _SLACK * self.capacity:
            steps = [
                ((costs[option] - costs[own]) / (size - sizes[own]), group, option)
                for group, (sizes, costs, own) in enumerate(zip(self.sizes, self.costs, choice, strict=True))
                for option, size in enumerate(sizes)
                if 0 < size - sizes[own] <= room and costs[option] <= 1.5 * costs[own]
            ]
            if not steps:
                break
            _, group, choice[group] = min(steps)
        return choice
