"""The raw results of the training benchmarks: one JSON line for each run, with its commit and processor."""

import functools
import hashlib
import json
from pathlib import Path

import torch

from benchmarks.calibration.records import PACKAGE, circumstances, read
from qadmm.files import atomic_write

HERE = Path(__file__).parent
_PARTS = "admm", "calibration", "distributed", "grids", "model", "solvers/discrete", "training", "weights"


class NotRun(LookupError):
    """A result was asked for that is not stored, while nothing may run."""


class Records:
    """A file of results, each under the fields that identify its run."""

    def __init__(self, name: str, scripts: tuple[str, ...]) -> None:
        """`scripts` are the benchmark's own files that decide a result."""
        self.path, self.scripts = HERE / "results" / f"{name}.jsonl", scripts
        self.is_read_only = False
        """If set, stored results count whatever code made them, and nothing runs."""

    def add_options(self, parser) -> None:
        parser.add_argument("--results", type=Path, default=self.path, help="the file of raw results")
        parser.add_argument("--stored", action="store_true", help="show that file's results, and run nothing")

    def configure(self, options) -> None:
        self.path, self.is_read_only = options.results, options.stored

    def result(self, run: dict, measure, needs: str | None = None) -> dict:
        """The stored result of `run`, or `measure()` if there is none from this code or it lacks the key `needs`."""
        stored = next((one for one in read(self.path) if one["run"] == run), None)
        known = stored["result"] if stored and (self.is_read_only or stored["code"] == self._code) else {}
        if known and (needs is None or needs in known or known.get("diverged")):
            return known
        if self.is_read_only:
            raise NotRun(run)
        self.store(run, result := known | measure())
        return result

    def store(self, run: dict, result: dict) -> None:
        """Add a result, in place of any of the same run."""
        if self.is_read_only:
            return
        record = {"run": run, "result": result, "code": self._code} | self._circumstances
        lines = [json.dumps(one) + "\n" for one in (*(one for one in read(self.path) if one["run"] != run), record)]
        with atomic_write(self.path) as partial:
            partial.write_text("".join(sorted(lines)))

    @functools.cached_property
    def _circumstances(self) -> dict:
        """Read once, since storing a result in the repository makes its commit dirty."""
        return circumstances()

    @functools.cached_property
    def _code(self) -> str:
        digest = hashlib.sha256(torch.__version__.encode())
        package = sorted(file for part in _PARTS for file in (PACKAGE / part).rglob("*.py"))
        for file in (*package, *(HERE / name for name in self.scripts)):
            digest.update(file.read_bytes())
        return digest.hexdigest()[:16]
