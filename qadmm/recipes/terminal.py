"""What the commands print. Names come from users' files, so no control character reaches the terminal."""

import os
import sys
from collections.abc import Sequence
from typing import TextIO


def printable(text: object) -> str:
    """One line, in which control characters and bytes that are not text stand as escapes such as `\\x1b`."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text))


def is_first_process() -> bool:
    """False in all but one of the processes that torchrun starts."""
    return int(os.environ.get("RANK", 0)) == 0


def say(*lines: str) -> None:
    """Print each argument as one line, in the first process only."""
    _write(lines, sys.stdout)


def warn(text: str) -> None:
    _write([f"Warning: {text}"], sys.stderr)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table whose first column is aligned left, and the others right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]


def size(count: float) -> str:
    """A number of bytes, in kB, MB or GB."""
    if count >= 1e9:
        return f"{count / 1e9:,.2f} GB"
    return f"{count / 1e6:.2f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def _write(lines: Sequence[str], stream: TextIO) -> None:
    if is_first_process():
        encoding = getattr(stream, "encoding", None) or "utf-8"
        text = "\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding)
        print(f"\r{text}" if stream.isatty() else text, file=stream, flush=True)  # \r writes over a progress bar
