"""The file from which a distillation goes on. It holds whole tensors, so the number of processes may change."""

import math
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist
from torch.utils._pytree import tree_map_only

from qadmm.calibration.checkpoint import checksum
from qadmm.distributed import add_up, assign, together, whole
from qadmm.errors import QadmmError, warn_user
from qadmm.files import PathLike, StateFormat
from qadmm.grids import Scales
from qadmm.model import model_weights
from qadmm.training.distill import start as starting
from qadmm.training.distill.averaging import average
from qadmm.training.distill.data import Data
from qadmm.training.distill.full import FullLearner
from qadmm.training.distill.learner import Learner
from qadmm.training.distill.optimizer import MOMENTS
from qadmm.training.distill.settings import DistillSettings
from qadmm.training.distill.student import Student
from qadmm.training.distill.trials import Hyperparameters
from qadmm.weights import ModelWeights, QuantizedWeight
from qadmm.weights.ranges import ActivationRange

INTERVAL = 300.0
"""Seconds between two saves."""

_FORMAT = StateFormat("qadmm distillation", 3, "a checkpoint of qadmm.distill")


@dataclass
class Progress:
    """How far a run has come."""

    values: Hyperparameters
    losses: list[float]
    """The output's distance at each step so far, as a mean over the processes."""
    loss_scale: float
    trial_distance: float = math.inf
    """Where the trial with these values ended, if there were trials."""


class DistillCheckpoint:
    """All processes call each method."""

    def __init__(self, path: PathLike, student: Student, settings: DistillSettings, data: Data) -> None:
        """The model must still be the float one."""
        self._path, self._student, self._steps, self._saved_at = Path(path), student, settings.steps, time.monotonic()
        grids = [[target.name, target.scheme.to_json()] for target in student.targets]
        tensors = *student.model.parameters(), *student.floats.values()
        self._identity = {"float model": checksum(map(student.value, tensors)), "grid": repr(grids), **asdict(settings)}
        self._identity["activations"] = student.places.describe() or None
        with together(student.groups, student.device):
            own = torch.tensor([1, data.fingerprint()], device=student.device)
        self._batches, self._is_repeatable = add_up(own, student.groups).tolist(), data.is_repeatable
        """The number of processes, and the sum of their fingerprints."""
        self._saved: dict[str, Any] = {}
        self.progress: Progress | None = None
        """That of the file after `load`, unless it was written before the trials."""
        self.is_early = True
        """Whether the training of the whole model has yet to begin, so that any progress is the early layers'."""
        self.first_distance: float | None = None
        """From then on, the distance of the first start, which the early layers' training may have replaced."""

    def load(self) -> ModelWeights | None:
        """The start of the saved run, if there is one."""
        student = self._student
        with together(student.groups, student.device):
            saved = self._read() if self._path.exists() else None
        if 0 < average(torch.tensor(saved is None, device=student.device), student.groups) < 1:
            raise QadmmError(f"Only some processes find {self._path}. Put it in a folder that all of them share.")
        if saved is None:
            return None
        self._saved, self.progress = saved, self._read_progress(saved)
        self.is_early, self.first_distance = saved.get("is_early", False), saved.get("first_distance")
        self._check_batches(saved.get("batches"), len(self.progress.losses) if self.progress else 0)
        return _read_start(saved.pop("start"), saved.pop("start_floats"), student)

    def begin_whole(self, first_distance: float) -> None:
        """From now on the file holds the training of the whole model."""
        if self.is_early:
            self.is_early, self.progress = False, None
        self.first_distance = first_distance

    def restore(self, learner: Learner) -> None:
        """Take a learner that has begun to the saved step."""
        saved, self._saved = self._saved, {}
        if saved["version"] < 3:
            assert isinstance(learner, FullLearner)
            _restore_earlier(learner, saved["trainer"], self._student)
        else:
            _assign_all(learner.tensors(), saved["tensors"])
            learner.optimizer.load_state_dict(saved["optimizer"])

    def is_due(self) -> bool:
        is_late = torch.tensor(time.monotonic() - self._saved_at >= INTERVAL, device=self._student.device)
        return bool(average(is_late, self._student.groups))

    def save(self, learner: Learner, progress: Progress | None) -> None:
        """The first process writes."""
        student, start = self._student, learner.start()
        writes = all(dist.get_rank(group) == 0 for group in student.groups)

        def gather(tensor: Tensor) -> Tensor | None:
            values = whole(tensor)
            return values.cpu() if writes else None

        contents = {"start": _stored_start(start), "start_floats": list(start.floats.values())}
        if progress and progress.losses:
            contents |= {"tensors": learner.tensors(), "optimizer": learner.optimizer.state_dict()}
        stored: dict[str, Any] = {"identity": self._identity, "batches": self._batches, "is_early": self.is_early}
        stored |= {"progress": _stored_progress(progress), "first_distance": self.first_distance}
        stored |= tree_map_only(Tensor, gather, contents)
        with together(student.groups, student.device):
            if writes:
                _FORMAT.write(self._path, stored)
        self._saved_at = time.monotonic()

    def _read(self) -> dict[str, Any]:
        saved = _FORMAT.read(self._path)
        identity = {"augment": self._identity["augment"], "train": "all"} | saved["identity"]  # added in 2 and in 3
        _FORMAT.check_identity(self._path, identity, self._identity)
        return saved

    def _read_progress(self, saved: dict[str, Any]) -> Progress | None:
        """Versions 1 and 2 had no trials."""
        if saved["version"] < 3:
            stored = saved["trainer"] | {"rate": self._identity["learning_rate"]}
        elif (stored := saved["progress"])["rate"] is None:
            return None
        values = Hyperparameters.untried(self._steps, stored["rate"])
        values = values._replace(**{name: stored[name] for name in ("float_share", "block_share") if name in stored})
        return Progress(values, stored["losses"], stored["loss_scale"], stored.get("trial_distance", math.inf))

    def _check_batches(self, saved: list[int] | None, done: int) -> None:
        """A loader may differ by chance alone, and another number of processes divides the batches anew."""
        if saved is None or saved[0] != self._batches[0] or saved == self._batches:
            return
        student = self._student
        is_sure = average(torch.tensor(self._is_repeatable, device=student.device), student.groups) == 1
        if is_sure and done == self._steps:
            raise QadmmError(f"{self._path} holds a finished run on other batches. {_FORMAT.advice}")
        warn_user(
            f"The run in {self._path} began with other batches, or with the same in another order. It goes on from "
            f"step {done} of {self._steps}. If the data have changed, delete the file to start anew."
        )


