"""Takes the steps: ADMMQuantizer around Adam, on the distance from the teacher."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qadmm.distributed import assign
from qadmm.errors import QadmmError
from qadmm.model.running import run_batch
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill import blocks, optimizer, peers
from qadmm.training.distill.centring import Centring
from qadmm.training.distill.method import ScaleLearning, Settling
from qadmm.training.distill.scales import ScaleSteps
from qadmm.training.distill.schedule import BLOCK_WEIGHT, Schedule, SettlingSchedule
from qadmm.training.distill.student import Student
from qadmm.training.distill.teacher import Example
from qadmm.training.options import Options
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import ModelWeights

_FLOAT16_LOSS_SCALE = 4096.0


class Trainer:
    def __init__(
        self, student: Student, start: ModelWeights, schedule: Schedule, compared: blocks.Blocks, centring: Centring
    ) -> None:
        """The quantized parameters must hold their float values, which tell how near each is to another level."""
        self._student, self._blocks, self._centring = student, compared, centring
        self._schedule = schedule
        self._adam = _adam(student, start, schedule)
        self._scale_steps = ScaleSteps(
            {one.name: start[one.name] for one in student.trained_targets}, schedule.momentum
        )
        self._quantizer = ADMMQuantizer(
            student.model,
            self._adam,
            None,
            schedule.settings.steps,
            start=start,
            activations={layer or "*": grid.name for layer, grid in student.places.grids.items()} or None,
            method=self._method,
            synchronize=bool(student.groups) and not student.mesh,
            group=student.groups[0] if student.groups else None,
            keep_zeros=schedule.settings.keep_zeros,
        )
        self._quantizer._run.ranges.has_junctions = False  # they are fitted once it is known whether the end is kept
        self.losses: list[float] = []
        """The output's distance at each step so far, as a mean over the processes."""
        self._loss_scale = _FLOAT16_LOSS_SCALE if _uses_float16(student) else 1.0

    def learn(self, example: Example) -> float:
        """Compute the gradients, and return the output's distance. Nothing that a checkpoint holds changes."""
        student = self._student
        self._quantizer.zero_grad()
        drop_weight_copies(student.model)
        with student.sharing_failures(), torch.enable_grad(), self._centring.applied():
            with self._blocks.recording() as outputs:
                distance = example.reference.distance(run_batch(student.model, example.inputs))
            if not distance.requires_grad:
                raise QadmmError(
                    "No gradient leads from the model's output to its weights. Does its forward detach the result, or "
                    "run under torch.no_grad()?"
                )
            loss = distance + BLOCK_WEIGHT * blocks.distance(example.blocks, outputs)
            with _without_autocast(student.device):
                (loss * self._loss_scale).backward()
        peers.average_gradients(student.trained, student.groups)
        return float(peers.average(distance.detach(), student.groups))

    def step(self, loss: float) -> None:
        """Gradients that are missing or not finite count as zero. Adam's steps do not depend on the loss's scale."""
        student, step = self._student, len(self.losses)
        if not peers.are_finite(student.trained, student.mesh, student.device):
            self._quantizer.zero_grad()
            self._loss_scale = max(self._loss_scale / 4, 1.0)
        for parameter in (one for one in student.trained if one.grad is None):
            parameter.grad = torch.zeros_like(parameter)
        weights, floats = self._adam.param_groups
        weights["lr"], floats["lr"] = self._schedule.weight_rate(step), self._schedule.float_rate(step)
        with _without_autocast(student.device):
            self._quantizer.step()
        self._quantizer.zero_grad()
        self.losses.append(loss)

    def finish(self) -> ModelWeights:
        drop_weight_copies(self._student.model)
        self._centring.finish()
        with _without_autocast(self._student.device):
            return self._quantizer.finalize()

    def state_dict(self) -> dict[str, Any]:
        return {
            "parameters": [*(target.parameter for target in self._student.targets), *self._student.floats],
            "quantizer": self._quantizer.state_dict(),
            "moments": list(self._adam.moments.values()),
            "scales": {"tensors": self._scale_steps.tensors(), "steps": self._scale_steps.steps},
            "centring": self._centring.tensors(),
            "losses": self.losses,
            "loss_scale": self._loss_scale,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        assign_all(self.state_dict()["parameters"], state["parameters"])
        if len(groups := state["quantizer"]["param_groups"]) == 1:  # version 1 had one rate for all
            keys, count = groups[0]["params"], len(self._student.trained_targets)
            groups[:] = [groups[0] | {"params": part} for part in (keys[:count], keys[count:])]
        self._quantizer.load_state_dict(state["quantizer"])
        self._adam.load_moments(state["moments"])
        self.losses, self._loss_scale = state["losses"], state["loss_scale"]
        for name, tensors in self._centring.tensors().items():
            assign_all(tensors, state["centring"][name])
        if "scales" in state:
            assign_all(self._scale_steps.tensors(), state["scales"]["tensors"])
            self._scale_steps.steps = state["scales"]["steps"]
        else:  # in version 1 the scales had no steps of their own
            for stack in self._quantizer._run.trained_stacks:
                self._scale_steps.start_at(stack)

    def _method(self, options: Options) -> ScaleLearning:
        options = replace(options, constants=self._schedule.constants)
        if isinstance(self._schedule, SettlingSchedule):
            return Settling(options, self._schedule, self._scale_steps, self._adam)
        return ScaleLearning(options, self._schedule, self._scale_steps)


def _adam(student: Student, start: ModelWeights, schedule: Schedule) -> optimizer.RelativeAdam:
    """Its first group has the quantized weights, and its second the float parameters."""
    weights: dict[Tensor, Tensor] = {
        one.parameter: optimizer.weight_unit(one.parameter, start[one.name]) * schedule.share(one.parameter)
        for one in student.trained_targets
    }
    share, sizes = optimizer.coarseness(start), optimizer.float_units(student.model, student.trained_floats)
    floats = {one: size * share for one, size in sizes.items()}
    return optimizer.RelativeAdam(weights, floats, momentum=schedule.momentum)


def assign_all(tensors: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        assign(tensor, value.to(tensor.device))


def _uses_float16(student: Student) -> bool:
    kind = student.device.type
    is_cast = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.float16
    return is_cast or any(parameter.dtype == torch.float16 for parameter in student.trained)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()
