"""Reads CSV and TSV: finds the delimiter, the quoting and the header, and refuses rows that do not fit them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from qadmm.errors import QadmmError
from qadmm.recipes.data.columns import KNOWN, plain_name

_DELIMITERS = "\t,;|"
_NAME = re.compile(r"[^\W\d]\w*([ .:/-]{1,2}\w+){0,2}|#\w*( \w+)?")
_DECLARATION = re.compile(r'"?sep=(.)"?')
_HEADER_ROWS = 20  # a title and notes may stand above the header
_JUDGED_ROWS = 2000


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    quoted: bool
    padded: bool
    """Whether a space follows each delimiter."""
    names: tuple[str, ...] = ()
    """The header, or without one the columns' numbers."""
    skipped: int = 0
    """The rows up to the header, that included."""
    fit: float = 0
    """The share of the rows that have as many cells as there are names."""

    @property
    def is_known(self) -> bool:
        return _has_known_name(self.names)

    @property
    def is_surely_a_table(self) -> bool:
        """For a file that is not named as one."""
        is_header = self.skipped == 1 and (self.is_known or not any(" " in name for name in self.names))
        return is_header and len(self.names) > 1 and self.fit == 1

    def split(self, lines: Iterable[str]) -> Any:
        csv.field_size_limit(2**31 - 1)
        quoting: Any = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        ended = (line + "\n" for line in lines)
        return csv.reader(ended, delimiter=self.delimiter, quoting=quoting, skipinitialspace=self.padded, strict=True)


def find_layout(start: str, is_whole: bool, delimiter: str = ",") -> TableLayout:
    """Judge by the start of a file. `delimiter` is the one that its suffix suggests, which wins a tie."""
    lines = start.split("\n")[: None if is_whole else -1]
    declared = _DECLARATION.match(start)
    delimiters = declared[1] if declared else dict.fromkeys(delimiter + _DELIMITERS)
    layouts = [_judged(one, lines, is_whole) for one in delimiters]
    return max(layouts, key=lambda one: (one.is_known, len(one.names) > 1 and one.fit > 0.5, one.skipped > 0, one.fit))


def rows(lines: Iterable[str], layout: TableLayout, name: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's first line and its cells by name."""
    reader, width, line = layout.split(lines), len(layout.names), 1
    try:
        for number, cells in enumerate(reader):
            if number >= layout.skipped and _filled(cells) and _names(cells) != layout.names:
                if width == 1 and layout.is_known:
                    cells = [layout.delimiter.join(cells[: _filled(cells)])]  # no other column could be meant
                if _filled(cells) > width:
                    raise QadmmError(
                        f"{name}, line {line}: this CSV row has {_filled(cells)} cells, and the table {width} columns. "
                        f"Put quotes around text that holds {layout.delimiter!r}."
                    )
                yield line, dict(zip(layout.names, cells + [""] * width, strict=False))
            line = reader.line_num + 1
    except csv.Error as error:
        raise QadmmError(f"{name}, line {line}: this CSV row has a stray or unclosed quote ({error}).") from error


def _judged(delimiter: str, lines: list[str], is_whole: bool) -> TableLayout:
    padded = all(f"{delimiter} " in line for line in lines[:3] if line)
    layout, broken = TableLayout(delimiter, quoted=True, padded=padded), False
    table: list[list[str]] = []
    try:
        table.extend(layout.split(lines))
    except csv.Error as error:
        broken = is_whole or "end of data" not in str(error)
    if broken and delimiter == "\t":  # many TSV files do not escape their quotes
        layout, broken = replace(layout, quoted=False), False
        table = list(layout.split(lines))
    filled = list(islice(((number, cells) for number, cells in enumerate(table) if _filled(cells)), _JUDGED_ROWS))
    if not filled:
        return replace(layout, names=("1",))
    number, names = _header(filled)
    body = [cells for row, cells in filled if row > number]
    fitting = sum(_filled(cells) <= len(names) <= len(cells) for cells in body)
    return replace(layout, names=names, skipped=number + 1, fit=fitting / max(len(body) + broken, 1))


def _header(filled: list[tuple[int, list[str]]]) -> tuple[int, tuple[str, ...]]:
    """The header's row and names. A table without one gets the row -1, and numbers for names."""
    width = Counter(_filled(cells) for _, cells in filled).most_common(1)[0][0]
    for place, (number, cells) in enumerate(filled[:_HEADER_ROWS]):
        known, wide = _has_known_name(cells), _filled(cells) >= width
        are_names = all(_NAME.fullmatch(cell.strip()) for cell in cells if cell.strip())
        if (known and (wide or place == 0)) or (wide and are_names and width > 1):
            return number, _names(cells)
        if wide and width > 1:
            break
    return -1, tuple(str(column + 1) for column in range(width))


def _has_known_name(cells: Iterable[str]) -> bool:
    return any(plain_name(cell) in KNOWN for cell in cells)


def _names(cells: list[str]) -> tuple[str, ...]:
    """An empty or repeated name becomes the column's number."""
    names = [cell.strip() for cell in cells[: _filled(cells)]]
    return tuple(name if name and name not in names[:at] else str(at + 1) for at, name in enumerate(names))


def _filled(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)
