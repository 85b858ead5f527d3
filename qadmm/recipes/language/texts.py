"""Draws the documents that a language model is calibrated on."""

from collections.abc import Sequence
from pathlib import Path

from qadmm.recipes.data.documents import Document, documents, select_text
from qadmm.recipes.data.drawing import draw
from qadmm.recipes.data.files import DataFile

__all__ = ["Document", "draw_documents", "read_documents", "text_files"]

_BYTES_A_TOKEN = 64  # far more than a token's text, since a record has other columns too
_FEWEST_BYTES = 1 << 24
_MOST_BYTES = 1 << 29
_FEWEST_RECORDS = 64


def draw_documents(
    path: Path, *, tokens: int | None, column: str | None = None, seed: int = 0, without: Path | None = None
) -> list[Document]:
    """A seeded sample of all that lies under `path`, with room for `tokens` tokens. It says what it reads.

    `column` is the flag --column, and `without` the output folder.
    """
    selection = select_text(path, without)
    selection.describe()
    return read_documents(selection.files, tokens=tokens, column=column, seed=seed)


def text_files(path: Path, without: Path | None = None) -> tuple[list[DataFile], list[Path]]:
    """The files to read, and those that are passed over because of their suffix."""
    selection = select_text(path, without)
    return selection.files, selection.others


def read_documents(
    files: Sequence[DataFile], *, tokens: int | None = None, column: str | None = None, seed: int = 0
) -> list[Document]:
    """Each record is a document, and so is each passage of a text file. Without `tokens`, as many as fit are kept."""
    size = _MOST_BYTES if tokens is None else max(_FEWEST_BYTES, _BYTES_A_TOKEN * tokens)
    return [document for _, document in documents(draw(files, size=size, fewest=_FEWEST_RECORDS, seed=seed), column)]
