"""Fits the ranges of activations by running batches through the model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.activations.histogram import Histogram, bins_of
from qadmm.activations.hooks import attach, attach_junctions, install, installed, restoring
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.model import Inputs
from qadmm.model.naming import unwrapped
from qadmm.model.outputs import Reference
from qadmm.model.probing import Probe, differentiable
from qadmm.model.running import observable, run_batch
from qadmm.weights.ranges import ActivationGrid, ActivationRange, as_activation_grid

_HARMFUL = 0.1


def fit_inputs(
    model: nn.Module, batches: Iterable[Inputs], grids: Mapping[str, ActivationGrid], *, weighs: bool = True
) -> dict[str, ActivationRange]:
    """The ranges for the inputs of some layers, which run in float meanwhile. The model stays as it is.

    With `weighs`, a backward pass weighs each value by its effect on the output. A layer that the batches do not
    reach, or only with zeros, gets no range.
    """
    static = {name: grid for name, grid in grids.items() if not grid.is_dynamic}
    observers = _Observers()
    if static:
        with restoring(model):
            attach(model, {name: observers[name] for name in static}, static, layers=grids)
            _run(model, batches, observers.probe if weighs else None)
    found = _best_ranges(observers, static.__getitem__)
    found |= {name: ActivationRange(grid) for name, grid in grids.items() if grid.is_dynamic}
    return {name: found[name] for name in grids if name in found}


def fit_junctions(model: nn.Module, batches: Iterable[Inputs]) -> dict[str, ActivationRange]:
    """The ranges between the convolutions of a model that already rounds their inputs."""
    observers = _Observers()
    with restoring(model):
        needed = attach_junctions(model, observers)
        _run(model, batches, None)
    kept = {name: observer for name, observer in observers.items() if name in needed}
    return _best_ranges(kept, lambda _: as_activation_grid("int8"))


def add_junctions(model: nn.Module, junctions: Mapping[str, ActivationRange], check: Inputs | None) -> None:
    """Install them, and warn if they change the output for the batch `check` much."""

    def output(inputs: Inputs) -> Any:
        with observable(model):
            return run_batch(unwrapped(model), inputs)

    before = output(check) if check and junctions else None
    install(model, installed(model) | dict(junctions), ())
    if check is None or before is None:
        return
    after = output(check)
    try:
        distance = float(Reference(before, check).distance(after))
    except QadmmError:  # the output has nothing to compare
        return
    if distance > _HARMFUL:
        warn_user(
            f"Rounding the tensors between the convolutions to int8 moves the output by a KL of {distance:.2g}, as "
            "where a tensor's channels differ much in size. Validate the model. In a mapping for `activations`, None "
            "keeps the input and the output of a sensitive layer float."
        )


def warn_of_missing(layers: Iterable[str]) -> None:
    if names := sorted(layers):
        warn_user(
            f"The inputs of {listed(names, 3)} stay float: no batch has reached them, or only with zeros, so there is "
            "no range for them."
        )


class _Observer:
    """Takes the place of a fake quantizer, and adds the values to a histogram."""

    def __init__(self, probe: Probe) -> None:
        self.histogram, self._probe = Histogram(), probe

    def __call__(self, x: Tensor) -> Tensor:
        self.histogram.add(bins := bins_of(x))
        return self._probe.observe(x, partial(self.histogram.weigh, bins))


class _Observers(defaultdict[str, _Observer]):
    def __init__(self) -> None:
        self.probe = Probe()
        super().__init__(partial(_Observer, self.probe))


def _run(model: nn.Module, batches: Iterable[Inputs], probe: Probe | None) -> None:
    model = unwrapped(model)
    with torch.inference_mode(False), observable(model):
        for index, inputs in enumerate(batches):
            if probe is None or not _backward(model, inputs, probe):
                probe = None
                run_batch(model, inputs, index)


def _backward(model: nn.Module, inputs: Inputs, probe: Probe) -> bool:
    """False if the model has no gradient, or no room for one. A batch that does not fit fails again without."""
    try:
        with differentiable(model):
            output = run_batch(model, inputs)
            probe.backward(output, Reference(output, inputs))
    except Exception:
        return False
    return True


def _best_ranges(
    observers: Mapping[str, _Observer], grid_of: Callable[[str], ActivationGrid]
) -> dict[str, ActivationRange]:
    if bad := [name for name, observer in observers.items() if not observer.histogram.is_finite]:
        raise QadmmError(
            f"Non-finite activations (NaN or infinity) reach {listed(bad, 3)}. Check the batches, and whether the "
            "model overflows in half precision."
        )
    found = {name: observer.histogram.best_range(grid_of(name)) for name, observer in observers.items()}
    return {name: limits for name, limits in found.items() if limits is not None}
