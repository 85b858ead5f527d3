"""The state with which a run starts: from rounding or from calibration."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake

from qadmm.activations import ActivationSpec, Places
from qadmm.calibration.model import calibrate_places
from qadmm.distributed import (
    Groups,
    assign,
    is_sharded,
    mesh_groups,
    replicas,
    reshard,
    share_from_first,
    together,
    whole,
)
from qadmm.errors import QadmmError, listed
from qadmm.grids import Scales
from qadmm.model import GridSpec, Target, named_tensors, pruned_entries, select
from qadmm.training.layer import Layer
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.stack import Stack, make_stacks
from qadmm.training.state import S
from qadmm.weights import ModelWeights, QuantizedWeight, Scheme
from qadmm.weights.ranges import is_junction
from qadmm.weights.recovery import recover


def rounded(values: Tensor, scheme: Scheme, hint: Scales | None = None) -> QuantizedWeight:
    """The nearest weight on the grid. Values that are on it already stay as they are.

    `hint` are scales that the values were trained for. They help to find the codes, and their signs are kept.
    """
    if not is_fake(values) and (found := recover(values, scheme, hint)):
        return found
    matrix = scheme.layout.to_matrix(values.detach()).float()
    scales = scheme.fit(matrix) if hint is None else scheme.fit_with_signs(matrix, hint.scale)
    return QuantizedWeight.from_matrix(scheme.encode(matrix, scales), scales, scheme.grid, scheme.layout)


def start_from_rounding(method: TrainingMethod[S], layers: Sequence[Layer], floats: Sequence[Tensor]) -> list[Stack[S]]:
    """`floats` are the layers' values, sharded like their parameters."""
    return _start(method, layers, floats, lambda layer, x: method.start(rounded(x, layer.scheme), x))


def start_from_calibration(
    method: TrainingMethod[S],
    layers: Sequence[Layer],
    model: nn.Module,
    batches: Iterable[Any],
    groups: Groups,
    places: Places,
) -> tuple[list[Stack[S]], ModelWeights]:
    """Calibrate the model in place. Under FSDP2 every process gets the first one's result."""
    floats = [layer.parameter.detach().clone() for layer in layers]
    mesh = mesh_groups(layer.parameter for layer in layers)
    with replicas.gathered(model) as copies, together(groups, layers[0].parameter.device):
        targets = [replace(layer.target, parameter=getattr(*layer.target.owners[0])) for layer in layers]
        places, keep_zeros = replace(places, narrowed=frozenset()), method.options.keep_zeros
        weights = calibrate_places(model, batches, targets, places, keep_zeros=keep_zeros, progress=False)
    for weight in weights.values() if mesh else ():
        parts = weight.codes, weight.scales, weight.zero_points, weight.offsets
        share_from_first([part for part in parts if part is not None], mesh)
    share_from_first([*model.buffers(), *(p for p in model.parameters() if not is_sharded(p))], mesh)
    for parameter, copy in copies:  # calibration also changes biases
        share_from_first([copy], mesh)
        assign(parameter, copy)
    stacks = _start(method, layers, floats, lambda layer, x: method.start_calibrated(weights[layer.name], x))
    return stacks, weights


def start_from_weights(
    method: TrainingMethod[S], layers: Sequence[Layer], model: nn.Module, weights: Mapping[str, QuantizedWeight]
) -> list[Stack[S]]:
    """Start at `weights`. If the parameters still hold the float values, those tell which codes are near a flip."""
    tensors = named_tensors(model)
    for name, values in getattr(weights, "floats", {}).items():
        assign(tensors[name], values.to(tensors[name].device))

    def state_of(layer: Layer, x: Tensor) -> S:
        weight = weights[layer.name]
        codes, scales = weight.codes.to(x.device), weight.placement.map(lambda part: part.to(x.device))
        if layer.scheme.grid != weight.grid and not layer.scheme.grid.holds(codes).all():  # int8 that keeps to 7 bits
            return method.start_calibrated(rounded(weight.dequantize().to(x.device), layer.scheme), x)
        return method.start_calibrated(QuantizedWeight.from_codes(codes, scales, layer.scheme), x)

    return _start(method, layers, [layer.parameter for layer in layers], state_of)


def grid_of(weights: Mapping[str, QuantizedWeight] | Mapping[str, Target]) -> GridSpec:
    """The value of `grid=` that selects these weights, with their schemes."""
    return {name: (one.grid, one.layout.group_size or "channel") for name, one in weights.items()}


def adopt(
    model: nn.Module, start: Mapping[str, QuantizedWeight], activations: ActivationSpec, beside: Iterable[object]
) -> tuple[GridSpec, ActivationSpec]:
    """Check a user's `start`, and return the `grid` and `activations` that it stands for. `beside` must all be None."""
    if any(other is not None for other in beside):
        raise QadmmError("`start` brings its own grids and codes, so leave out `grid`, `group_size` and `calibration`.")
    if not (isinstance(start, Mapping) and start and all(isinstance(one, QuantizedWeight) for one in start.values())):
        raise QadmmError("`start` must be a mapping of quantized weights, as calibrate() returns it.")
    if foreign := {*start, *getattr(start, "floats", ())} - named_tensors(model).keys():
        raise QadmmError(f"`start` belongs to another model, since this one has no {listed(sorted(foreign))}.")
    reshard(model)
    schemes = {target.name: target.scheme for target in select(model, grid_of(start), warn=False)}
    if odd := [name for name, weight in start.items() if schemes.get(name) != weight.scheme]:
        raise QadmmError(f"`start` belongs to another model: {listed(odd)} has another shape or layout here.")
    ranges = getattr(start, "activations", {})
    own = {name or "*": limits.grid.name for name, limits in ranges.items() if not is_junction(name)}
    return grid_of(start), (own or None) if activations is None else activations


def _start(
    method: TrainingMethod[S], layers: Sequence[Layer], floats: Sequence[Tensor], state_of: Callable[[Layer, Tensor], S]
) -> list[Stack[S]]:
    targets = [replace(layer.target, parameter=values) for layer, values in zip(layers, floats, strict=True)]  # type: ignore[arg-type]
    masks = pruned_entries(targets, method.options.keep_zeros, lambda target: whole(target.parameter))
    for layer in layers:
        layer.is_pruned = layer.name in masks

    def masked_state(layer: Layer) -> S:
        x, mask = whole(floats[layer.index]), masks.pop(layer.name, None)
        state = state_of(layer, x if mask is None else x.masked_fill(mask, 0))
        state.pruned = mask
        return state

    return make_stacks(layers, masked_state)
