"""Finds the data under a path: in folders and archives, without a data set's card, metadata and test split."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from qadmm.errors import QadmmError, listed
from qadmm.recipes.data.files import DataFile
from qadmm.recipes.terminal import say, warn

_ABOUT = re.compile(
    r"(readme|licen[cs]e|copying|notice|citation|changelog|data(set)?[-_]?card)(\.(md|txt|rst|cff))?"
    r"|(readme|licen[cs]e)[-_.][\w-]+\.(md|txt)"
    r"|dataset_(infos?|dict)\.json|cache-\w+\.arrow",
    re.IGNORECASE,
)
_TRAINING = re.compile(r"(?<![a-z])train(ing)?(?![a-z])")
_TESTING = re.compile(r"(?<![a-z])(test(ing)?|val|valid|validation|dev|eval)(?![a-z])")
_HIDDEN = (".", "__MACOSX", "@eaDir")


@dataclass(frozen=True)
class DataSource:
    """What lies under a path."""

    path: Path
    files: list[DataFile]
    about: list[Path]
    """Cards, licences and metadata, which are no data."""

    @property
    def is_one_file(self) -> bool:
        """A file that the user names is read whatever its name."""
        return [file.path for file in self.files] == [self.path]

    def select(self, wanted: Callable[[DataFile], bool], kind: str) -> "Selection":
        """The files that are `wanted`, of which there must be some. `kind` names them in the error."""
        files = [file for file in self.files if self.is_one_file or wanted(file)]
        chosen = {file.path for file in files}
        others = [file.path for file in self.files if file.path not in chosen]
        if not files:
            names = listed((path.name for path in others + self.about), 3)
            raise QadmmError(f"{self.path} holds no {kind}." + (f" It holds only {names}." if names else ""))
        tests = self._test_split(files)
        return Selection([file for file in files if file.path not in tests], others, self.about + sorted(tests))

    def _test_split(self, files: Sequence[DataFile]) -> set[Path]:
        """The test and validation files, if there are training files."""
        root = len(os.path.commonpath([file.path for file in files]))
        names = {file.path: str(file.path)[root:].lower() for file in files}
        training = {path for path, name in names.items() if _TRAINING.search(name)}
        return {path for path, name in names.items() if _TESTING.search(name)} - training if training else set()


@dataclass(frozen=True)
class Selection:
    files: list[DataFile]
    others: list[Path]
    """Files of another kind."""
    left_out: list[Path]
    """Cards, metadata and the test split."""

    def describe(self) -> None:
        names, left_out = ([path.name for path in paths] for paths in ([one.path for one in self.files], self.left_out))
        say(f"Reading {listed(names, 3)}" + (f", without {listed(left_out, 3)}" if left_out else ""))
        if self.others:
            warn(f"Files of another kind are not read: {listed((path.name for path in self.others), 3)}.")


def find(path: Path, without: Path | None = None) -> DataSource:
    """List a file, a folder or the matches of a glob. `without` is the output folder, whose report is no data."""
    roots = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not roots:
        raise QadmmError(f"There is no file or folder {path}.")
    paths = dict.fromkeys(one for root in roots for one in (sorted(_walk(root, without)) if root.is_dir() else [root]))
    files = [member for one in paths for member in _unpacked(DataFile.on_disk(one))]
    names = {file.path for file in files}
    about = {name for name in names if name != path and _is_about(name, names)}
    return DataSource(path, [file for file in files if file.path not in about], sorted(about))


def _walk(folder: Path, without: Path | None) -> Iterator[Path]:
    """The files below a folder, through links too, without the hidden ones."""
    seen = {without.resolve()} - {folder.resolve()} if without else set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN))
        yield from (Path(parent, name) for name in files if not name.startswith(_HIDDEN))


def _unpacked(file: DataFile) -> list[DataFile]:
    """The file itself, or the members of an archive that are not hidden."""
    if (members := file.members()) is None:
        return [file]
    depth = len(file.path.parts)
    return [one for one in members if not any(part.startswith(_HIDDEN) for part in one.path.parts[depth:])]


def _is_about(path: Path, names: set[Path]) -> bool:
    if path.name == "state.json":
        return path.with_name("dataset_info.json") in names
    return bool(_ABOUT.fullmatch(path.name))
