"""The file from which a distillation goes on. It holds whole tensors, so the number of processes may change."""

import time
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist
from torch.utils._pytree import tree_map_only

from qadmm.distributed import together, whole
from qadmm.errors import QadmmError, listed, refuse_newer
from qadmm.files import PathLike, atomic_write
from qadmm.grids import Scales
from qadmm.model import model_weights
from qadmm.training.distill.peers import average
from qadmm.training.distill.student import Student
from qadmm.weights import ModelWeights, QuantizedWeight
from qadmm.weights.ranges import ActivationRange

VERSION = 2
INTERVAL = 300.0
"""Seconds between two saves."""

_FORMAT = "qadmm distillation"
_WAY_ON = "Delete it to start anew, or give another path."


class DistillCheckpoint:
    def __init__(self, path: PathLike, student: Student, settings: Mapping[str, Any]) -> None:
        """The model must still be the float one."""
        self._path, self._student, self._saved_at = Path(path), student, time.monotonic()
        grids = [[target.name, target.scheme.to_json()] for target in student.targets]
        self._identity = {"float model": _checksum(student), "grid": repr(grids), **settings}
        self._identity["activations"] = student.places.describe() or None

    def load(self) -> dict[str, Any] | None:
        """What was saved, if anything."""
        student = self._student
        with together(student.peers, student.device):
            saved = self._read() if self._path.exists() else None
        if 0 < average(torch.tensor(saved is None, device=student.device), student.peers) < 1:
            raise QadmmError(f"Only some processes find {self._path}. Put it in a folder that all of them share.")
        return saved

    def is_due(self) -> bool:
        is_late = torch.tensor(time.monotonic() - self._saved_at >= INTERVAL, device=self._student.device)
        return bool(average(is_late, self._student.peers))

    def save(self, contents: dict[str, Any]) -> None:
        """All processes must call this, and the first one writes."""
        student = self._student
        writes = all(dist.get_rank(group) == 0 for group in student.peers)

        def gather(tensor: Tensor) -> Tensor | None:
            values = whole(tensor)
            return values.cpu() if writes else None

        stored = {"format": _FORMAT, "version": VERSION, "identity": self._identity}
        stored |= tree_map_only(Tensor, gather, contents)
        with together(student.peers, student.device):
            if writes:
                self._write(stored)
        self._saved_at = time.monotonic()

    def _write(self, stored: dict[str, Any]) -> None:
        with atomic_write(self._path) as partial, partial.open("wb") as file:
            try:
                torch.save(stored, file)
            except RuntimeError as error:  # how torch reports a full disk
                raise OSError(f"Cannot write {self._path}: {error.__context__ or error}") from error

    def _read(self) -> dict[str, Any]:
        foreign = QadmmError(f"{self._path} is damaged, or is not a checkpoint of qadmm.distill. {_WAY_ON}")
        try:
            with zipfile.ZipFile(self._path) as archive:
                if archive.testzip():  # torch writes checksums, but never reads them
                    raise zipfile.BadZipFile
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # a damaged file can fail anywhere in a reader
            raise foreign from error
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise foreign
        refuse_newer(f"{self._path} has version", saved["version"], VERSION)
        identity = {"augment": self._identity["augment"]} | saved["identity"]  # version 1 had no such setting
        if other := [key for key, value in self._identity.items() if identity.get(key) != value]:
            raise QadmmError(f"{self._path} belongs to a run that differs in its {listed(other)}. {_WAY_ON}")
        return saved


def store_weights(weights: ModelWeights) -> dict[str, Any]:
    parts = {name: [weight.codes, *weight.placement.parts] for name, weight in weights.items()}
    ranges = {name: limits.to_json() for name, limits in weights.activations.items()}
    return {"parts": parts, "trained": list(weights.trained), "rounded": list(weights.rounded), "activations": ranges}


def restore_weights(stored: dict[str, Any], student: Student) -> ModelWeights:
    weights = {}
    for target in student.targets:
        codes, *scales = stored["parts"][target.name]
        weights[target.name] = QuantizedWeight.from_codes(codes, Scales(*scales), target.scheme)
    ranges = {name: ActivationRange.from_json(fields) for name, fields in stored.get("activations", {}).items()}
    kinds = {kind: stored[kind] for kind in ("trained", "rounded")}
    return model_weights(student.model, weights, activations=ranges, **kinds)


def _checksum(student: Student) -> int:
    checksum = 0
    for tensor in (*student.model.parameters(), *student.floats):
        checksum = zlib.crc32(whole(tensor).cpu().contiguous().view(-1).view(torch.uint8).numpy().data, checksum)
    return checksum
