"""The float model's outputs, computed at each step or stored beforehand."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch

from qadmm import activations
from qadmm.distributed import add_up, together
from qadmm.errors import QadmmError
from qadmm.model import Inputs
from qadmm.model.outputs import OutputKind, Reference
from qadmm.model.running import each_batch, read_batch, run_batch
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill.augmentation import varied
from qadmm.training.distill.blocks import Blocks, References
from qadmm.training.distill.data import Data
from qadmm.training.distill.student import Student


class Example(NamedTuple):
    inputs: Inputs
    reference: Reference
    blocks: References

    def to(self, device: torch.device | str) -> "Example":
        return Example(self.inputs.to(device), self.reference.to(device), self.blocks)


class Teacher:
    """The student's own modules, with their float values. So the model is never copied."""

    def __init__(
        self, student: Student, data: Data, kind: OutputKind | None, forward: Callable[[Inputs], Any] | None = None
    ) -> None:
        self._student, self._data, self.kind = student, data, kind
        self.forward = forward or partial(run_batch, student.model)
        """Gives the output that is compared, from whichever values the model holds."""
        self.blocks = Blocks()
        """Those whose outputs the training examples have."""

    @property
    def measure(self) -> str:
        return "KL" if self.kind == "logits" else "distance"

    def held_out(self) -> Iterator[Example]:
        return (self._example(inputs, Blocks()) for inputs in self._in_step(self._data.held_out))

    def training(self, first: int, augment: bool) -> Iterator[Example]:
        """The examples from step `first` on, without end."""
        repeats = False

        def batches() -> Iterator[Any]:
            nonlocal repeats
            for number, batch in self._data.numbered(first):
                repeats = number > 0
                yield batch

        for step, inputs in enumerate(self._in_step(batches()), first):
            yield self._example(varied(inputs, step) if augment and repeats else inputs, self.blocks)

    def find_blocks(self) -> None:
        """Try the model's blocks on a held-out batch, and keep those that are worth comparing."""
        candidates = Blocks.of(self._student.model, self._student.targets)
        self.blocks = candidates.only(self._example(next(self._in_step(self._data.held_out)), candidates).blocks)

    def _example(self, inputs: Inputs, blocks: Blocks) -> Example:
        student = self._student
        with student.sharing_failures(), torch.no_grad():
            drop_weight_copies(student.model)
            with self._as_float(), activations.suspended(), blocks.recording() as outputs:
                result = self.forward(inputs)
                reference = Reference(result, inputs, self.kind)
            drop_weight_copies(student.model)
            example = Example(inputs, reference, blocks.references(outputs, result, inputs))
        self.kind = reference.kind  # the guess must not change from batch to batch
        return example

    def _as_float(self) -> AbstractContextManager[Any]:
        student = self._student
        return student.reading({}) if student.float_model is None else student.float_model.swapped_in()

    def _in_step(self, batches: Iterable[Any]) -> Iterator[Inputs]:
        """The batches as inputs, until any process runs out."""
        student, stream, end = self._student, iter(batches), object()
        while True:
            with together(student.groups, student.device):
                batch = next(stream, end)
                inputs = None if batch is end else read_batch(student.model, batch)
            ended = student.groups and add_up(torch.tensor([int(batch is end)], device=student.device), student.groups)
            if inputs is None or ended:
                return
            yield inputs


class StoredTeacher(Teacher):
    """The largest logits for one pass over the batches, kept with those batches in the CPU's memory."""

    def store(self, top: int, steps: int) -> Iterator[None]:
        """Yields after each batch. The model must still be the float one."""
        self._held_out, self._training = list[Example](), list[Example]()
        training = itertools.islice(each_batch(self._data.one_pass(0), "distill"), steps)
        for stored, batches in (self._held_out, self._data.held_out), (self._training, training):
            for inputs in self._in_step(batches):
                reference = self._example(inputs, self.blocks).reference
                if reference.kind == "features":
                    raise QadmmError(
                        "top_logits needs logits, and the model's output looks like features. Leave it out, or pass "
                        'output="logits" if they are logits.'
                    )
                stored.append(Example(inputs.clone(), reference.keep_top(top), {}).to("cpu"))
                yield

    def _as_float(self) -> AbstractContextManager[Any]:
        return self._student.reading({}) if self._student.float_model is None else nullcontext()

    def held_out(self) -> Iterator[Example]:
        return (example.to(self._student.device) for example in self._held_out)

    def training(self, first: int, augment: bool) -> Iterator[Example]:
        stored = self._training
        return (stored[step % len(stored)].to(self._student.device) for step in itertools.count(first))
