"""The discrete model that all ranks share, from the mean in the shared buffer."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from qadmm.distributed import whole
from qadmm.grids import Scales
from qadmm.training.consensus.variables import Variables
from qadmm.training.layer import Layer
from qadmm.training.methods.latent import LatentMethod
from qadmm.training.methods.projection import project
from qadmm.training.results import Result
from qadmm.training.run import TrainingRun
from qadmm.training.stack import Stack
from qadmm.weights import QuantizedWeight


def project_mean(run: TrainingRun, variables: Variables) -> None:
    """y ← P(mean), which then takes the mean's place."""
    for stack, parts in _shared_parts(run, variables):
        mean = torch.cat(parts).to(stack.dtype)
        project(stack, lambda piece, mean=mean: piece.of(mean))  # type: ignore[misc]
    share_y(run, variables)


def share_y(run: TrainingRun, variables: Variables) -> None:
    for stack, parts in _shared_parts(run, variables):
        if stack.pieces:
            y = torch.cat([piece.as_rows(stack.y(piece)) for piece in stack.pieces])
            torch._foreach_copy_(parts, y.split([len(part) for part in parts]))


def results(run: TrainingRun, variables: Variables, own: dict[Layer, Result], active: bool) -> dict[Layer, Result]:
    """The shared weights of the last round, unless the user has put others in the model. `own` are this rank's."""
    shared = _weights(run, variables)
    if isinstance(run.method, LatentMethod):
        foreign = [layer for layer, result in own.items() if result.is_replaced]
    else:  # the model holds x, which is off the grid, or y, which on a rank that sits out may be an earlier one
        written = [layer for layer in own if run.steps and (active or layer.was_written)]
        foreign = [layer for layer in written if _holds(layer, own[layer].weight)]
    if any(layer in shared and not _holds(layer, shared[layer]) for layer in foreign):
        return {layer: result._replace(is_replaced=True) for layer, result in own.items()}
    return {layer: Result(shared.get(layer, result.weight)) for layer, result in own.items()}


def _weights(run: TrainingRun, variables: Variables) -> dict[Layer, QuantizedWeight]:
    stacks = run.trained_stacks
    if not isinstance(run.method, LatentMethod) or not run.steps:
        return {layer: stack.weight(i) for stack in stacks for i, layer in enumerate(stack.layers)}
    scales = {average.layer: average.shared.float() for average in variables.averages()}
    weights = {}
    for stack, means in _shared_parts(run, variables):
        for position, (layer, mean) in enumerate(zip(stack.layers, means, strict=True)):
            layout, state = layer.scheme.layout, stack.part(position)
            values, placement = (
                layer.shard.gather(mean).view(layout.shape),
                Scales(scales[layer], state.zero, state.offset),
            )
            weights[layer] = QuantizedWeight.nearest(values, stack.grid, layout, placement)
    return weights


def _holds(layer: Layer, weight: QuantizedWeight) -> bool:
    return weight.dequantize(layer.parameter.dtype).equal(whole(layer.parameter))


def _shared_parts(run: TrainingRun, variables: Variables) -> Iterator[tuple[Stack[Any], list[Tensor]]]:
    """Each stack that trains, with its layers' parts of the shared buffer."""
    shared = {variable.layer: torch.atleast_1d(variable.shared) for variable in variables.parameters()}
    return ((stack, [shared[layer] for layer in stack.layers]) for stack in run.trained_stacks)
