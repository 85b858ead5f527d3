"""Takes the steps: ADMMQuantizer around Adam, on the distance from the teacher."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from qadmm.distributed import assign
from qadmm.errors import QadmmError
from qadmm.training.distill import optimizer, peers
from qadmm.training.distill.settings import CONSTANTS, FLOAT_RATE, Settings
from qadmm.training.distill.start import grid_of
from qadmm.training.distill.student import Student
from qadmm.training.distill.teacher import Example
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import ModelWeights, QuantizedWeight

_FLOAT16_LOSS_SCALE = 4096.0


class Trainer:
    def __init__(self, student: Student, start: Mapping[str, QuantizedWeight], settings: Settings) -> None:
        """The quantized parameters must hold their float values, which tell how near each is to another level."""
        self._student, self._settings = student, settings
        units: dict[Tensor, Tensor] = {
            target.parameter: optimizer.weight_unit(target.parameter, start[target.name])
            for target in student.trained_targets
        }
        share = FLOAT_RATE * optimizer.coarseness(start)
        units |= {
            one: size * share for one, size in optimizer.float_units(student.model, student.trained_floats).items()
        }
        self._adam = optimizer.RelativeAdam(units)
        self._quantizer = ADMMQuantizer(
            student.model,
            self._adam,
            grid_of(start),
            settings.steps,
            method=CONSTANTS,
            synchronize=False,
            keep_zeros=settings.keep_zeros,
        )
        self._quantizer._run.begin_at(start, calibrated=start.keys() - getattr(start, "rounded", ()))
        self.losses: list[float] = []
        """The distance at each step so far, as a mean over the processes."""
        self._loss_scale = _FLOAT16_LOSS_SCALE if _uses_float16(student) else 1.0

    def learn(self, example: Example) -> float:
        """Compute the gradients, and return the distance. Nothing that a checkpoint holds changes."""
        student = self._student
        self._adam.zero_grad()
        with student.sharing_failures(), torch.enable_grad():
            distance = example.reference.distance(student.run(example.inputs))
            if not distance.requires_grad:
                raise QadmmError(
                    "No gradient leads from the model's output to its weights. Does its forward detach the result, or "
                    "run under torch.no_grad()?"
                )
            with _without_autocast(student.device):
                (distance * self._loss_scale).backward()
        peers.average_gradients(student.trained, student.peers)
        return float(peers.average(distance.detach(), student.peers))

    def step(self, loss: float) -> None:
        """Gradients that are not finite are dropped. Adam's steps do not depend on the loss's scale."""
        student = self._student
        if not peers.are_finite(student.trained, student.mesh, student.device):
            self._adam.zero_grad()
            self._loss_scale = max(self._loss_scale / 4, 1.0)
        self._adam.param_groups[0]["lr"] = self._settings.rate_at(len(self.losses))
        with _without_autocast(student.device):
            self._quantizer.step()
        self._adam.zero_grad()
        self.losses.append(loss)

    def finish(self) -> ModelWeights:
        with _without_autocast(self._student.device):
            return self._quantizer.finalize()

    def state_dict(self) -> dict[str, Any]:
        return {
            "parameters": [*(target.parameter for target in self._student.targets), *self._student.floats],
            "quantizer": self._quantizer.state_dict(),
            "moments": self._adam.moments,
            "losses": self.losses,
            "loss_scale": self._loss_scale,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        assign_all(self.state_dict()["parameters"], state["parameters"])
        self._quantizer.load_state_dict(state["quantizer"])
        self._adam.load_moments(state["moments"])
        self.losses, self._loss_scale = state["losses"], state["loss_scale"]


def assign_all(tensors: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        assign(tensor, value.to(tensor.device))


def _uses_float16(student: Student) -> bool:
    kind = student.device.type
    is_cast = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.float16
    return is_cast or any(parameter.dtype == torch.float16 for parameter in student.trained)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()
