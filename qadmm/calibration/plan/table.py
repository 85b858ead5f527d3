"""The mapping that `plan` returns, as a table and as TOML."""

import json
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from qadmm.errors import QadmmError, listed
from qadmm.grids import Grid, name_of
from qadmm.model import GridChoice, Rule, Target


class Estimate(NamedTuple):
    """What a plan expects of one weight."""

    size: int
    bits: float
    cost: float
    reached: bool


class Plan(dict[str, GridChoice | None]):
    """A grid for each weight, by name, to be passed as `grid=`. Printing it shows a table."""

    estimates: Mapping[str, Estimate] = MappingProxyType({})
    """For each quantized weight, on the grid that was planned for it."""
    measure: str = "KL"
    """What the costs are: "KL", or "error" for outputs that are no distributions."""
    trials: Mapping[str, float] = MappingProxyType({})
    """The held-out distance of each choice that was checked, after a quick calibration. The plan is the least's."""
    nbytes: int = 0
    """Of the quantized weights or, for a plan of a file, of the whole file."""

    @property
    def bits(self) -> float:
        """The planned mean over the quantized weights, scales included."""
        rows = self.estimates.values()
        return sum(row.bits * row.size for row in rows) / max(sum(row.size for row in rows), 1)

    def to_toml(self) -> str:
        """The plan as the table `[quantize.grid]` of a config.

        Raises:
            QadmmError: If a grid has no name, as a codebook has not.
        """
        if unnamed := [name for name, choice in self.items() if choice and not name_of(Rule.of(choice).grid)]:
            raise QadmmError(f"A config holds only grids that have a name, and that of {listed(unnamed)} has none.")
        lines = [f"{json.dumps(name, ensure_ascii=False)} = {json.dumps(_plain(one))}" for name, one in self.items()]
        return "\n".join(["[quantize.grid]", *lines, ""])

    def __str__(self) -> str:
        total = sum(row.cost for row in self.estimates.values())
        rows = [("weight", "size", "grid", "bits", f"share of {self.measure}")]
        for name, choice in self.items():
            if (row := self.estimates.get(name)) is None:
                rows.append((name, "", _label(choice), "", ""))
            else:
                share = f"{row.cost / (total or 1):.1%}" if row.reached else "not reached"
                rows.append((name, f"{row.size:,}", _label(choice), f"{row.bits:.2f}", share))
        rows.append(("all", f"{sum(row.size for row in self.estimates.values()):,}", "", f"{self.bits:.2f}", ""))
        trials = ", ".join(f"{label} {distance:.3g}" for label, distance in self.trials.items())
        return _aligned(rows, "<><>>") + f"\nHeld-out {self.measure} after a quick calibration: {trials}" * bool(trials)


def choice_for(target: Target) -> GridChoice:
    """The shortest value of a `grid` mapping that gives this target."""
    grid, size = target.grid, target.layout.group_size
    name = name_of(grid) or grid
    return name if size is None or not grid.scaled or grid.group_size is not None else (name, size)


def _plain(choice: GridChoice | None) -> str | list[str | int]:
    if choice is None:
        return "float"
    grid, size = Rule.of(choice)
    name = name_of(grid) or grid.name
    return name if isinstance(choice, str | Grid) else [name, size or "channel"]


def _label(choice: GridChoice | None) -> str:
    return plain if isinstance(plain := _plain(choice), str) else f"{plain[0]}, {plain[1]}"


def _aligned(rows: Sequence[Sequence[str]], sides: str) -> str:
    formats = [f"{side}{max(map(len, column))}" for side, column in zip(sides, zip(*rows, strict=True), strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in rows)
