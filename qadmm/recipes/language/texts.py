"""Reads the documents in text files, JSON Lines files and folders of them."""

import codecs
import gzip
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qadmm.errors import QadmmError, listed

_JSON = (".jsonl", ".ndjson", ".json")
_PLAIN = (".txt", ".text", ".md", ".raw")
_READ_BYTES = 1 << 28  # of all files together: far more than a run uses, and little enough to hold in memory
_LEAST_BYTES = 1 << 20  # of each file
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Document(NamedTuple):
    content: str | list[dict[str, Any]]
    """Text, or the messages of a conversation."""
    place: str
    """The file, and the line if it has several documents."""


def text_files(path: Path, without: Path | None = None) -> tuple[list[Path], list[Path]]:
    """The files to read, and those in a folder that are passed over because of their suffix.

    `without` is the output folder, whose report is no text.
    """
    if not path.exists():
        raise QadmmError(f"There is no file or folder {path}.")
    if not path.is_dir():
        return [path], []
    found = sorted(_walk(path, without))
    files = [file for file in found if _suffix(file) in _JSON + _PLAIN]
    if not files:
        others = f" It holds {listed((file.name for file in found), 3)}." if found else ""
        raise QadmmError(f"{path} holds no .txt or .jsonl file.{others}")
    return files, sorted(set(found) - set(files))


def read_documents(files: list[Path]) -> list[Document]:
    """A text file is one document, and so is each JSON record. Of very large files, only the start is read."""
    limit = max(_READ_BYTES // len(files), _LEAST_BYTES)
    return [document for file in files for document in _documents(file, limit) if document.content]


def _walk(folder: Path, without: Path | None) -> Iterator[Path]:
    """The files below a folder, through links too, without the hidden ones."""
    seen = {without.resolve()} - {folder.resolve()} if without else set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (Path(parent, name) for name in files if not name.startswith("."))


def _suffix(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _documents(file: Path, limit: int) -> Iterator[Document]:
    text = _read(file, limit)
    start = text.lstrip()
    if _suffix(file) in _JSON and start.startswith("["):
        records = _parse(_read(file, None), file, 1)
        yield from (_document(record, f"{file}, record {number}") for number, record in enumerate(records, 1))
    elif _suffix(file) in _JSON or _is_record(start.partition("\n")[0]):
        for number, line in enumerate(text.split("\n"), 1):
            if line.strip():
                yield _document(_parse(line.strip(), file, number), f"{file}, line {number}")
    else:
        yield Document("\n".join(line.rstrip() for line in text.split("\n") if line.strip()), str(file))


def _read(file: Path, limit: int | None) -> str:
    """The text of a file, or the whole lines in its first `limit` bytes, with plain line ends."""
    try:
        with gzip.open(file) if file.suffix.lower() == ".gz" else file.open("rb") as stream:
            data = stream.read(limit or -1)
            whole = not stream.read(1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise QadmmError(f"{file} is truncated or not a gzip file ({error}).") from error
    encoding = _encoding(data)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=whole)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise QadmmError(f"{file}, line {line}: this is neither UTF-8 nor UTF-16 text. Save it as UTF-8.") from error
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise QadmmError(f"{file} is not a text file: line {line} has a zero byte. Give .txt or .jsonl files.")
    return text if whole else text.rpartition("\n")[0] or text


def _encoding(data: bytes) -> str:
    """Without a mark, UTF-16 shows by the zero bytes of its spaces and line ends, which UTF-8 text never has."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:65536].rstrip(b"\0")
    if b"\0" not in start:
        return "utf-8"
    pairs = [start[index : index + 2] for index in range(0, len(start), 2)]
    little, big = (sum(pairs.count(space.encode(order)) for space in " \n\r") for order in ("utf-16-le", "utf-16-be"))
    return "utf-16-le" if little > big else "utf-16-be" if big else "utf-8"


def _is_record(line: str) -> bool:
    """Whether a file under another suffix is JSON Lines all the same."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return False
    return isinstance(record, dict) and ("text" in record or "messages" in record)


def _parse(text: str, file: Path, first_line: int) -> Any:
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise QadmmError(
            f"{file}, line {first_line + error.lineno - 1}: this is not JSON ({error.msg}). "
            'Each line must be one record, such as {"text": "..."}.'
        ) from error


def _document(record: Any, place: str) -> Document:
    fields = record if isinstance(record, dict) else {}
    if (messages := fields.get("messages")) is not None:
        if not isinstance(messages, list) or not all(isinstance(one, dict) and "role" in one for one in messages):
            raise QadmmError(f'{place}: "messages" must be a list of objects with a "role" and a "content".')
        # Chat templates drop, without a word, a message whose role is spelled in another way.
        return Document([one | {"role": str(one["role"]).strip(" .").lower()} for one in messages], place)
    if "text" not in fields:
        has = f"has only {listed(fields)}" if fields else "has no keys"
        raise QadmmError(f'{place}: a record needs "text" or "messages", and this one {has}.')
    if not isinstance(text := fields["text"], str | None):
        raise QadmmError(f'{place}: "text" must be a string, not {type(text).__name__}.')
    return Document(text if text and text.strip() else "", place)
