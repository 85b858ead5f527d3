"""What the readers of all formats give."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qadmm.recipes.data.files import DataFile


class Record(NamedTuple):
    """A row of a table, or a passage of a text file, which has the one field "text"."""

    fields: dict[str, Any]
    file: DataFile
    where: str
    """The line or the row. It is empty for a passage."""
    size: int
    """Roughly, in bytes."""

    @property
    def place(self) -> str:
        return f"{self.file}, {self.where}" if self.where else str(self.file)


LazyRecord = Callable[[], Record]
"""Most records of a large source are never drawn, and so never parsed."""
