"""Turns a stream of bytes into blocks, lines or passages of text, without holding the whole of it."""

import codecs
import io
from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO

from qadmm.errors import QadmmError

BLOCK_BYTES = 1 << 20
_PASSAGE_CHARACTERS = 8000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def text_blocks(start: bytes, rest: IO[bytes], name: str) -> Iterator[str]:
    """The text with plain line ends. `start` is the first block, which has been read from the stream already."""
    encoding, line, data = _encoding(start), 1, start
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    read = partial(rest.read, BLOCK_BYTES)
    while data:
        following = read()
        try:
            text = decoder.decode(data, final=not following).replace("\ufeff", "")
        except UnicodeDecodeError as error:
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
            raise QadmmError(f"{name}, line {line}: this is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error
        text = text if following else text.rstrip("\0\x1a")
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise QadmmError(f"{name} is not a text file: line {line} has a zero byte.")
        yield text
        line, data = line + text.count("\n"), following


def lines(blocks: Iterable[str]) -> Iterator[str]:
    """Without their ends. Unlike `splitlines`, this does not cut at Unicode's separators, which JSON may hold."""
    unfinished: list[str] = []
    for block in blocks:
        *whole, rest = block.split("\n")
        if whole:
            whole[0], unfinished = "".join([*unfinished, whole[0]]), []
            yield from whole
        unfinished.append(rest)
    if last := "".join(unfinished):
        yield last


def tidied(blocks: Iterable[str]) -> Iterator[str]:
    """The same text without its empty lines, and without spaces at the ends of lines."""
    pending, started = "", False
    for block in blocks:
        text = pending + block
        body = text.rstrip()
        pending = text[len(body) :][-BLOCK_BYTES:]
        if body:
            first, *others = (line.rstrip() for line in body.split("\n"))
            yield "\n".join([first] * (started or bool(first)) + [line for line in others if line])
            started = True


def passages(blocks: Iterable[str]) -> Iterator[str]:
    """Cut a long text at line ends, or else at spaces, so that a sample can come from all over it."""
    text = ""
    for block in blocks:
        text, start = text + block, 0
        while len(text) - start > _PASSAGE_CHARACTERS:
            span = start + _PASSAGE_CHARACTERS // 2, start + _PASSAGE_CHARACTERS
            end = text.rfind("\n", *span) + 1 or text.rfind(" ", *span) + 1 or span[1]
            yield text[start:end]
            start = end
        text = text[start:]
    if text:
        yield text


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
    is_utf8 = "\ufffd" not in start.decode(errors="replace")[:-1]
    if 2 * max(little, big) < sum(map(start.count, b" \n\r")) and is_utf8:  # with a stray zero byte
        return "utf-8"
    return "utf-16-le" if little > big else "utf-16-be" if big else "utf-8"