def _stored_progress(progress: Progress | None) -> dict[str, Any]:
    if progress is None:
        return {"rate": None}
    return progress.values._asdict() | {name: value for name, value in vars(progress).items() if name != "values"}


def _stored_start(weights: ModelWeights) -> dict[str, Any]:
    parts = {name: [weight.codes, *weight.placement.parts] for name, weight in weights.items()}
    ranges = {name: limits.to_json() for name, limits in weights.activations.items()}
    return {"parts": parts, "trained": list(weights.trained), "rounded": list(weights.rounded), "activations": ranges}


def _read_start(stored: dict[str, Any], floats: list[Tensor], student: Student) -> ModelWeights:
    weights = {}
    for target in student.targets:
        codes, *scales = stored["parts"][target.name]
        weights[target.name] = QuantizedWeight.from_codes(codes, Scales(*scales), target.scheme)
    ranges = {name: ActivationRange.from_json(fields) for name, fields in stored.get("activations", {}).items()}
    start = model_weights(student.model, weights, trained=stored["trained"], rounded=stored["rounded"])
    return starting.shared(student, start, ranges, dict(zip(student.floats, floats, strict=True)))


def _assign_all(tensors: list[Tensor], values: list[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        assign(tensor, value.to(tensor.device))


def _restore_earlier(learner: FullLearner, saved: dict[str, Any], student: Student) -> None:
    """Go on from versions 1 and 2 with today's method. Only the moments of the scales begin anew."""
    _assign_all(learner.tensors()[: len(saved["parameters"])], saved["parameters"])
    packed, fresh = saved["quantizer"], learner.optimizer.state_dict()
    groups = packed["param_groups"]
    groups[:] = [groups[0] | {"params": [key for group in groups for key in group["params"]]}]
    for key, moments in zip(groups[0]["params"], saved["moments"], strict=True):
        added = {name: one for name, one in fresh["state"][key].items() if name.endswith("scale_training")}
        packed["state"][key] = packed["state"].get(key, {}) | added | dict(zip(MOMENTS, moments, strict=False))
    learner.optimizer.load_state_dict(packed)
    run = learner.optimizer._run
    run.method.place(run.stacks, run.steps)  # the softness followed another schedule
    learner.centring.restore(saved.get("centring", {}))
