"""Tells a file's format, by its content where its name may mislead, and reads its records."""

import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any, NamedTuple

from qadmm.errors import QadmmError, require
from qadmm.recipes.data import decoding, delimited, json_values
from qadmm.recipes.data.files import DataFile, one_line, spooled
from qadmm.recipes.data.record import LazyRecord, Record

COLUMNAR = (".parquet", ".pq", ".arrow", ".feather")
_JSON_LINES = (".jsonl", ".ndjson")
_JSON = (*_JSON_LINES, ".json")
_DELIMITED = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
TABLES = (*COLUMNAR, *_JSON, *_DELIMITED)
TEXTS = (*TABLES, ".txt", ".text", ".md", ".raw", ".tokens")
AUDIO = (".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff", ".au", ".caf", ".sph")
_NOT_TEXT = {
    "an image, and not the kind of data that this model takes": (
        ".jpg",
        ".jpeg",
        ".png",
        ".webp",
        ".gif",
        ".bmp",
        ".tif",
        ".tiff",
        ".avif",
        ".heic",
    ),
    "audio, and not the kind of data that this model takes": (*AUDIO, ".m4a", ".aac"),
    "a document: export it as .txt": (".pdf", ".doc", ".docx", ".odt", ".rtf"),
    "a spreadsheet: export it as .csv": (".xls", ".xlsx", ".ods"),
}
_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1\0\0", b"\xff\xff\xff\xff"
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_BATCH_ROWS = 64


class FilePart(NamedTuple):
    """What can be read without reading the rest of the source."""

    size: int
    read: Callable[[], Iterator[LazyRecord]]


