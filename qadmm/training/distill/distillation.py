"""One distillation from top to bottom: start, train, and keep the better end."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import distributed as dist
from tqdm.auto import tqdm

from qadmm import activations
from qadmm.distributed import together, whole
from qadmm.errors import warn_user
from qadmm.model.running import run_batch
from qadmm.model.substituting import Snapshot, drop_weight_copies
from qadmm.training.distill import ranges
from qadmm.training.distill import start as starting
from qadmm.training.distill.centring import Centring
from qadmm.training.distill.checkpoint import DistillCheckpoint, restore_weights, store_weights
from qadmm.training.distill.data import Data
from qadmm.training.distill.peers import average
from qadmm.training.distill.result import DistilledWeights
from qadmm.training.distill.schedule import Schedule, SettlingSchedule, has_quiet_gradient
from qadmm.training.distill.settings import DistillSettings
from qadmm.training.distill.student import Student
from qadmm.training.distill.teacher import StoredTeacher, Teacher
from qadmm.training.distill.trainer import Trainer, assign_all
from qadmm.weights import ModelWeights, QuantizedWeight

_RANGE_BATCHES = 8
_SMOOTHING = 16  # steps, for the figure beside the progress bar


class Distillation:
    def __init__(
        self,
        student: Student,
        data: Data,
        settings: DistillSettings,
        checkpoint: DistillCheckpoint | None,
        progress: bool,
    ) -> None:
        self._student, self._data, self._settings, self._checkpoint = student, data, settings, checkpoint
        self._progress = progress and all(dist.get_rank(group) == 0 for group in student.groups)
        tensors = [*(target.parameter for target in student.targets), *student.floats]
        self._float_model = Snapshot(tensors, "cpu" if settings.top_logits else None)
        kind = StoredTeacher if settings.top_logits else Teacher
        self._teacher = kind(student, self._float_model, data, settings.output)
        self._calibration_batches = 0
        """Training begins behind these, since calibration has fitted them closely and left little to learn."""

    def run(self, given: Mapping[str, QuantizedWeight] | None, calibration: Iterable[Any] | None) -> DistilledWeights:
        """If this fails, the model is the float one again."""
        try:
            with activations.restoring(self._student.model, only_on_error=True):
                return self._run(given, calibration)
        except BaseException:
            drop_weight_copies(self._student.model)
            self._float_model.restore()
            raise

    def _run(self, given: Mapping[str, QuantizedWeight] | None, calibration: Iterable[Any] | None) -> DistilledWeights:
        student, saved = self._student, self._checkpoint.load() if self._checkpoint else None
        if given is None and calibration is None:
            with together(student.groups, student.device):
                calibration = self._data.calibration()
            self._calibration_batches = len(calibration)
        self._prepare_teacher(saved)
        start = self._start(given, calibration, saved)
        starting.install(student, start)
        start_floats = [whole(tensor).clone() for tensor in student.floats]
        schedule = self._schedule(saved)
        centring = Centring(student, student.trained_targets if isinstance(schedule, SettlingSchedule) else ())
        before = self._held_out_distance(centring.measuring)
        centring.start()
        self._float_model.restore([target.parameter for target in student.targets])
        trainer = Trainer(student, start, schedule, self._teacher.blocks, centring)
        beginning = {"start": store_weights(start), "start_floats": start_floats}
        self._train(trainer, beginning | {"settles": isinstance(schedule, SettlingSchedule)}, saved)
        end = trainer.finish()
        after = self._held_out_distance()
        if not after < before:
            starting.install(student, start)
            assign_all(student.floats, start_floats)
            _warn_of_no_gain(before, after)
            end = start
        ranges.add_junctions(student, self._first_batches())
        return self._result(end, before, after, trainer.losses)

    def _prepare_teacher(self, saved: dict[str, Any] | None) -> None:
        """In each case a batch that does not fit is found before the long calibration."""
        teacher, settings = self._teacher, self._settings
        if isinstance(teacher, StoredTeacher) and settings.top_logits:
            passes = teacher.store(settings.top_logits, self._calibration_batches + settings.steps)
            for _ in tqdm(passes, "Storing logits", unit="batch", disable=not self._progress):
                pass
        elif saved and not saved.get("settles"):  # then it compares no blocks
            next(teacher.held_out())
        else:
            teacher.find_blocks()

    def _start(
        self,
        given: Mapping[str, QuantizedWeight] | None,
        calibration: Iterable[Any] | None,
        saved: dict[str, Any] | None,
    ) -> ModelWeights:
        student = self._student
        if saved:
            assign_all(student.floats, saved["start_floats"])
            stored = restore_weights(saved["start"], student)
            return starting.shared(student, stored, stored.activations)
        if given is not None:
            return starting.adopted(student, given, self._first_batches())
        assert calibration is not None
        return starting.calibrated(student, calibration, self._settings.keep_zeros, self._progress)

    def _schedule(self, saved: dict[str, Any] | None) -> Schedule:
        """No run of version 1 settles."""
        weights = [target.parameter for target in self._student.trained_targets]
        settles = saved.get("settles") if saved else has_quiet_gradient(weights, bool(self._teacher.blocks.modules))
        return (SettlingSchedule if settles else Schedule)(self._settings)

    def _first_batches(self) -> Iterator[Any]:
        yield from itertools.islice(self._data.one_pass(0), _RANGE_BATCHES)

    def _train(self, trainer: Trainer, beginning: dict[str, Any], saved: dict[str, Any] | None) -> None:
        student, checkpoint, steps = self._student, self._checkpoint, self._settings.steps

        def save() -> None:
            if checkpoint:
                checkpoint.save(beginning | {"trainer": trainer.state_dict()})

        trainer.load_state_dict(saved.pop("trainer")) if saved else save()
        done = len(trainer.losses)
        examples = self._teacher.training(done + self._calibration_batches, self._settings.augment)
        with tqdm(desc="Distilling", total=steps, initial=done, unit="step", disable=not self._progress) as bar:
            for step in range(done, steps):
                try:
                    loss = trainer.learn(next(examples))
                except KeyboardInterrupt:
                    if not student.groups:  # others would be at another point
                        save()
                    raise
                trainer.step(loss)
                recent = trainer.losses[-_SMOOTHING:]
                bar.set_postfix_str(f"{self._measure} {sum(recent) / len(recent):.3g}", refresh=False)
                bar.update()
                if checkpoint and (step + 1 == steps or checkpoint.is_due()):
                    save()

    def _held_out_distance(self, around_pass: Callable[[], AbstractContextManager[Any]] = nullcontext) -> float:
        student, distances = self._student, []
        for inputs, reference, _ in self._teacher.held_out():
            with student.sharing_failures(), around_pass():
                distances.append(reference.distance(run_batch(student.model, inputs)))
        drop_weight_copies(student.model)
        mean = float(average(torch.stack(distances).sum(), student.groups, len(distances)))
        return math.inf if math.isnan(mean) else mean

    @property
    def _measure(self) -> str:
        return "KL" if self._teacher.kind == "logits" else "distance"

    def _result(self, weights: ModelWeights, before: float, after: float, losses: list[float]) -> DistilledWeights:
        result = DistilledWeights(weights)
        vars(result).update(vars(weights))
        if found := activations.installed(self._student.model):
            result.activations = found
        result.start_distance, result.end_distance = before, after
        result.measure, result.losses = self._measure, tuple(losses)
        return result


def _warn_of_no_gain(before: float, after: float) -> None:
    warn_user(
        f"Training took the distance on the held-out batches from {before:.3g} to {after:.3g}, so the model keeps the "
        "weights that it started from. More batches, more steps or a lower learning_rate may help."
    )
