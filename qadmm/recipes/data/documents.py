"""Finds the text or the conversation in each record."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qadmm.errors import QadmmError, listed
from qadmm.recipes.data import columns, conversations
from qadmm.recipes.data.columns import CONVERSATIONS, EXCHANGES, Columns, field
from qadmm.recipes.data.conversations import Message
from qadmm.recipes.data.formats import TABLES, TEXTS
from qadmm.recipes.data.record import Record
from qadmm.recipes.data.sources import Selection, find
from qadmm.recipes.terminal import warn


class Document(NamedTuple):
    content: str | list[Message]
    """Text, or the messages of a conversation."""
    place: str
    """The file, and the line or row if it has several documents."""
    tools: list[dict[str, Any]] | None = None
    is_exchange: bool = False
    """Whether the messages were made from an instruction and its answer, which also read well as plain text."""


def select_text(path: Path, without: Path | None) -> Selection:
    """Beside a card and tables, Markdown files are documentation too."""
    source = find(path, without)
    is_data_set = source.about and any(file.suffix in TABLES for file in source.files)
    suffixes = set(TEXTS) - ({".md"} if is_data_set else set())
    kinds = "text: no .txt, .jsonl, .json, .csv, .tsv, .parquet or .arrow file"
    return source.select(lambda file: file.suffix in suffixes, kinds)


def documents(records: Sequence[Record], column: str | None) -> list[tuple[Record, Document]]:
    """The records that are not empty, each with its document."""
    dropped: set[str] = set()
    found = [(record, _document(record, names, dropped)) for record, names in columns.choose(records, column, _infer)]
    if dropped:
        warn(f"Only the text of a message's content is used, not its parts of the type {listed(sorted(dropped))}.")
    return [(record, document) for record, document in found if document.content]


def text_columns(records: Sequence[Record]) -> list[str]:
    """The columns of prose. Single words count only where there is nothing else, since they may be labels."""
    strings = columns.candidates(records, lambda value: isinstance(value, str) and any(map(str.isalpha, value)))
    return columns.candidates(records, columns.is_prose) or (strings if len(strings) == len(records[0].fields) else [])


def text_of(record: Record, name: str) -> str:
    """A column's text. The strings of a list become lines."""
    value = field(record, name)
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str | None) for part in parts):
        raise QadmmError(f'{record.place}: "{name}" must be a string, not {type(value).__name__}.')
    text = "\n".join(filter(None, parts))
    return text if text.strip() else ""


def encodable(text: str) -> str:
    """JSON can hold half of a surrogate pair, which no tokenizer takes."""
    return text.encode(errors="replace").decode()


def _infer(records: Sequence[Record]) -> Columns:
    present = set(map(columns.plain_name, records[0].fields))
    if usual := tuple(name for name in (*CONVERSATIONS[:1], "text", *CONVERSATIONS[1:]) if name in present):
        return _Either(usual)
    if exchange := next((names for names in EXCHANGES if present.issuperset(names)), None):
        return exchange
    return columns.exactly(1, text_columns(records), records, "text") if present else ()


class _Either(Columns):
    """Columns of which each record uses the first that it has filled."""


def _document(record: Record, names: Columns, dropped: set[str]) -> Document:
    if isinstance(names, _Either):
        names = tuple(name for name in names if field(record, name) not in (None, ""))[:1]
    values = [_value(record, name) for name in names]
    chats = [_is_chat(name, value) for name, value in zip(names, values, strict=True)]
    if not any(chats) and names not in EXCHANGES:
        return Document("\n\n".join(filter(None, (text_of(record, name) for name in names))), record.place)
    turns = _history(record)
    for name, value, is_chat in zip(names, values, chats, strict=True):
        turns += conversations.messages(value, record.place, dropped) if is_chat else _turn(record, name, names[0])
    if not any(turn["content"].strip() or "tool_calls" in turn for turn in turns):
        return Document("", record.place)
    if (system := field(record, "system")) and isinstance(system, str) and turns[0]["role"] != "system":
        turns.insert(0, {"role": "system", "content": system})
    tools = conversations.tools(field(record, "tools") or field(record, "functions"), record.place)
    return Document(turns, record.place, tools, is_exchange=not any(chats))


def _value(record: Record, name: str) -> Any:
    """A table may hold a conversation as JSON. Other JSON, such as the answer to an instruction, stays text."""
    value = field(record, name)
    if not (isinstance(value, str) and value.lstrip().startswith("[") and name != "text"):
        return value
    parsed = conversations.decoded(value)
    return parsed if name in CONVERSATIONS or conversations.is_conversation(parsed) else value


def _is_chat(name: str, value: Any) -> bool:
    if name == "messages":
        return value is not None
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _turn(record: Record, name: str, first: str) -> list[Message]:
    """Alpaca's "input" and Dolly's "context" belong to the instruction."""
    names = (name, "input", "context") if name == "instruction" else (name,)
    text = "\n\n".join(filter(None, (text_of(record, one) for one in names)))
    return [{"role": "user" if name == first else "assistant", "content": text}]


def _history(record: Record) -> list[Message]:
    """Alpaca's earlier turns, which are pairs of a question and its answer."""
    history = conversations.decoded(field(record, "history"))
    pairs = [pair for pair in history if isinstance(pair, list)] if isinstance(history, list) else []
    roles = "user", "assistant"
    return [{"role": role, "content": str(text)} for pair in pairs for role, text in zip(roles, pair, strict=False)]
