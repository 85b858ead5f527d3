"""The quantized model with which training starts: calibrated here, or given."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch

from qadmm.calibration.model import calibrate_places
from qadmm.distributed import assign, is_sharded, replicas, share_from_first, together
from qadmm.model import model_weights, named_tensors
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.distill import ranges
from qadmm.training.distill.student import Student
from qadmm.weights import ModelWeights, QuantizedWeight


def calibrated(student: Student, batches: Iterable[Any], keep_zeros: bool | None, progress: bool) -> ModelWeights:
    """Calibrate the model. Every process gets the first one's result."""
    with replicas.gathered(student.model) as copies, together(student.groups, student.device):
        targets = [replace(target, parameter=getattr(*target.owners[0])) for target in student.targets]
        weights = calibrate_places(
            student.model, batches, targets, student.places, junctions=False, keep_zeros=keep_zeros, progress=progress
        )
    changed = set(map(id, student.floats))
    for parameter, copy in copies:
        if id(parameter) in changed:
            share_from_first([copy], student.groups)
            assign(parameter, copy)
    share_from_first([tensor for tensor in student.floats if not is_sharded(tensor)], student.groups)
    return shared(student, weights, ranges.shared(student, weights.activations))


def adopted(student: Student, given: Mapping[str, QuantizedWeight], batches: Iterable[Any]) -> ModelWeights:
    """The caller's start. `batches` are read only if it lacks ranges for activations."""
    tensors = named_tensors(student.model)
    for name, values in getattr(given, "floats", {}).items():
        assign(tensors[name], values.to(tensors[name].device))
    weights = shared(student, given, ranges.completed(student, getattr(given, "activations", {}), batches))
    for target in student.places.narrow(student.targets):
        if target.name in student.places.narrowed and not target.grid.holds(weights[target.name].codes).all():
            narrow = QuantizedWeight.nearest(weights[target.name].dequantize(), target.grid, target.layout)
            weights.update(student.places.widen({target.name: narrow}))
    return weights


def shared(student: Student, weights: Mapping[str, QuantizedWeight], activations: ranges.Ranges) -> ModelWeights:
    """A copy of the first process's weights, each on its parameter's device."""
    copies = {}
    for target in student.targets:
        weight, device = weights[target.name], target.parameter.device
        parts = {name: getattr(weight, name) for name in ("codes", "scales", "zero_points", "offsets")}
        parts = {name: part.to(device, copy=True) for name, part in parts.items() if part is not None}
        share_from_first(parts.values(), student.groups)
        copies[target.name] = replace(weight, **parts)
    kinds: dict[str, Any] = {kind: getattr(weights, kind, ()) for kind in ("trained", "rounded")}
    return model_weights(student.model, copies, activations=activations, **kinds)


@torch.no_grad()
def install(student: Student, weights: ModelWeights) -> None:
    drop_weight_copies(student.model)
    ranges.install(student, weights.activations)
    for target in student.targets:
        assign(target.parameter, weights[target.name].dequantize())
