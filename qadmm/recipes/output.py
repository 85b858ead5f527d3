"""A run's output folder: which one, what may be overwritten, and the checkpoint in it."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from qadmm.errors import QadmmError, refuse_newer
from qadmm.files import atomic_write
from qadmm.recipes.checkpoints import read_checkpoint

CHECKPOINT_VERSION = 1


@dataclass(frozen=True)
class Output:
    folder: Path

    @classmethod
    def choose(cls, folder: Path | None, command: str, resume: bool, overwrite: bool) -> "Output":
        """Without a folder, take the first free of runs/COMMAND, runs/COMMAND-2, …, or the last one used to resume."""
        if resume and overwrite:
            raise QadmmError("Give --resume or --overwrite, not both.")
        if folder is None:
            return cls._numbered(command, reuse=resume or overwrite)
        if folder.exists() and not folder.is_dir():
            raise QadmmError(f"The output folder {folder} is a file.")
        output = cls(folder)
        if output.results() and not overwrite and not (resume and (output.checkpoint.exists() or output.finished)):
            raise QadmmError(
                f"{folder} already holds {output.results()[0].name}. "
                "Give --resume to go on with that run, --overwrite to replace it, or another --out."
            )
        return output

    @classmethod
    def _numbered(cls, command: str, reuse: bool) -> "Output":
        last = free = cls(Path("runs", command))
        numbers = itertools.count(2)
        while free.results():
            last, free = free, cls(Path("runs", f"{command}-{next(numbers)}"))
        return last if reuse else free

    @property
    def model(self) -> Path:
        return self.folder / "model.safetensors"

    @property
    def report(self) -> Path:
        return self.folder / "report.json"

    @property
    def plot(self) -> Path:
        return self.folder / "training.png"

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint.pt"

    @property
    def finished(self) -> bool:
        """The checkpoint goes only after everything else is written."""
        return self.report.exists() and not self.checkpoint.exists()

    def results(self) -> list[Path]:
        return [path for path in self._files() if path.exists()]

    def remove_leftovers(self) -> None:
        """Remove the temporary files of a run that was killed while it wrote."""
        for path in self._files():
            for partial in self.folder.glob(f".{path.name}.*.partial"):
                partial.unlink()

    def save_checkpoint(self, state: dict[str, Any]) -> None:
        with atomic_write(self.checkpoint) as partial, partial.open("wb") as file:
            try:
                torch.save({"version": CHECKPOINT_VERSION, **state}, file)
            except RuntimeError as error:  # how torch reports a full disk
                raise OSError(f"Cannot write {self.checkpoint}: {error.__context__ or error}") from error

    def load_checkpoint(self) -> dict[str, Any]:
        state = read_checkpoint(self.checkpoint)
        version = state.get("version") if isinstance(state, dict) else None
        if isinstance(version, int):
            refuse_newer(f"{self.checkpoint} has version", version, CHECKPOINT_VERSION)
        if version is None or not {"config", "model", "record"} <= state.keys():
            raise QadmmError(f"{self.checkpoint} is not a checkpoint that a qadmm command wrote.")
        return state

    def _files(self) -> tuple[Path, ...]:
        return self.model, self.report, self.plot, self.checkpoint
