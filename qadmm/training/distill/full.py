"""train="all": codes, scales, biases and norms train in the model's own parameters, under ADMMQuantizer."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from qadmm import activations
from qadmm.distributed import assign
from qadmm.model.substituting import Snapshot, drop_weight_copies
from qadmm.training.distill.centring import Centring
from qadmm.training.distill.learner import Learner
from qadmm.training.distill.optimizer import RelativeAdam, float_units, weight_unit
from qadmm.training.distill.student import Student
from qadmm.training.distill.trials import Hyperparameters
from qadmm.training.options import ProximalConstants
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import ModelWeights
from qadmm.weights.ranges import is_junction


class FullLearner(Learner):
    optimizer: ADMMQuantizer

    def __init__(self, student: Student, start: ModelWeights, float_model: Snapshot, keep_zeros: bool | None) -> None:
        self._student, self._start, self._float_model, self._keep_zeros = student, start, float_model, keep_zeros
        self.reset()
        self._spacings: dict[Tensor, Tensor] = {
            one.parameter: weight_unit(one.parameter, start[one.name]) for one in student.trained_targets
        }
        self._sizes = {student.floats[name]: unit for name, unit in float_units(student, start).items()}
        self.centring = Centring(student)

    def units(self, values: Hyperparameters) -> dict[Tensor, Tensor]:
        """How far each parameter moves at a rate of 1."""
        return self._spacings | {one: size * values.float_share for one, size in self._sizes.items()}

    def running(self) -> AbstractContextManager[Any]:
        return self.centring.applied() if hasattr(self, "optimizer") else nullcontext()

    def measuring(self) -> AbstractContextManager[Any]:
        return self.centring.measuring()

    def begin(self, values: Hyperparameters, steps: int) -> None:
        """The optimizer gets the float weights, which tell how near each code is to a flip."""
        student = self._student
        self.reset()
        self.centring.start()
        self._float_model.restore(target.parameter for target in student.targets)
        self.optimizer = ADMMQuantizer(
            student.model,
            RelativeAdam(self.units(values)),
            None,
            steps,
            start=self._start,
            activations={layer or "*": grid.name for layer, grid in student.places.grids.items()} or None,
            method=ProximalConstants.for_fine_tuning(values.float_share * values.rate),
            synchronize=bool(student.groups) and not student.mesh,
            group=student.groups[0] if student.groups else None,
            keep_zeros=self._keep_zeros,
        )

    def finish(self) -> None:
        """The ranges between convolutions are left out, as they are in the start."""
        student = self._student
        drop_weight_copies(student.model)
        self.centring.finish()
        self._weights = self.optimizer.finalize()
        del self.optimizer
        ranges = {name: limits for name, limits in self._weights.activations.items() if not is_junction(name)}
        activations.install(student.model, ranges, student.places.layers)

    def reset(self) -> None:
        student, start = self._student, self._start
        drop_weight_copies(student.model)
        activations.install(student.model, start.activations, student.places.layers)
        for target in student.targets:
            assign(target.parameter, start[target.name].dequantize().to(target.parameter.device))
        for name, tensor in student.floats.items():
            assign(tensor, start.floats[name])
        self._weights = start

    def weights(self) -> ModelWeights:
        return self._weights

    def start(self) -> ModelWeights:
        return self._start

    def install(self, weights: ModelWeights) -> None:
        """The model holds them already."""

    def tensors(self) -> list[Tensor]:
        parameters = [target.parameter for target in self._student.targets]
        means = [tensor for pair in self.centring.tensors().values() for tensor in pair]
        return [*parameters, *self._student.floats.values(), *means]
