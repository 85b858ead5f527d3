"""Checks that quantized weights last through a forward pass, and that they beat round-to-nearest on the batches."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.watching import Watcher
from qadmm.calibration.results import Results
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.model import Target
from qadmm.model.outputs import Reference
from qadmm.model.running import run_batch
from qadmm.model.substituting import Variant, substituted

_MARGIN, _NEGLIGIBLE = 1.05, 1e-6


def warn_of_overwritten(forward: Forward, results: Results, written: Collection[str]) -> None:
    """Name the weights that leave their grid when the model runs. `written` are those that were seen to be written."""
    lost = []
    for target in results.inventory.named.values():
        module, attribute = target.owners[0]
        is_written = target.name in written or module._parameters.get(attribute) is not target.parameter
        if is_written and not results.inventory.offloaded:
            values = results.nearest(target).dequantize(target.parameter.dtype)
            with substituted(target, nn.Parameter(values.clone(), requires_grad=False)):
                run_batch(forward.caller.model, forward.inputs, forward.given_index)
                lost += [] if torch.equal(getattr(module, attribute), values) else [target.name]
    if lost:
        warn_user(
            f"The model overwrites {listed(lost, 3)} in each forward pass, so the quantized values will not last, and "
            "saving will be refused after a pass. Merge the branches for good before calibrating, or give those "
            "weights None in a mapping for `grid`."
        )


def worse_than_rounding(forwards: Sequence[Forward], results: Results) -> tuple[float, float] | None:
    """The mean distances of the calibrated and of the rounded model from the float one, if the first is the larger.

    The first batch settles it if calibration is ahead there. A model that returns only a loss cannot be judged.
    """
    inventory, rounded = results.inventory, Variant(results.inventory, rounds_activations=True)

    def nearest(target: Target) -> Tensor:
        return results.nearest(target).dequantize()

    for target in inventory.named.values():
        rounded.replace(target.parameter, partial(nearest, target))
    ours = theirs = 0.0
    for count, (one, other) in enumerate(_distances(forwards, Variant(inventory), [results.variant, rounded]), 1):
        ours, theirs = ours + one, theirs + other
        if count == 1 and ours <= theirs:
            return None
    return (ours / len(forwards), theirs / len(forwards)) if ours > _MARGIN * theirs + _NEGLIGIBLE else None


def _distances(forwards: Sequence[Forward], exact: Variant, variants: Sequence[Variant]) -> Iterator[list[float]]:
    for forward in forwards:
        output = _output(forward, exact)
        if all(isinstance(leaf, Tensor) and leaf.dim() == 0 for leaf in tree_leaves(output)):
            return
        try:
            reference = Reference(output, forward.inputs)
        except QadmmError:
            return
        del output
        distances = (float(reference.distance(_output(forward, variant))) for variant in variants)
        yield [math.inf if math.isnan(distance) else distance for distance in distances]


def _output(forward: Forward, variant: Variant) -> Any:
    """A model that draws random numbers gets the same ones each time."""
    device = forward.caller.device
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        return forward(Watcher(variant))
