"""Lets training go on from what others wrote to the parameters between two steps."""

from typing import Any

from qadmm.distributed import whole
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.methods.latent import LatentMethod
from qadmm.training.results import FEW_EDITS, as_list, count_off_y, results
from qadmm.training.stack import Stack
from qadmm.training.start import rounded
from qadmm.training.state import Extent
from qadmm.weights.recovery import recover


def take_up_edits(method: TrainingMethod[Any], stack: Stack[Any], step: int) -> None:
    """Frozen weights are rounded. Others need no care where the parameter is x itself. This waits for the device."""
    stack.is_placed = False
    if not stack.trained and any(as_list(count_off_y(stack))):
        for position, result in enumerate(results(method, stack, step)):
            stack.put_weight(position, result.weight)
        stack.write_y()
    if not isinstance(method, LatentMethod):
        return
    edits, large = map(as_list, method.count_edits(stack, step))
    for position, layer in enumerate(stack.layers):
        if large[position] > FEW_EDITS * layer.parameter.numel():
            _restart(method, stack, position)
        elif edits[position] and (weight := recover(whole(layer.parameter), layer.scheme, stack.part(position).scales)):
            stack.part(position).set_scales(weight.placement)
    if any(edits):
        method.absorb_edits(stack, step)


def _restart(method: LatentMethod[Any], stack: Stack[Any], position: int) -> None:
    """Start a layer anew from its parameter, with the softness, gain and penalty that it has reached."""
    layer, old = stack.layers[position], dict(stack.part(position).tensors())
    values = whole(layer.parameter)
    state = method.start(rounded(values, layer.scheme), values)
    stack.put(position, state.map(lambda slot, new: old[slot].nan_to_num(0.0) if slot.extent is Extent.LAYER else new))