def parts(file: DataFile) -> list[FilePart]:
    """The row groups of a Parquet file that lies plainly on the disk, or else the whole file."""
    if file.path.suffix == ".parquet" and file.path.is_file():
        with _naming_arrow_faults(file), file.open() as stream:
            groups = _parquet(stream).num_row_groups
        return [FilePart(file.size // groups, partial(_row_group, file, group)) for group in range(groups)]
    return [FilePart(file.size, partial(_records, file))]


def _records(file: DataFile) -> Iterator[LazyRecord]:
    if kind := next((kind for kind, suffixes in _NOT_TEXT.items() if file.suffix in suffixes), None):
        raise QadmmError(f"{file} is {kind}.")
    with file.open() as stream:
        start = stream.read(decoding.BLOCK_BYTES)
        is_columnar = start.startswith((_PARQUET + b"\x15", _ARROW_FILE, _ARROW_STREAM))
        if is_columnar or file.suffix in COLUMNAR:
            yield from _columnar(file, start, stream)
        else:
            yield from _text(file, decoding.text_blocks(start, stream, str(file)), len(start) < decoding.BLOCK_BYTES)


def _text(file: DataFile, blocks: Iterator[str], is_whole: bool) -> Iterator[LazyRecord]:
    start = next(blocks, "")
    blocks = chain([start], blocks)
    if file.suffix in _JSON or _is_json(start, is_whole):
        return _json(file, start, blocks)
    if file.suffix in _DELIMITED:
        return _delimited(file, blocks, delimited.find_layout(start, is_whole, _DELIMITED[file.suffix]))
    if start.count("\n") > 2 and re.search("[\t,;]", start.partition("\n")[0]):
        layout = delimited.find_layout(start, is_whole)
        if layout.is_surely_a_table:
            return _delimited(file, blocks, layout)
    return (partial(Record, {"text": text}, file, "", len(text)) for text in decoding.passages(decoding.tidied(blocks)))


def _is_json(start: str, is_whole: bool) -> bool:
    """Whether a file under another suffix is JSON all the same. Prose may begin with a snippet of it."""
    if not _JSON_START.match(start):
        return False
    first, _, rest = start.lstrip().partition("\n")
    is_lines = _parses(first) and rest.lstrip().startswith("{")
    return is_lines or not is_whole or start.rstrip().endswith(("}", "]"))


def _parses(line: str) -> bool:
    try:
        json.loads(line, strict=False)
    except (ValueError, RecursionError):
        return False
    return True


def _json(file: DataFile, start: str, blocks: Iterator[str]) -> Iterator[LazyRecord]:
    first, _, rest = start.lstrip().partition("\n")
    if (rest.strip() and _parses(first)) or (file.suffix in _JSON_LINES and re.match(r'\{\s*"', first)):
        numbered = enumerate(decoding.lines(blocks), 1)
        return (partial(_json_line, file, line, number) for number, line in numbered if line.strip())
    numbered = enumerate(json_values.values(blocks, str(file)), 1)
    return (partial(_record, value, file, f"record {number}") for number, value in numbered)


def _json_line(file: DataFile, line: str, number: int) -> Record:
    return Record(_fields(json_values.parse_line(line, str(file), number)), file, f"line {number}", len(line))


def _record(value: Any, file: DataFile, where: str) -> Record:
    return Record(_fields(value), file, where, len(str(value)))


def _fields(value: Any) -> dict[str, Any]:
    """A bare string is a text, a list of objects a conversation, and another list a row."""
    if isinstance(value, dict):
        return value
    if not isinstance(value, list):
        return {"text": value}
    if value and isinstance(value[0], dict):
        return {"messages": value}
    return {str(number): cell for number, cell in enumerate(value, 1)}


def _delimited(file: DataFile, blocks: Iterator[str], layout: delimited.TableLayout) -> Iterator[LazyRecord]:
    rows = delimited.rows(decoding.lines(blocks), layout, str(file))
    return (partial(_record, cells, file, f"line {line}") for line, cells in rows)


def _row_group(file: DataFile, group: int) -> Iterator[LazyRecord]:
    with _naming_arrow_faults(file), file.open() as stream:
        table = _parquet(stream)
        before = sum(table.metadata.row_group(earlier).num_rows for earlier in range(group))
        yield from _rows(file, table.iter_batches(_BATCH_ROWS, row_groups=[group], use_threads=False), before)


def _columnar(file: DataFile, start: bytes, rest: IO[bytes]) -> Iterator[LazyRecord]:
    """Parquet or Arrow. Their readers seek, which a compressed stream does too slowly."""
    ipc = require("pyarrow.ipc", "data")
    with _naming_arrow_faults(file), ExitStack() as stack:
        if isinstance(rest, io.BufferedReader) and isinstance(rest.raw, io.FileIO):
            rest.seek(0)
            stream: IO[bytes] = rest
        else:
            stream = stack.enter_context(spooled(rest, start))
        if start.startswith(_ARROW_FILE):
            table = ipc.open_file(stream)
            yield from _rows(file, map(table.get_batch, range(table.num_record_batches)))
        elif start.startswith(_PARQUET) or file.suffix == ".parquet":
            yield from _rows(file, _parquet(stream).iter_batches(_BATCH_ROWS, use_threads=False))
        else:
            yield from _rows(file, ipc.open_stream(stream))


def _parquet(stream: IO[bytes]) -> Any:
    return require("pyarrow.parquet", "data").ParquetFile(stream, buffer_size=decoding.BLOCK_BYTES, pre_buffer=False)


def _rows(file: DataFile, batches: Iterator[Any], before: int = 0) -> Iterator[LazyRecord]:
    is_temporal = require("pyarrow.types", "data").is_temporal  # Python's types cannot hold all of those
    for batch in batches:
        batch = batch.select([at for at, field in enumerate(batch.schema) if not is_temporal(field.type)])
        size = batch.nbytes // max(batch.num_rows, 1)
        for row in range(batch.num_rows):
            yield partial(_row, file, batch, row, before, size)
        before += batch.num_rows


def _row(file: DataFile, batch: Any, row: int, before: int, size: int) -> Record:
    try:
        return Record(batch.slice(row, 1).to_pylist()[0], file, f"row {before + row + 1}", size)
    except ValueError as error:
        raise QadmmError(f"Cannot read {file}, row {before + row + 1}: {one_line(error)}.") from error


@contextmanager
def _naming_arrow_faults(file: DataFile) -> Iterator[None]:
    fault = require("pyarrow", "data").ArrowException
    try:
        yield
    except fault as error:
        raise QadmmError(f"Cannot read {file}: it is truncated or damaged ({one_line(error)}).") from error
