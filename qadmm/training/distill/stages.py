"""One distillation from top to bottom: calibrate, train the early layers if there are any, and train the whole."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch import distributed as dist
from tqdm.auto import tqdm

from qadmm import activations
from qadmm.activations import fitting, hooks
from qadmm.distributed import replicas, together
from qadmm.errors import warn_user
from qadmm.model import model_weights
from qadmm.model.running import each_batch, read_batch
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill import start as starting
from qadmm.training.distill.checkpoint import DistillCheckpoint, Progress
from qadmm.training.distill.data import Data
from qadmm.training.distill.early import EarlyLayers
from qadmm.training.distill.full import FullLearner
from qadmm.training.distill.learner import Learner
from qadmm.training.distill.loop import Training
from qadmm.training.distill.packed import PackedLearner
from qadmm.training.distill.result import DistilledWeights
from qadmm.training.distill.settings import DistillSettings
from qadmm.training.distill.student import Student
from qadmm.training.distill.teacher import StoredTeacher, Teacher
from qadmm.training.distill.trials import LEAST_TRIED_STEPS
from qadmm.training.ranges import agreed
from qadmm.weights import ModelWeights, QuantizedWeight

_RANGE_BATCHES = 8


class Distillation:
    def __init__(
        self, student: Student, data: Data, settings: DistillSettings, file: DistillCheckpoint | None, progress: bool
    ) -> None:
        self._student, self._data, self._settings, self._file = student, data, settings, file
        self._shows_progress = progress and all(dist.get_rank(group) == 0 for group in student.groups)
        self._teacher = (StoredTeacher if settings.top_logits else Teacher)(student, data, settings.output)
        self._first_batch = 0
        """Training begins behind calibration's batches, which are fitted closely and have little left to teach."""

    def run(self, given: Mapping[str, QuantizedWeight] | None, calibration: Iterable[Any] | None) -> DistilledWeights:
        file, saved = self._file, self._file.load() if self._file else None
        batches = self._calibration_batches(calibration) if given is None else []
        self._prepare_teacher()
        training = self._training(self._new_learner(self._start(saved, given, batches)), self._teacher)
        del saved
        first = (file.first_distance if file else None) or training.before
        if batches and (file is None or file.is_early) and (early := self._early_layers()):
            training = min(training, self._after_early_layers(training, early, batches), key=lambda one: one.before)
            training.learner.reset()
        if file:
            file.begin_whole(first)
        after, progress = training.fit(file)
        if not after < training.before:
            training.learner.reset()
            if training.before < first:
                after = training.before
            else:
                warn_user(
                    f"Training took the distance on the held-out batches from {first:.3g} to {after:.3g}, so the "
                    "model keeps the weights that it started from. More batches, more steps or a lower learning_rate "
                    "may help."
                )
        self._add_junctions(training.learner)
        result = self._result(training.learner.weights(), first, after, progress)
        training.learner.install(result)
        return result

    def _calibration_batches(self, given: Iterable[Any] | None) -> list[Any]:
        with together(self._student.groups, self._student.device):
            batches = self._data.calibration() if given is None else list(each_batch(given, "calibrate"))
        self._first_batch = len(batches) if given is None else 0
        return batches

    def _prepare_teacher(self) -> None:
        """It runs first, so a batch that does not fit is found before the long calibration."""
        teacher, settings = self._teacher, self._settings
        if isinstance(teacher, StoredTeacher) and settings.top_logits:
            passes = teacher.store(settings.top_logits, self._first_batch + settings.steps)
            for _ in tqdm(passes, "Storing logits", unit="batch", disable=not self._shows_progress):
                pass
        else:
            teacher.find_blocks()

    def _start(
        self, saved: ModelWeights | None, given: Mapping[str, QuantizedWeight] | None, batches: Sequence[Any]
    ) -> ModelWeights:
        if saved is not None:
            return saved
        if given is not None:
            return starting.adopted(self._student, given, self._first_batches())
        return starting.calibrated(self._student, batches, self._settings.keep_zeros, self._shows_progress)

    def _new_learner(self, start: ModelWeights) -> Learner:
        student = self._student
        if student.float_model is not None:
            return FullLearner(student, start, student.float_model, self._settings.keep_zeros)
        learner = PackedLearner(student, start)
        if self._settings.top_logits:
            student.free_device()
        return learner

    def _training(self, learner: Learner, teacher: Teacher) -> Training:
        return Training(self._student, learner, teacher, self._settings, self._first_batch, self._shows_progress)

    def _early_layers(self) -> EarlyLayers | None:
        """FSDP2 cannot leave a pass half done, and calibration would fit the activations' ranges anew."""
        student = self._student
        if student.float_model is None or student.mesh or student.places.grids or not self._teacher.blocks.modules:
            return None
        if self._settings.steps < LEAST_TRIED_STEPS:
            return None
        return EarlyLayers.of(student, read_batch(student.model, self._data.held_out[0]))

    def _after_early_layers(self, whole: Training, early: EarlyLayers, batches: Sequence[Any]) -> Training:
        """Train them alone. The late layers made up for their old errors, so those are calibrated anew."""
        student, settings, learner = self._student, self._settings, self._new_learner(whole.learner.start())
        teacher = Teacher(student, self._data, "features", early.run)
        teacher.find_blocks()
        training = self._training(learner, teacher)
        if not training.fit(self._file, "Distilling the early layers")[0] < training.before:
            return whole
        ends = learner.weights()
        weights = {one.name: ends[one.name] for one in student.targets if id(one.parameter) in early.tensors}
        fixed = model_weights(student.model, weights, trained=ends.trained, rounded=ends.rounded)
        floats = {name: one for name, one in student.floats.items() if one.is_floating_point()}
        fixed.floats = {name: one.detach().clone() for name, one in floats.items() if id(one) in early.tensors}
        assert student.float_model is not None
        student.float_model.restore()
        drop_weight_copies(student.model)
        start = starting.calibrated(student, batches, settings.keep_zeros, self._shows_progress, fixed)
        return self._training(self._new_learner(start), self._teacher)

    def _add_junctions(self, learner: Learner) -> None:
        """Round the tensors between int8 convolutions as well, now that the weights are final."""
        student, model = self._student, self._student.model
        if hooks.has_junctions(model, student.places.grids):
            with learner.running():
                with replicas.gathered(model), together(student.groups, student.device):
                    inputs = [read_batch(model, batch) for batch in self._first_batches()]
                    found = fitting.fit_junctions(model, inputs)
                drop_weight_copies(model)
                found = agreed(found, student.groups, student.device)
                fitting.add_junctions(model, found, None if student.mesh else inputs[0])

    def _first_batches(self) -> Iterator[Any]:
        yield from itertools.islice(self._data.one_pass(0), _RANGE_BATCHES)

    def _result(self, weights: ModelWeights, before: float, after: float, progress: Progress) -> DistilledWeights:
        result = DistilledWeights(weights)
        vars(result).update({name: value for name, value in vars(weights).items() if name != "floats"})
        if found := activations.installed(self._student.model):
            result.activations = found
        result.start_distance, result.end_distance, result.measure = before, after, self._teacher.measure
        result.losses, result.learning_rate = tuple(progress.losses), progress.values.rate
        return result
