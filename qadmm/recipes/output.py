"""A run's output folder: which one, who may write in it, and what may be written over."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from qadmm.errors import QadmmError
from qadmm.recipes.terminal import is_first_process

_RESULTS = ("model.safetensors", "model.gguf", "model", "report.json", "plan.toml", "training.png", "checkpoint.pt")
"""All that any command leaves in its folder."""


@dataclass(frozen=True)
class Output:
    folder: Path

    @property
    def model(self) -> Path:
        return self.folder / "model.safetensors"

    @property
    def report(self) -> Path:
        return self.folder / "report.json"

    @property
    def plan(self) -> Path:
        return self.folder / "plan.toml"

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
        """The results that exist. A folder named `model` may be the user's own, unless a report lies beside it."""
        found = [self.folder / name for name in _RESULTS if name != "model" or self.report.exists()]
        return [path for path in found if path.exists()]

    def protect(self, inputs: Sequence[str | Path | None]) -> None:
        """Refuse to go on if a result could replace one of these files, or change one of these model folders."""
        refuse_to_replace(inputs, [self.folder], within=False)
        refuse_to_replace(inputs, self.results())

    def remove_leftovers(self) -> None:
        """Remove the temporary files of a run that was killed while it wrote."""
        for name in (*_RESULTS, "checkpoint.distill"):
            for partial in self.folder.glob(f".{name}.*.partial"):
                if partial.is_file():
                    partial.unlink()


def refuse_to_replace(inputs: Iterable[str | Path | None], targets: Iterable[Path], within: bool = True) -> None:
    """Refuse a target that is an input under any name or link or, with `within`, a folder that holds an input."""
    sources = [Path(source) for source in inputs if source and Path(source).exists()]
    for target, source in itertools.product(filter(Path.exists, targets), sources):
        if any(map(target.samefile, [source, *(source.resolve().parents if within else ())])):
            raise QadmmError(f"Writing to {target} would change {source}, which is an input. Give another --out.")


@contextmanager
def open_output(folder: Path | None, command: str, *, resume: bool, overwrite: bool) -> Iterator[Output]:
    """Choose a run's folder, and keep other runs out of it during the block.

    Without a folder, a new run takes the first of runs/COMMAND, runs/COMMAND-2, … that is neither used nor in use,
    while `resume` and `overwrite` take the one that was written last. A folder that the block leaves empty is removed
    if it was made here. Under torchrun only the first process holds the folder, and only it may write.
    """
    if resume and overwrite:
        raise QadmmError("Give --resume or --overwrite, not both.")
    if folder is None and (resume or overwrite):
        folder = _last_written(command)
    with ExitStack() as stack:
        if folder is None:
            folder = next(place for place in _numbered(command) if _take_if_free(place, stack))
        elif folder.exists() and not folder.is_dir():
            raise QadmmError(f"The output folder {folder} is a file.")
        elif not stack.enter_context(_held(folder)):
            raise QadmmError(f"Another run is writing to {folder}. Wait for it to end, or give another --out.")
        output = Output(folder)
        if output.results() and not overwrite and not (resume and (output.checkpoint.exists() or output.finished)):
            way_on = "It has no checkpoint to resume from. Give" if resume else "Give --resume to go on with that run,"
            raise QadmmError(
                f"{folder} already holds {output.results()[0].name}. {way_on} --overwrite to replace it, "
                "or another --out."
            )
        yield output


def _numbered(command: str) -> Iterator[Path]:
    yield Path("runs", command)
    yield from (Path("runs", f"{command}-{number}") for number in itertools.count(2))


def _last_written(command: str) -> Path | None:
    folders = [path for path in Path("runs").glob(f"{command}*") if re.fullmatch(rf"{command}(-\d+)?", path.name)]
    times = [(file.stat().st_mtime_ns, folder) for folder in folders for file in Output(folder).results()]
    return max(times)[1] if times else None


def _take_if_free(folder: Path, stack: ExitStack) -> bool:
    """Hold the folder until `stack` closes, if it has no results and no other run holds it."""
    if folder.is_file() or Output(folder).results():
        return False
    with ExitStack() as attempt:
        free = attempt.enter_context(_held(folder)) and not Output(folder).results()
        if free:
            stack.push(attempt.pop_all())
        return free


@contextmanager
def _held(folder: Path) -> Iterator[bool]:
    """Whether this run got the folder. The system releases the lock of a run that is killed."""
    if not is_first_process():
        yield True
        return
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".qadmm.lock", timeout=0)
    try:
        with suppress(NotImplementedError):  # a file system without locks
            lock.acquire()
    except filelock.Timeout:
        yield False
        return
    try:
        yield True
    finally:
        with suppress(OSError):  # before the release, or it could be another run's lock by then
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            for path in made:
                path.rmdir()
