"""The file from which a distillation goes on. It holds whole tensors, so the number of processes may change."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist
from torch.utils._pytree import tree_map_only

from qadmm.calibration.checkpoint import checksum
from qadmm.distributed import together, whole
from qadmm.errors import QadmmError
from qadmm.files import PathLike, StateFormat
from qadmm.grids import Scales
from qadmm.model import model_weights
from qadmm.training.distill.peers import average
from qadmm.training.distill.student import Student
from qadmm.weights import ModelWeights, QuantizedWeight
from qadmm.weights.ranges import ActivationRange

INTERVAL = 300.0
"""Seconds between two saves."""

_FORMAT = StateFormat("qadmm distillation", 2, "a checkpoint of qadmm.distill")


class DistillCheckpoint:
    def __init__(self, path: PathLike, student: Student, settings: Mapping[str, Any]) -> None:
        """The model must still be the float one."""
        self._path, self._student, self._saved_at = Path(path), student, time.monotonic()
        grids = [[target.name, target.scheme.to_json()] for target in student.targets]
        self._identity = {
            "float model": checksum(map(whole, (*student.model.parameters(), *student.floats))),
            "grid": repr(grids),
            **settings,
        }
        self._identity["activations"] = student.places.describe() or None

    def load(self) -> dict[str, Any] | None:
        """What was saved, if anything."""
        student = self._student
        with together(student.groups, student.device):
            saved = self._read() if self._path.exists() else None
        if 0 < average(torch.tensor(saved is None, device=student.device), student.groups) < 1:
            raise QadmmError(f"Only some processes find {self._path}. Put it in a folder that all of them share.")
        return saved

    def is_due(self) -> bool:
        is_late = torch.tensor(time.monotonic() - self._saved_at >= INTERVAL, device=self._student.device)
        return bool(average(is_late, self._student.groups))

    def save(self, contents: dict[str, Any]) -> None:
        """All processes must call this, and the first one writes."""
        student = self._student
        writes = all(dist.get_rank(group) == 0 for group in student.groups)

        def gather(tensor: Tensor) -> Tensor | None:
            values = whole(tensor)
            return values.cpu() if writes else None

        stored = {"identity": self._identity} | tree_map_only(Tensor, gather, contents)
        with together(student.groups, student.device):
            if writes:
                _FORMAT.write(self._path, stored)
        self._saved_at = time.monotonic()

    def _read(self) -> dict[str, Any]:
        saved = _FORMAT.read(self._path)
        identity = {"augment": self._identity["augment"]} | saved["identity"]  # version 1 had no such setting
        _FORMAT.check_identity(self._path, identity, self._identity)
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
