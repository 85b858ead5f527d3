"""Decides which columns of a table hold the data, or says which could."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from qadmm.errors import QadmmError, listed
from qadmm.recipes.data.record import Record
from qadmm.recipes.terminal import say

CONVERSATIONS = ("messages", "conversations", "conversation")
EXCHANGES = (
    ("instruction", "output"),
    ("instruction", "response"),
    ("prompt", "completion"),
    ("prompt", "response"),
)
PAIRS = (
    ("text", "text_pair"),
    ("sentence1", "sentence2"),
    ("text1", "text2"),
    ("question1", "question2"),
    ("premise", "hypothesis"),
    ("anchor", "positive"),
    *(("query", second) for second in ("passage", "document", "positive", "text", "answer")),
)
KNOWN = {"sentence", "content", "question", *CONVERSATIONS, *(name for names in EXCHANGES + PAIRS for name in names)}
KNOWN -= {"positive"}  # it is more often a label than a header
_WORDS = re.compile(r"[^\W\d_]\W?\s+\S|\S\s+\W?[^\W\d_]|[\u0e00-\u0eff\u3040-\u9fff]{4}")  # Thai and CJK have no spaces
_JUDGED_RECORDS = 200

Columns = tuple[str, ...]


def plain_name(name: object) -> str:
    return str(name).strip().lower()


def field(record: Record, name: str) -> Any:
    """A column's value, whatever the case of its name. A dot leads into a nested record."""
    return _lookup(record.fields, name)


def choose(
    records: Sequence[Record], asked: str | None, infer: Callable[[Sequence[Record]], Columns]
) -> list[tuple[Record, Columns]]:
    """Give each record its columns: those that the user asked for, or those inferred from records like it."""
    groups = defaultdict(list)
    for record in records:
        groups[_shape(record)].append(record)
    chosen = {shape: _asked(group, asked) if asked and shape else infer(group) for shape, group in groups.items()}
    for names in dict.fromkeys(names for shape, names in chosen.items() if shape and names and names != ("text",)):
        say(f"Using the column{'s' * (len(names) > 1)} {listed(names)}")
    return [(record, chosen[_shape(record)]) for record in records]


def candidates(records: Sequence[Record], fits: Callable[[Any], bool]) -> list[str]:
    """The columns in which at least half of the values that are there fit."""
    values = defaultdict(list)
    for record in records[:: max(1, len(records) // _JUDGED_RECORDS)]:
        for name, value in _flattened(record.fields):
            if value not in (None, "", []):
                values[name].append(fits(value))
    return [name for name, fitting in values.items() if 2 * sum(fitting) >= len(fitting)]


def is_prose(value: Any) -> bool:
    """Whether a value has words or messages, unlike an id, a label, a date or an address."""
    if isinstance(value, list) and value:
        return is_message(value[0]) or is_prose(value[0])
    return isinstance(value, str) and bool(_WORDS.search(value[:1000]))


def is_message(value: Any) -> bool:
    return isinstance(value, dict) and ("role" in value or "from" in value)


def exactly(count: int, names: Sequence[str], records: Sequence[Record], kind: str) -> Columns:
    """The candidates `names`, if there is no doubt about them."""
    if len(names) == count:
        return tuple(names)
    if len(names) < count:
        raise QadmmError(
            f"{records[0].place}: this model needs {kind}, and {_has(records[0])}. If that is the right data, "
            "name its columns with --column."
        )
    raise QadmmError(
        f"{records[0].file}: the columns {listed(names, 10)} could each hold the {kind}. "
        f"Choose, as in --column {','.join(names[:count])}"
        + (f", or join some, as in --column {','.join(names[:2])}." if kind == "text" else ".")
    )


def _shape(record: Record) -> frozenset[str] | None:
    """None for a passage of a text file, which has no columns to choose from."""
    return frozenset(record.fields) if record.where else None


def _asked(records: Sequence[Record], asked: str) -> Columns:
    record = records[0]
    names = (asked,) if asked in record.fields else tuple(name.strip() for name in asked.split(","))
    present = {plain_name(name) for name, _ in _flattened(record.fields)} | set(map(plain_name, record.fields))
    if missing := [name for name in names if plain_name(name) not in present]:
        raise QadmmError(f"{record.place}: --column names {listed(missing)}, but {_has(record)}.")
    return names


def _has(record: Record) -> str:
    names = [name for name, _ in _flattened(record.fields)]
    return f"this record has only {listed(names, 10)}" if names else "this record is empty"


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    """Hugging Face stores an image or a sound as a nested record, which stays whole."""
    for name, value in fields.items():
        if isinstance(value, dict) and not value.keys() & {"bytes", "array"}:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _lookup(fields: dict[str, Any], name: str) -> Any:
    if name in fields:
        return fields[name]
    wanted = plain_name(name)
    for key, value in fields.items():
        if plain_name(key) == wanted:
            return value
        if isinstance(value, dict) and wanted.startswith(f"{plain_name(key)}."):
            return _lookup(value, wanted[len(plain_name(key)) + 1 :])
    return None
