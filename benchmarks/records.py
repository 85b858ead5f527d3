"""Keeps the benchmarks' runs, so that each goes on where it stopped until the code changes.

Published results are JSON lines in results/, each with its commit and processor. Steps towards them are under runs/.
"""

import functools
import hashlib
import json
import os
import platform
import subprocess
from pathlib import Path

import torch

import qadmm
from qadmm.files import atomic_write

PACKAGE, HERE = Path(qadmm.__file__).parent, Path(__file__).parent
RESULTS = HERE / "results" / "calibration.jsonl"
RUNS = Path(os.environ.get("QADMM_RUNS", "runs"))
_CALIBRATION = "admm", "calibration", "grids", "model", "solvers/discrete", "weights"
_TRAINING = *_CALIBRATION, "distributed", "training"


@functools.cache
def code_hash(*paths: Path) -> str:
    """A hash of torch's version, and of these files and the Python files in these folders."""
    digest = hashlib.sha256(torch.__version__.encode())
    for file in sorted({file for path in paths for file in (path.rglob("*.py") if path.is_dir() else [path])}):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def fingerprint(method: str) -> str:
    """A hash of the code that the result of a method of calibration depends on."""
    if method == "autoround":
        return code_hash(HERE / "calibration/tasks.py", HERE / "calibration/autoround.py")
    return code_hash(HERE / "calibration", *(PACKAGE / part for part in _CALIBRATION))


def circumstances() -> dict:
    command = ["git", "-C", PACKAGE, "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    return {"commit": commit, "processor": _processor(), "threads": torch.get_num_threads(), "torch": torch.__version__}


def _processor() -> str:
    if not (info := Path("/proc/cpuinfo")).exists():
        return platform.processor()
    fields = dict(map(str.strip, line.split(":", 1)) for line in info.read_text().splitlines() if ":" in line)
    name = f"{fields.get('model name')}, family {fields.get('cpu family')} model {fields.get('model')}"
    return f"{name}, {torch.backends.cpu.get_cpu_capability()}"


def read(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def find(path: Path, **fields) -> dict | None:
    return next((record for record in read(path) if fields.items() <= record.items()), None)


def store(path: Path, record: dict, identity: tuple[str, ...] = ("task", "grid", "method", "draw")) -> None:
    """Add a record, in place of any that agrees with it in the fields of `identity`."""
    records = {json.dumps([one[field] for field in identity], sort_keys=True): one for one in (*read(path), record)}
    with atomic_write(path) as partial:
        partial.write_text("".join(json.dumps(records[key]) + "\n" for key in sorted(records)))


def remembered(benchmark: str, key: str, measure):
    """Return `measure()`, which is kept under runs/ until any code changes."""
    path = RUNS / benchmark / code_hash(PACKAGE, HERE) / f"{key}.json"
    if not path.exists():
        store(path, {"result": measure()}, identity=())
    return read(path)[0]["result"]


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
        stored = find(self.path, run=run)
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
        store(self.path, {"run": run, "result": result, "code": self._code} | self._circumstances, ("run",))

    @functools.cached_property
    def _circumstances(self) -> dict:
        """Read once, since storing a result in the repository makes its commit dirty."""
        return circumstances()

    @functools.cached_property
    def _code(self) -> str:
        return code_hash(*(PACKAGE / part for part in _TRAINING), *(HERE / name for name in self.scripts))
