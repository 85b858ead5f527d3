"""The discrete weights, if training ended now. What the model holds decides, also where others have written to it."""

from typing import Any, NamedTuple

from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from qadmm.distributed import whole
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.methods.latent import LatentMethod
from qadmm.training.stack import Stack
from qadmm.training.start import rounded
from qadmm.weights import QuantizedWeight
from qadmm.weights.recovery import recover

FEW_EDITS = 0.1
"""Up to this share of a layer may be edited, as by a constraint, and the trained scales still apply."""
_NOTABLE_ERROR = 0.01


class Result(NamedTuple):
    weight: QuantizedWeight
    is_replaced: bool = False
    """Whether the parameter held other values than the method gave it, so that the state had no say."""
    is_off_grid: bool = False
    """Whether rounding has changed those other values notably."""


def results(method: TrainingMethod[Any], stack: Stack[Any], step: int) -> list[Result]:
    """One for each layer. Under FSDP2 all processes must call this."""
    if isinstance(method, LatentMethod):
        edits = as_list(method.count_edits(stack, step)[0])
        return [_latent_result(method, stack, position, step, count) for position, count in enumerate(edits)]
    moved = as_list(count_off_y(stack))
    return [Result(_rounded_x(stack, i) if count else stack.weight(i)) for i, count in enumerate(moved)]


def count_off_y(stack: Stack[Any]) -> Tensor:
    """For each layer, the number of weights whose parameter does not hold y."""
    dtype = stack.layers[0].parameter.dtype
    masks = ([piece.read().to(dtype) != stack.y(piece).float().to(dtype)] for piece in stack.pieces)
    return stack.count_by_layer(masks, 1)[0]


def as_list(counts: Tensor) -> list[float]:
    """Fake tensors, which have no values, count nothing."""
    return [0.0] * len(counts) if is_fake(counts) else counts.tolist()


def _latent_result(method: LatentMethod[Any], stack: Stack[Any], position: int, step: int, edits: float) -> Result:
    if not edits:
        return Result(method.projection(stack, position) if step and stack.trained else _kept(method, stack, position))
    layer, scales = stack.layers[position], stack.part(position).scales
    values = whole(layer.parameter)
    if weight := recover(values, layer.scheme, scales):
        return Result(weight, is_replaced=True)
    few = edits <= FEW_EDITS * values.numel()
    weight = QuantizedWeight.nearest(values, stack.grid, layer.scheme.layout, scales if few else None)
    error = (weight.dequantize() - values).norm() / values.float().norm()
    return Result(weight, not few, not few and bool(error > _NOTABLE_ERROR))


def _kept(method: LatentMethod[Any], stack: Stack[Any], position: int) -> QuantizedWeight:
    """y where it equals P(z), so that a group with a scale of 0 keeps its codes."""
    y, projection = stack.weight(position), method.projection(stack, position)
    return y if is_fake(y.codes) or y.dequantize().equal(projection.dequantize()) else projection


def _rounded_x(stack: Stack[Any], position: int) -> QuantizedWeight:
    layer = stack.layers[position]
    return rounded(whole(layer.parameter), layer.scheme, stack.part(position).scales)
