"""checkpoint.pt: how far a run has come, and all that it needs to go on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from qadmm.errors import QadmmError, refuse_newer
from qadmm.files import atomic_write
from qadmm.recipes.torch_files import check_archive

VERSION = 2


@dataclass(frozen=True)
class Checkpoint:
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
        stored = {
            "version": VERSION,
            "config": self.config,
            "record": self.record,
            "phase": self.phase,
            "step": self.step,
            "model": self.model,
            "optimizer": self.optimizer,
            "scaler": self.scaler,
            "setup": self.setup,
        }
        with atomic_write(path) as partial, partial.open("wb") as file:
            try:
                torch.save(stored, file)
            except RuntimeError as error:  # how torch reports a full disk
                raise OSError(f"Cannot write {path}: {error.__context__ or error}") from error

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            check_archive(path)
            stored = torch.load(path, map_location="cpu", weights_only=True)
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # a damaged file can fail anywhere in torch's reader
            raise QadmmError(
                f"{path} is damaged, or is not a checkpoint that a qadmm command wrote, so the run cannot resume. "
                "Start again with --overwrite or another --out."
            ) from error
        foreign = QadmmError(f"{path} is not a checkpoint that a qadmm command wrote.")
        if not isinstance(stored, dict) or not isinstance(stored.get("version"), int):
            raise foreign
        refuse_newer(f"{path} has version", stored["version"], VERSION)
        try:
            return cls(
                config=stored["config"],
                record=stored["record"],
                phase=stored["phase"],
                step=stored["step"],
                model=stored["model"],
                optimizer=stored["optimizer"],
                scaler=stored["scaler"],
                setup=stored["setup"] if stored["version"] > 1 else None,
            )
        except KeyError as error:
            raise foreign from error
