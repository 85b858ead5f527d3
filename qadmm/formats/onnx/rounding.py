"""Marks the places where a model rounds its activations, and writes the rounding there once the model is traced.

A mark is the minimum with a huge number that belongs to that place alone. It changes no value, so the traced graph
can be compared with the model, and both of torch's exporters can express it.
"""

from functools import partial
from typing import NamedTuple

import torch
from onnxscript import ir
from torch import Tensor, nn

from qadmm.activations import Rounder
from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import replace
from qadmm.formats.onnx.pairs import FLOAT, Pair
from qadmm.weights.ranges import ActivationRange

SMALLEST_DYNAMIC_SCALE = 1e-30  # as in the simulation, for a token of zeros


class PerToken(NamedTuple):
    """A rounding to so many levels, with a range for each token."""

    reader: ir.Node
    """Its first input is the tensor before the rounding. A value would go stale when its layer is replaced."""
    levels: int


class Marks(nn.Module):
    """Holds a number for each place. They all differ, or the older exporter would merge them."""

    def __init__(self, places: list[str], device: torch.device | None) -> None:
        super().__init__()
        self._keys = {place: f"mark_{index}" for index, place in enumerate(places)}
        for index, key in enumerate(self._keys.values()):
            self.register_buffer(key, torch.tensor(1e38 * (1 - 2.0**-20) ** index, dtype=torch.float32, device=device))

    def numbers(self) -> dict[str, Tensor]:
        return {place: self.get_buffer(key) for place, key in self._keys.items()}

    def rounders(self) -> dict[str, Rounder]:
        return {place: partial(self._mark, key) for place, key in self._keys.items()}

    def _mark(self, key: str, x: Tensor) -> Tensor:
        number = getattr(self, key)
        return torch.minimum(x, number) if x.dtype == torch.float32 else torch.minimum(x.float(), number).to(x.dtype)


def write_rounding(
    build: Builder, mark: ir.Value, limits: ActivationRange, axes: int, exact: bool
) -> dict[ir.Value, PerToken]:
    """Replace each use of a mark. `axes` is the number of last axes that one token or image has.

    Returns the origin of each tensor that is rounded per token, for the layers that can round it themselves.
    """
    origins = {}
    for node, position in list(mark.uses()):
        values = node.inputs[1 - position]
        assert node.op_type == "Min" and values is not None
        if limits.grid.is_symmetric:
            result = _symmetric(build, values, limits.grid.levels, axes)
        elif limits.grid.is_dynamic:
            result, reader = _dynamic(build, values, limits.grid.levels, axes)
            if axes == 1 and reader:
                origins[result] = PerToken(reader, limits.grid.levels)
        elif exact or (axes > 1 and not limits.grid.suits_integer_kernels):
            result = _static(build, values, limits)
        else:
            result = _through_codes(build, values, limits)
        replace(build, node, result)
    return origins


def _through_codes(build: Builder, values: ir.Value, limits: ActivationRange) -> ir.Value:
    """Fewer levels are rounded first, and then spread over the codes. That also makes a zero point of a half whole."""
    spread = 1 << (255 // (limits.grid.levels - 1)).bit_length() - 1
    pair = Pair(limits.scale / spread, int(limits.zero_point * spread))
    values = values if limits.grid.suits_integer_kernels else _static(build, values, limits)
    return pair.dequantize(build, pair.quantize(build, values))


def _static(build: Builder, values: ir.Value, limits: ActivationRange) -> ir.Value:
    scale, low, high = (build.constant(float(number), FLOAT) for number in (limits.scale, *limits.bounds))
    steps = build.op("Clip", build.op("Div", values, scale), low, high)
    if limits.zero_point % 1:
        return build.op("Mul", build.op("Add", build.op("Floor", steps), build.constant(0.5, FLOAT)), scale)
    return build.op("Mul", build.op("Round", steps), scale)


def _symmetric(build: Builder, values: ir.Value, levels: int, axes: int) -> ir.Value:
    op, over, half = build.op, build.constant(list(range(-axes, 0))), levels / 2
    low, high, width, smallest = (
        build.constant(one, FLOAT) for one in (-half, half - 1, half - 0.5, SMALLEST_DYNAMIC_SCALE)
    )
    scale = op("Max", op("Div", op("ReduceMax", op("Abs", values), over), width), smallest)
    return op("Mul", op("Clip", op("Round", op("Div", values, scale)), low, high), scale)


def _dynamic(build: Builder, values: ir.Value, levels: int, axes: int) -> tuple[ir.Value, ir.Node | None]:
    """The rounded values, and a node that reads the unrounded ones."""
    op, over = build.op, build.constant(list(range(-axes, 0)))
    zero, last, smallest = (build.constant(float(number), FLOAT) for number in (0, levels - 1, SMALLEST_DYNAMIC_SCALE))
    low, high = op("Min", op("ReduceMin", values, over), zero), op("Max", op("ReduceMax", values, over), zero)
    scale = op("Max", op("Div", op("Sub", high, low), last), smallest)
    top = op("Add", op("Round", op("Div", low, scale)), last)
    steps = op("Div", values, scale)
    return op("Mul", op("Min", op("Round", steps), top), scale), steps.producer()
