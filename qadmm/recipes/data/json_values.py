"""Reads the records in a JSON document one at a time, so that a large array never has to fit in memory."""

import json
import re
from collections.abc import Iterator
from typing import Any

from qadmm.errors import QadmmError

_DECODER = json.JSONDecoder(strict=False)
_SPACE = re.compile(r"\s*")
_WRAPPERS = ("data", "rows", "records", "examples", "instances", "items", "train")
_MARGIN = 16  # a value or an error this near the end of the buffer may only have been cut short


def parse_line(text: str, name: str, line: int) -> Any:
    try:
        return _DECODER.decode(text.strip())
    except (json.JSONDecodeError, RecursionError) as error:
        raise _not_json(name, line, getattr(error, "msg", "nested too deeply")) from error


def values(blocks: Iterator[str], name: str) -> Iterator[Any]:
    """The items of an array, those of an array that an object wraps, or objects that follow each other."""
    reader = _JsonReader(blocks, name)
    while start := reader.peek():
        if start == "[":
            yield from reader.array()
        elif start == "{":
            yield from _object(reader)
        else:
            yield reader.value()


def _object(reader: "_JsonReader") -> Iterator[Any]:
    fields: dict[str, Any] = {}
    wrapped = False
    for _ in reader.members("{", "}"):
        key = str(reader.value())
        reader.expect(":")
        if key in _WRAPPERS and reader.peek() == "[" and not fields.keys() & {"text", "messages"}:
            wrapped = True
            for item in reader.array():
                named = isinstance(item, list) and isinstance(fields.get("columns"), list)  # as pandas writes them
                yield dict(zip(fields["columns"], item, strict=False)) if named else item
        else:
            fields[key] = reader.value()
    if not wrapped:
        yield from _unwrapped(fields)


def _unwrapped(fields: dict[str, Any]) -> list[Any]:
    """The rows of a table that is stored by columns, by keys or under a name. Any other object is one record."""
    parts = list(fields.values())
    if "text" not in fields or not isinstance(fields["text"], str):
        tables = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
        if len(tables) == 1 and not tables[0][0].keys() & {"role", "from"}:
            return tables[0]
    if parts and all(isinstance(part, dict) for part in parts):
        if not all(key.isdigit() for key in parts[0]):
            return parts
        return [{name: column.get(key) for name, column in fields.items()} for key in parts[0]]
    if parts and all(isinstance(part, list) and part and not isinstance(part[0], dict) for part in parts):
        rows = range(max(map(len, parts)))
        return [{name: column[row] for name, column in fields.items() if row < len(column)} for row in rows]
    return [fields]


class _JsonReader:
    def __init__(self, blocks: Iterator[str], name: str) -> None:
        self.blocks, self.name = blocks, name
        self.text, self.at, self.line = "", 0, 1

    def peek(self) -> str:
        """The next character that is no space, or "" at the end."""
        while True:
            self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            if self.at < len(self.text) or not self._read_on():
                return self.text[self.at : self.at + 1]

    def expect(self, character: str) -> None:
        if self.peek() != character:
            raise self._error(self.at, f"Expecting '{character}'")
        self.at += 1

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self.text, self.at)
            except json.JSONDecodeError as error:
                cut_short = error.msg.startswith("Unterminated") or error.pos + _MARGIN > len(self.text)
                if not (cut_short and self._read_on()):
                    raise self._error(error.pos, error.msg) from error
            except RecursionError as error:
                raise self._error(self.at, "nested too deeply") from error
            else:
                if end + _MARGIN <= len(self.text) or not self._read_on():
                    self.at = end
                    return value

    def array(self) -> Iterator[Any]:
        return (self.value() for _ in self.members("[", "]"))

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Stop before each member of an array or an object, for the caller to read it."""
        self.expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self.expect(",")
        self.at += 1

    def _read_on(self) -> bool:
        """At least double what is unread, so that a long value is parsed only a few times."""
        more = ""
        while len(more) <= len(self.text) - self.at and (block := next(self.blocks, None)) is not None:
            more += block
        if more:
            self.line += self.text.count("\n", 0, self.at)
            self.text, self.at = self.text[self.at :] + more, 0
        return bool(more)

    def _error(self, at: int, reason: str) -> QadmmError:
        return _not_json(self.name, self.line + self.text.count("\n", 0, at), reason)


def _not_json(name: str, line: int, reason: str) -> QadmmError:
    return QadmmError(f'{name}, line {line}: this is not JSON ({reason}). A record looks like {{"text": "..."}}.')
