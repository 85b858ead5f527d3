"""checkpoint.pt: how far a run has come, and all that it needs to go on."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from qadmm.errors import QadmmError
from qadmm.files import StateFormat

CHECKPOINT = StateFormat(
    None, 3, "a checkpoint that a qadmm command wrote", "Start again with --overwrite or another --out."
)
"""Every command's has "config" and "record". Up to version 2, all had the keys of a training run too."""


@dataclass(frozen=True)
class Checkpoint:
    """That of a training run."""

    config: dict[str, Any]
    record: dict[str, Any]
    """The figures for the report that are known so far."""
    phase: str
    step: int
    """The steps done in this phase."""
    model: dict[str, Any]
    optimizer: dict[str, Any]
    scaler: dict[str, Any]
    setup: dict[str, Any] | None = None
    """What the command worked out from its inputs at the start, and their fingerprint. Version 1 has none."""

    def save(self, path: Path) -> None:
        CHECKPOINT.write(path, vars(self))

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        stored = CHECKPOINT.read(path)
        if not stored.keys() >= {field.name for field in fields(cls)} - {"setup"}:
            raise QadmmError(
                f"{path} is not a checkpoint of this command, so the run cannot resume. {CHECKPOINT.advice}"
            )
        return cls(**{field.name: stored.get(field.name) for field in fields(cls)})  # type: ignore[arg-type]
