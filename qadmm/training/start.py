"""The state with which a run starts: from rounding or from calibration."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake

from qadmm.activations import Places
from qadmm.calibration.model import calibrate_places
from qadmm.distributed import Groups, assign, is_sharded, mesh_groups, replicas, share_from_first, together, whole
from qadmm.grids import Scales
from qadmm.model import pruned_entries
from qadmm.training.layer import Layer
from qadmm.training.methods.base import Method
from qadmm.training.stack import Stack, make_stacks
from qadmm.training.state import S
from qadmm.weights import ModelWeights, QuantizedWeight, Scheme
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


def start_from_rounding(method: Method[S], layers: Sequence[Layer], floats: Sequence[Tensor]) -> list[Stack[S]]:
    """`floats` are the layers' values, sharded like their parameters."""
    return _start(method, layers, floats, lambda layer, x: method.start(rounded(x, layer.scheme), x))


def start_from_calibration(
    method: Method[S], layers: Sequence[Layer], model: nn.Module, batches: Iterable[Any], peers: Groups, places: Places
) -> tuple[list[Stack[S]], ModelWeights]:
    """Calibrate the model in place. Under FSDP2 every process gets the first one's result."""
    floats = [layer.parameter.detach().clone() for layer in layers]
    mesh = mesh_groups(layer.parameter for layer in layers)
    with replicas.gathered(model) as copies, together(peers, layers[0].parameter.device):
        targets = [replace(layer.target, parameter=getattr(*layer.target.owners[0])) for layer in layers]
        options: dict[str, Any] = {
            "keep_zeros": method.options.keep_zeros,
            "refit_floats": True,
            "progress": False,
        }
        weights = calibrate_places(model, batches, targets, replace(places, narrowed=frozenset()), **options)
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
    method: Method[S], layers: Sequence[Layer], weights: Mapping[str, QuantizedWeight]
) -> list[Stack[S]]:
    """Start at `weights`, which were calibrated for the float values that the parameters still hold."""
    floats = [layer.parameter for layer in layers]
    return _start(method, layers, floats, lambda layer, x: method.start_calibrated(weights[layer.name], x))


def _start(
    method: Method[S], layers: Sequence[Layer], floats: Sequence[Tensor], state_of: Callable[[Layer, Tensor], S]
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
