"""One distillation from top to bottom: start, choose the rates, train, and keep the better of start and end."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist
from tqdm.auto import tqdm

from qadmm import activations
from qadmm.activations import fitting, hooks
from qadmm.distributed import replicas, together
from qadmm.errors import QadmmError, warn_user
from qadmm.model.running import read_batch, run_batch
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill import blocks, trials
from qadmm.training.distill import start as starting
from qadmm.training.distill.averaging import are_finite, average, average_gradients
from qadmm.training.distill.checkpoint import DistillCheckpoint, Progress
from qadmm.training.distill.data import Data
from qadmm.training.distill.full import FullLearner
from qadmm.training.distill.learner import Learner
from qadmm.training.distill.packed import PackedLearner
from qadmm.training.distill.result import DistilledWeights
from qadmm.training.distill.settings import DistillSettings
from qadmm.training.distill.student import Student
from qadmm.training.distill.teacher import Example, StoredTeacher, Teacher
from qadmm.training.distill.trials import Hyperparameters
from qadmm.training.methods.fine_tuning import rate_factor
from qadmm.training.ranges import agreed
from qadmm.weights import ModelWeights, QuantizedWeight

_FLOAT16_LOSS_SCALE = 4096.0
_RANGE_BATCHES, _WEIGHING_BATCHES = 8, 4
_SMOOTHING = 16  # steps, for the figure beside the progress bar


class Distillation:
    _learner: Learner

    def __init__(
        self, student: Student, data: Data, settings: DistillSettings, file: DistillCheckpoint | None, progress: bool
    ) -> None:
        self._student, self._data, self._settings, self._file = student, data, settings, file
        self._shows_progress = progress and all(dist.get_rank(group) == 0 for group in student.groups)
        self._teacher = (StoredTeacher if settings.top_logits else Teacher)(student, data, settings.output)
        self._block_unit = 0.0
        """The output's distance over the blocks', at the start."""
        self._first_batch = 0
        """Training begins behind calibration's batches, which are fitted closely and have little left to teach."""

    def run(self, given: Mapping[str, QuantizedWeight] | None, calibration: Iterable[Any] | None) -> DistilledWeights:
        settings, file = self._settings, self._file
        learner = self._learner = self._new_learner(self._start(given, calibration))
        before = self._mean_distances(self._teacher.held_out(), learner.measuring)[0]
        self._block_unit = self._weigh_blocks()
        progress = file.progress if file and file.progress else self._choose(before)
        after = self._train(progress, settings.steps, file, "Distilling")
        for values, steps, title in self._fallbacks(progress, before):
            if not after < min(before, progress.trial_distance):
                progress = self._new_progress(values, progress.trial_distance)
                after = self._train(progress, steps, file if steps == settings.steps else None, title)
        if not after < before:
            learner.reset()
            warn_user(
                f"Training took the distance on the held-out batches from {before:.3g} to {after:.3g}, so the model "
                "keeps the weights that it started from. More batches, more steps or a lower learning_rate may help."
            )
        self._add_junctions()
        result = self._result(learner.weights(), before, after, progress)
        learner.install(result)
        return result

    def _train(self, progress: Progress, steps: int, file: DistillCheckpoint | None, title: str) -> float:
        """Run from the start, or from where the file has the learner. Return the held-out distance of the end."""
        learner, losses, rate = self._learner, progress.losses, progress.values.rate
        learner.begin(progress.values, steps)
        if file:
            file.restore(learner) if losses else file.save(learner, progress)
        examples = self._teacher.training(self._first_batch + len(losses), self._settings.augment)
        with tqdm(desc=title, total=steps, initial=len(losses), unit="step", disable=not self._shows_progress) as bar:
            for step in range(len(losses), steps):
                try:
                    loss = self._backward(next(examples), progress)
                except KeyboardInterrupt:
                    if file and not self._student.groups:  # other processes would be at another point
                        file.save(learner, progress)
                    raise
                learner.optimizer.param_groups[0]["lr"] = rate * rate_factor(step, steps)
                with _without_autocast(self._student.device):
                    learner.optimizer.step()
                learner.optimizer.zero_grad()
                losses.append(loss)
                recent = losses[-_SMOOTHING:]
                bar.set_postfix_str(f"{self._measure} {sum(recent) / len(recent):.3g}", refresh=False)
                bar.update()
                if file and (step + 1 == steps or file.is_due()):
                    file.save(learner, progress)
        with _without_autocast(self._student.device):
            learner.finish()
        return self._mean_distances(self._teacher.held_out(), learner.running)[0]

    def _backward(self, example: Example, progress: Progress) -> float:
        """Compute the gradients, and return the output's distance. Those that are missing or not finite count as 0."""
        student, optimizer = self._student, self._learner.optimizer
        with student.sharing_failures(), torch.enable_grad(), self._learner.running():
            distance, of_blocks = self._distances(example)
            if not distance.requires_grad:
                raise QadmmError(
                    "No gradient leads from the model's output to its weights. Does its forward detach the result, or "
                    "run under torch.no_grad()?"
                )
            with _without_autocast(student.device):
                loss = distance + self._block_unit * progress.values.block_share * of_blocks
                (loss * progress.loss_scale).backward()
        parameters = optimizer.param_groups[0]["params"]
        average_gradients(parameters, student.groups)
        if not are_finite(parameters, student.mesh, student.device):
            optimizer.zero_grad()
            progress.loss_scale = max(progress.loss_scale / 4, 1.0)  # Adam's steps do not depend on it
        for parameter in parameters:
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        return float(average(distance.detach(), student.groups))

    def _choose(self, before: float) -> Progress:
        settings, learner = self._settings, self._learner
        first = Hyperparameters.untried(settings.steps, settings.learning_rate)
        if settings.learning_rate or settings.steps < trials.LEAST_TRIED_STEPS:
            return self._new_progress(first)
        if self._file:
            self._file.save(learner, None)

        def trial(values: Hyperparameters) -> float:
            with torch.random.fork_rng(devices=[]):  # a loader shuffles alike in each trial
                return self._train(self._new_progress(values), trials.trial_steps(settings.steps), None, "Trial")

        kinds = {"trains_codes": self._student.float_model is not None, "has_blocks": self._block_unit > 0}
        return self._new_progress(*trials.choose(first, trial, before, **kinds))

    def _fallbacks(self, progress: Progress, before: float) -> Iterator[tuple[Hyperparameters, int, str]]:
        """The runs to try in turn while the last has ended worse than the start, or than the best trial."""
        values, steps = progress.values, self._settings.steps
        usual = Hyperparameters.untried(steps, self._settings.learning_rate).rate
        if values.rate > 2 * usual:  # a trial may be too short to show its harm
            yield values._replace(rate=usual), steps, "Distilling at a lower rate"
        if progress.trial_distance < before:  # a short run overfits less
            yield values, trials.trial_steps(steps), "Repeating the best trial"

    def _start(self, given: Mapping[str, QuantizedWeight] | None, calibration: Iterable[Any] | None) -> ModelWeights:
        """The teacher runs first, so a batch that does not fit is found before the long calibration."""
        student, settings, teacher = self._student, self._settings, self._teacher
        saved = self._file.load() if self._file else None
        if given is None and calibration is None:
            with together(student.groups, student.device):
                calibration = self._data.calibration()
            self._first_batch = len(calibration)
        if isinstance(teacher, StoredTeacher) and settings.top_logits:
            passes = teacher.store(settings.top_logits, self._first_batch + settings.steps)
            for _ in tqdm(passes, "Storing logits", unit="batch", disable=not self._shows_progress):
                pass
        else:
            teacher.find_blocks()
        if saved is not None:
            return saved
        if given is not None:
            return starting.adopted(student, given, self._first_batches())
        assert calibration is not None
        return starting.calibrated(student, calibration, settings.keep_zeros, self._shows_progress)

    def _new_learner(self, start: ModelWeights) -> Learner:
        student = self._student
        if student.float_model is not None:
            return FullLearner(student, start, student.float_model, self._settings.keep_zeros)
        learner = PackedLearner(student, start)
        if self._settings.top_logits:
            student.free_device()
        return learner

    def _new_progress(self, values: Hyperparameters, trial_distance: float = math.inf) -> Progress:
        kind = self._student.device.type
        is_cast = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.float16
        uses_float16 = is_cast or any(parameter.dtype == torch.float16 for parameter in self._student.trained)
        return Progress(values, [], _FLOAT16_LOSS_SCALE if uses_float16 else 1.0, trial_distance)

    def _weigh_blocks(self) -> float:
        """On training batches, since calibration may have fitted the output far better there than on held-out ones."""
        if not self._teacher.blocks.modules:
            return 0.0
        with torch.random.fork_rng(devices=[]):
            examples = itertools.islice(self._teacher.training(self._first_batch, augment=False), _WEIGHING_BATCHES)
            distance, of_blocks = self._mean_distances(examples, self._learner.running)
        return distance / of_blocks if of_blocks and distance < math.inf else 0.0

    def _mean_distances(
        self, examples: Iterable[Example], running: Callable[[], AbstractContextManager[Any]]
    ) -> list[float]:
        student, distances = self._student, []
        for example in examples:
            with student.sharing_failures(), running():
                distances.append(torch.stack(self._distances(example)))
        drop_weight_copies(student.model)
        means = average(torch.stack(distances).sum(0), student.groups, len(distances))
        return [math.inf if math.isnan(mean) else mean for mean in means.tolist()]

    def _distances(self, example: Example) -> tuple[Tensor, Tensor]:
        """From the teacher: that of the output, and the mean of the blocks'."""
        drop_weight_copies(self._student.model)
        with self._teacher.blocks.only(example.blocks).recording() as outputs:
            distance = example.reference.distance(run_batch(self._student.model, example.inputs))
        return distance, torch.as_tensor(blocks.distance(example.blocks, outputs)).to(distance)

    def _add_junctions(self) -> None:
        """Round the tensors between int8 convolutions as well, now that the weights are final."""
        student, model = self._student, self._student.model
        if hooks.has_junctions(model, student.places.grids):
            with self._learner.running():
                with replicas.gathered(model), together(student.groups, student.device):
                    inputs = [read_batch(model, batch) for batch in self._first_batches()]
                    found = fitting.fit_junctions(model, inputs)
                drop_weight_copies(model)
                found = agreed(found, student.groups, student.device)
                fitting.add_junctions(model, found, None if student.mesh else inputs[0])

    def _first_batches(self) -> Iterator[Any]:
        yield from itertools.islice(self._data.one_pass(0), _RANGE_BATCHES)

    @property
    def _measure(self) -> str:
        return "KL" if self._teacher.kind == "logits" else "distance"

    def _result(self, weights: ModelWeights, before: float, after: float, progress: Progress) -> DistilledWeights:
        result = DistilledWeights(weights)
        vars(result).update({name: value for name, value in vars(weights).items() if name != "floats"})
        if found := activations.installed(self._student.model):
            result.activations = found
        result.start_distance, result.end_distance, result.measure = before, after, self._measure
        result.losses, result.learning_rate = tuple(progress.losses), progress.values.rate
        return result


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()
