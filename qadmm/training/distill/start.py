"""The quantized model with which training starts, calibrated here or given. The model's own tensors do not change."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from qadmm.activations import fitting
from qadmm.calibration.model import calibrate_places
from qadmm.distributed import replicas, share_from_first, together
from qadmm.model import model_weights
from qadmm.model.running import each_batch, read_batch
from qadmm.training.distill.student import Student
from qadmm.training.ranges import agreed
from qadmm.weights import ModelWeights, QuantizedWeight
from qadmm.weights.ranges import ActivationRange


def calibrated(
    student: Student, batches: Iterable[Any], keep_zeros: bool | None, progress: bool, fixed: ModelWeights | None = None
) -> ModelWeights:
    """For `fixed`, see `calibrate_targets`."""
    model, places = student.model, student.places
    options: dict[str, Any] = {"keep_zeros": keep_zeros, "progress": progress, "fixed": fixed}
    with replicas.gathered(model), together(student.groups, student.device):
        targets = [replace(target, parameter=getattr(*target.owners[0])) for target in student.targets]
        weights = calibrate_places(model, batches, targets, places, junctions=False, install=False, **options)
    return shared(student, weights, weights.activations, weights.floats)


def adopted(student: Student, given: Mapping[str, QuantizedWeight], batches: Iterable[Any]) -> ModelWeights:
    """The caller's start. `batches` are read only if it lacks ranges for activations."""
    model, places = student.model, student.places
    ranges = {
        name: one for name, one in getattr(given, "activations", {}).items() if places.grids.get(name) == one.grid
    }
    if missing := {name: grid for name, grid in places.grids.items() if name not in ranges}:
        with replicas.gathered(model), together(student.groups, student.device):
            inputs = [read_batch(model, batch) for batch in each_batch(batches, "distill")]
            ranges |= fitting.fit_inputs(model, inputs, missing, weighs=not student.inventory.offloaded)
    weights = shared(student, given, ranges, getattr(given, "floats", {}))
    for target in places.narrow(student.targets):
        if target.name in places.narrowed and not target.grid.holds(weights[target.name].codes).all():
            narrow = QuantizedWeight.nearest(weights[target.name].dequantize(), target.grid, target.layout)
            weights.update(places.widen({target.name: narrow}))
    return weights


def shared(
    student: Student,
    weights: Mapping[str, QuantizedWeight],
    ranges: Mapping[str, ActivationRange],
    floats: Mapping[str, Tensor],
) -> ModelWeights:
    """The first process's start, in all processes. Its `floats` are complete: a value for each of the student's."""
    own = {}
    for target in student.targets:
        parts = {name: part for name, part in vars(weights[target.name]).items() if isinstance(part, Tensor)}
        parts = {name: part.clone() if student.groups else part for name, part in parts.items()}
        share_from_first(parts.values(), student.groups)
        own[target.name] = replace(weights[target.name], **parts)  # type: ignore[arg-type]
    kinds: dict[str, Any] = {kind: getattr(weights, kind, ()) for kind in ("trained", "rounded")}
    ranges = agreed(ranges, student.groups, student.device) if student.places.grids else {}
    start = model_weights(student.model, own, activations=ranges, **kinds)
    values = {name: student.value(tensor) for name, tensor in student.floats.items()}
    start.floats = {name: floats.get(name, value).to(value, copy=True) for name, value in values.items()}
    share_from_first(start.floats.values(), student.groups)
    return start
