"""The ranges of quantized activations, where training does not learn them: before it, and between convolutions."""

from collections.abc import Iterable, Mapping
from typing import Any

from qadmm import activations
from qadmm.activations import fitting, hooks
from qadmm.distributed import replicas, together
from qadmm.model.running import each_batch, read_batch
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill.student import Student
from qadmm.training.ranges import agreed
from qadmm.weights.ranges import ActivationRange

Ranges = Mapping[str, ActivationRange]


def completed(student: Student, given: Ranges, batches: Iterable[Any]) -> Ranges:
    """A range for each rounded layer, the same in all processes. Those that are not given are fitted to the batches."""
    model, grids = student.model, student.places.grids
    ranges = {name: limits for name, limits in given.items() if grids.get(name) == limits.grid}
    if missing := {name: grid for name, grid in grids.items() if name not in ranges}:
        with replicas.gathered(model), together(student.groups, student.device):
            inputs = [read_batch(model, batch) for batch in each_batch(batches, "distill")]
            ranges |= fitting.fit_inputs(model, inputs, missing)
    return shared(student, ranges)


def shared(student: Student, ranges: Ranges) -> Ranges:
    return agreed(ranges, student.groups, student.device) if student.places.grids else {}


def add_junctions(student: Student, batches: Iterable[Any]) -> None:
    """Round the tensors between int8 convolutions as well. `batches` are read only if there are any."""
    model = student.model
    if hooks.has_junctions(model, student.places.grids):
        with replicas.gathered(model), together(student.groups, student.device):
            inputs = [read_batch(model, batch) for batch in batches]
            found = fitting.fit_junctions(model, inputs)
        drop_weight_copies(student.model)
        fitting.add_junctions(model, shared(student, found), None if student.mesh else inputs[0])


def install(student: Student, ranges: Ranges) -> None:
    activations.install(student.model, ranges, student.places.layers)
