"""The raw results, one JSON line for each run, with what is needed to trust and to repeat it."""

import hashlib
import json
import platform
import subprocess
from pathlib import Path

import torch

import qadmm
from qadmm.files import atomic_write

PACKAGE = Path(qadmm.__file__).parent
HERE = Path(__file__).parent
RESULTS = HERE.parent / "results" / "calibration.jsonl"
_IDENTITY = "task", "grid", "method", "draw"


def fingerprint(method: str) -> str:
    """A hash of the code that a method's result depends on."""
    files = [HERE / "tasks.py", HERE / "autoround.py"]
    if method != "autoround":
        parts = "admm", "calibration", "grids", "model", "solvers/discrete", "weights"
        files += [*HERE.glob("*.py"), *(file for part in parts for file in (PACKAGE / part).rglob("*.py"))]
    digest = hashlib.sha256(torch.__version__.encode())
    for file in sorted(set(files)):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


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


def store(path: Path, record: dict, identity: tuple[str, ...] = _IDENTITY) -> None:
    """Add a record, in place of any that agrees with it in the fields of `identity`."""
    records = {tuple(one[field] for field in identity): one for one in (*read(path), record)}
    with atomic_write(path) as partial:
        partial.write_text("".join(json.dumps(records[key]) + "\n" for key in sorted(records)))
