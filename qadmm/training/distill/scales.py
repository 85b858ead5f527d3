"""Trains the scales by Adam on their logarithms: one factor for each channel, and one for each of its groups.

A channel's factor sums the gradients of all its groups, so it has less noise and can take longer steps.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qadmm.grids import Scales
from qadmm.training.distill.optimizer import RelativeAdam, coarseness
from qadmm.training.stack import Stack
from qadmm.weights import QuantizedWeight
from qadmm.weights.fitting import multiplied

_GROUP_SHARE = 0.4  # of a channel's rate


class _Layer(NamedTuple):
    start: Scales
    logarithms: list[Tensor]
    """[channels, 1], and [channels, groups] if there are several groups."""


class ScaleSteps:
    """The factors are kept apart from the scales, since a block grid's rounding would swallow each single step."""

    def __init__(self, start: Mapping[str, QuantizedWeight], momentum: float) -> None:
        self._layers: dict[str, _Layer] = {}
        units: dict[Tensor, Tensor] = {}
        for name, weight in start.items():
            if weight.grid.scaled:
                logarithms = [torch.zeros_like(weight.scales[:, :1])]
                logarithms += [torch.zeros_like(weight.scales)] if weight.scales.shape[1] > 1 else []
                self._layers[name] = _Layer(weight.placement.map(Tensor.clone), logarithms)
                for logarithm, share in zip(logarithms, (1.0, _GROUP_SHARE), strict=False):
                    units[logarithm] = logarithm.new_tensor(share * coarseness({name: weight}))
        self._adam = RelativeAdam(units, momentum=momentum)

    def step(self, stacks: Sequence[Stack[Any]], rate: float) -> None:
        """Move the scales by the weights' gradients, and z with them, so that no code changes."""
        stacks = [stack for stack in stacks if stack.grid.scaled]
        for stack in stacks:
            sums = [
                piece.grouping.sum(torch.mul(piece.read("grad"), piece.read(briefly=True), out=piece.spare(1)))[None]
                for piece in stack.pieces
            ]
            layers = [self._layers[layer.name] for layer in stack.layers]
            gradients = stack.total_by_group(sums, 1)[0].float().split([len(layer.start.scale) for layer in layers])
            for layer, gradient in zip(layers, gradients, strict=True):
                for logarithm in layer.logarithms:
                    logarithm.grad = gradient.sum_to_size(logarithm.shape).clone()
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()
        for stack in stacks:
            _rescale(stack, self._nearest(stack))

    def _nearest(self, stack: Stack[Any]) -> Scales:
        """The start's scales times the factors, as near as the stack's format can hold them."""
        layers = (self._layers[layer.name] for layer in stack.layers)
        wanted = [multiplied(start, sum(logarithms[1:], logarithms[0]).exp()) for start, logarithms in layers]
        return stack.scheme.scale_format.nearest(Scales.join(wanted), stack.state.scales)

    def start_at(self, stack: Stack[Any]) -> None:
        """Let the factors apply to the stack's present scales."""
        for position, layer in enumerate(stack.layers if stack.grid.scaled else ()):
            self._layers[layer.name].start.map(Tensor.copy_, stack.part(position).scales)

    def tensors(self) -> list[Tensor]:
        """All that a checkpoint must hold, beside the number of steps."""
        starts = [part for layer in self._layers.values() for part in layer.start.parts if part is not None]
        return [*starts, *(tensor for one, moments in self._adam.moments.items() for tensor in (one, *moments))]

    @property
    def steps(self) -> int:
        return int(self._adam.param_groups[0]["steps"])

    @steps.setter
    def steps(self, count: int) -> None:
        self._adam.param_groups[0]["steps"] = count


def _rescale(stack: Stack[Any], new: Scales) -> None:
    old = stack.state.scales
    ratio = (new.scale / old.scale).where(old.scale != 0, 1.0)
    shift = None if new.offset is None else new.offset - old.offset * ratio
    for piece in stack.pieces:
        z = piece.view_of("z", stack.state.z).mul_(piece.grouping.spread(ratio[piece.scale_rows]))
        if shift is not None:
            z.add_(piece.grouping.spread(shift[piece.scale_rows]))
    stack.state.set_scales(new)
