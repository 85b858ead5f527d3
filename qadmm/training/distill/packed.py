"""train="scales": the codes stay packed, and only scales, biases and norms train. The model changes only at the end."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qadmm import activations
from qadmm.model import Target, model_weights
from qadmm.training.distill.learner import Learner
from qadmm.training.distill.optimizer import RelativeAdam, float_units
from qadmm.training.distill.packed_weight import PackedCodes
from qadmm.training.distill.student import Student, recomputed
from qadmm.training.distill.trials import Hyperparameters
from qadmm.training.methods.fine_tuning import relative_spacing
from qadmm.weights import ModelWeights


class PackedLearner(Learner):
    def __init__(self, student: Student, start: ModelWeights) -> None:
        """`start` is not kept, since its codes take a byte each."""
        self._student, trained = student, {target.name for target in student.trained_targets}
        self._packed = {
            one.name: PackedCodes(start[one.name], student.inventory.device(one.parameter), one.name in trained)
            for one in student.targets
        }
        self._first = model_weights(student.model, {}, activations=start.activations)
        self._first.floats, self._first.trained, self._first.rounded = start.floats, start.trained, start.rounded
        self._floats = {name: value.clone() for name, value in start.floats.items()}
        self._units: dict[Tensor, Tensor] = {}
        for packed in self._packed.values():
            share = relative_spacing(packed.scheme.grid)
            self._units |= {logarithm: logarithm.new_tensor(share) for logarithm in packed.logarithms}
        for name, unit in float_units(student, start).items():
            values = self._floats[name]
            self._floats[name] = values.to(torch.promote_types(values.dtype, torch.float32)).requires_grad_()
            self._units[self._floats[name]] = unit
        activations.install(student.model, start.activations, student.places.layers)
        self.reset()

    @contextmanager
    def running(self) -> Iterator[None]:
        student = self._student
        sources: dict[int, Callable[[], Tensor]] = {
            id(target.parameter): partial(self._dequantized, target) for target in student.targets
        }
        sources |= {id(one): partial(self._floats[name].to, one.dtype) for name, one in student.floats.items()}
        with student.reading(sources):
            yield

    def measuring(self) -> AbstractContextManager[Any]:
        return self.running()

    def begin(self, values: Hyperparameters, steps: int) -> None:
        self.reset()
        self.optimizer = RelativeAdam({one: unit * values.float_share for one, unit in self._units.items()})

    def finish(self) -> None:
        self.optimizer.zero_grad()
        del self.optimizer
        for packed in self._packed.values():
            packed.round_scales()
        self._is_trained = True

    @torch.no_grad()
    def reset(self) -> None:
        for packed in self._packed.values():
            packed.reset()
        for name, values in self._floats.items():
            values.copy_(self._first.floats[name])
        self._is_trained = False

    def weights(self) -> ModelWeights:
        return self._unpacked(self._is_trained)

    def start(self) -> ModelWeights:
        start = self._unpacked(is_trained=False, device="cpu")
        start.floats = self._first.floats
        return start

    @torch.no_grad()
    def install(self, weights: ModelWeights) -> None:
        """There is no room for a copy to undo this with, so it goes on through Ctrl-C."""
        student = self._student
        pending: list[tuple[Tensor, Callable[[], Tensor]]] = [
            (one.parameter, partial(weights[one.name].dequantize, one.parameter.dtype)) for one in student.targets
        ]
        pending += [(one, partial(self._floats[name].detach().to, one.dtype)) for name, one in student.floats.items()]
        while pending:
            with suppress(KeyboardInterrupt):
                tensor, values = pending[-1]
                if offloaded := student.inventory.offloaded.get(id(tensor)):
                    offloaded.override(values, ExitStack())
                else:
                    student.value(tensor).copy_(values())
                pending.pop()

    def tensors(self) -> list[Tensor]:
        return list(self._units)

    def _dequantized(self, target: Target) -> Tensor:
        """Under autocast in its dtype, or the backward pass would keep autocast's copy of every weight."""
        packed, dtype = self._packed[target.name], target.parameter.dtype
        kind = packed.device.type
        if torch.is_autocast_enabled(kind) and dtype != torch.float64 and target.role not in ("embedding", "position"):
            dtype = torch.get_autocast_dtype(kind)
        return recomputed(packed.differentiable(dtype), partial(packed.dequantize, dtype))

    def _unpacked(self, is_trained: bool, device: str | None = None) -> ModelWeights:
        """The codes of an offloaded weight go to the CPU."""
        student, first, weights = self._student, self._first, {}
        for target in student.targets:
            home = device or ("cpu" if target.parameter.is_meta else target.parameter.device)
            weights[target.name] = self._packed[target.name].unpack(home, first=not is_trained)
        trained = {*first.trained, *(name for name, one in self._packed.items() if is_trained and one.logarithms)}
        return model_weights(
            student.model, weights, trained=trained, rounded=first.rounded, activations=first.activations
        )
