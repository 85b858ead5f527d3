"""The training loop, with the trials before it and the runs that may take its place."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qadmm.errors import QadmmError
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill import blocks, trials
from qadmm.training.distill.averaging import are_finite, average, average_gradients
from qadmm.training.distill.checkpoint import DistillCheckpoint, Progress
from qadmm.training.distill.learner import Learner
from qadmm.training.distill.settings import DistillSettings
from qadmm.training.distill.student import Student
from qadmm.training.distill.teacher import Example, Teacher
from qadmm.training.distill.trials import Hyperparameters
from qadmm.training.methods.fine_tuning import rate_factor

_FLOAT16_LOSS_SCALE = 4096.0
_WEIGHING_BATCHES = 4
_SMOOTHING = 16  # steps, for the figure beside the progress bar


class Training:
    """A learner and its teacher. The learner must hold its start, which is measured at once."""

    def __init__(
        self,
        student: Student,
        learner: Learner,
        teacher: Teacher,
        settings: DistillSettings,
        first_batch: int,
        progress: bool,
    ) -> None:
        self._student, self.learner, self._teacher, self._settings = student, learner, teacher, settings
        self._first_batch, self._shows_progress = first_batch, progress
        self.before = self._mean_distances(teacher.held_out(), learner.measuring)[0]
        """The start's distance on the held-out batches."""
        self._block_unit = self._weigh_blocks()
        """The output's distance over the blocks', at the start."""

    def fit(self, file: DistillCheckpoint | None, title: str = "Distilling") -> tuple[float, Progress]:
        """Return the held-out distance of the end, which the learner then holds, and the run that led there."""
        steps = self._settings.steps
        progress = file.progress if file and file.progress else self._choose(file)
        after = self._train(progress, steps, file, title)
        for values, length, reason in self._fallbacks(progress):
            if not after < min(self.before, progress.trial_distance):
                progress = self._new_progress(values, progress.trial_distance)
                after = self._train(progress, length, file if length == steps else None, f"{title}, {reason}")
        return after, progress

    def _train(self, progress: Progress, steps: int, file: DistillCheckpoint | None, title: str) -> float:
        """Run from the start, or from where the file has the learner. Return the held-out distance of the end."""
        learner, losses, rate = self.learner, progress.losses, progress.values.rate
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
                bar.set_postfix_str(f"{self._teacher.measure} {sum(recent) / len(recent):.3g}", refresh=False)
                bar.update()
                if file and (step + 1 == steps or file.is_due()):
                    file.save(learner, progress)
        with _without_autocast(self._student.device):
            learner.finish()
        return self._mean_distances(self._teacher.held_out(), learner.running)[0]

    def _backward(self, example: Example, progress: Progress) -> float:
        """Compute the gradients, and return the output's distance. Those that are missing or not finite count as 0."""
        student, optimizer = self._student, self.learner.optimizer
        with student.sharing_failures(), torch.enable_grad(), self.learner.running():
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

    def _choose(self, file: DistillCheckpoint | None) -> Progress:
        settings, learner = self._settings, self.learner
        first = Hyperparameters.untried(settings.steps, settings.learning_rate)
        if settings.learning_rate or settings.steps < trials.LEAST_TRIED_STEPS:
            return self._new_progress(first)
        if file:
            file.save(learner, None)

        def trial(values: Hyperparameters) -> float:
            with torch.random.fork_rng(devices=[]):  # a loader shuffles alike in each trial
                return self._train(self._new_progress(values), trials.trial_steps(settings.steps), None, "Trial")

        kinds = {"trains_codes": self._student.float_model is not None, "has_blocks": self._block_unit > 0}
        return self._new_progress(*trials.choose(first, trial, self.before, **kinds))

    def _fallbacks(self, progress: Progress) -> Iterator[tuple[Hyperparameters, int, str]]:
        """The runs to try in turn while the last has ended worse than the start, or than the best trial."""
        values, steps = progress.values, self._settings.steps
        usual = Hyperparameters.untried(steps, self._settings.learning_rate).rate
        if values.rate > 2 * usual:  # a trial may be too short to show its harm
            yield values._replace(rate=usual), steps, "at a lower rate"
        if progress.trial_distance < self.before:  # a short run overfits less
            yield values, trials.trial_steps(steps), "as briefly as a trial"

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
            distance, of_blocks = self._mean_distances(examples, self.learner.running)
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
            distance = example.reference.distance(self._teacher.forward(example.inputs))
        return distance, torch.as_tensor(blocks.distance(example.blocks, outputs)).to(distance)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()
