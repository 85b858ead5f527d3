"""Fits the ranges of activations by running batches through the model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.activations.histogram import Histogram, bins_of
from qadmm.activations.hooks import attach, attach_junctions, install, installed, restoring
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.model import Inputs
from qadmm.model.batches import explaining, observable
from qadmm.model.naming import unwrapped
from qadmm.model.outputs import Reference
from qadmm.weights.ranges import ActivationGrid, ActivationRange, as_activation_grid

_HARMFUL = 0.1


def fit_inputs(
    model: nn.Module, batches: Iterable[Inputs], grids: Mapping[str, ActivationGrid], *, weighs: bool = True
) -> dict[str, ActivationRange]:
    """The ranges for the inputs of some layers, which run in float meanwhile. The model stays as it is.

    With `weighs`, a backward pass tells how much the output minds an error in each value. A layer that the batches do
    not reach, or only with zeros, gets no range.
    """
    static = {name: grid for name, grid in grids.items() if not grid.is_dynamic}
    taps = _Taps()
    if static:
        with restoring(model):
            attach(model, {name: taps[name] for name in static}, static, layers=grids)
            _run(model, batches, taps, weighs)
    found = _best_ranges(taps, static.__getitem__)
    found |= {name: ActivationRange(grid) for name, grid in grids.items() if grid.is_dynamic}
    return {name: found[name] for name in grids if name in found}


def fit_junctions(model: nn.Module, batches: Iterable[Inputs]) -> dict[str, ActivationRange]:
    """The ranges between the convolutions of a model that already rounds their inputs."""
    taps = _Taps()
    with restoring(model):
        needed = attach_junctions(model, taps)
        _run(model, batches, taps, weighs=False)
    return _best_ranges({name: taps[name] for name in taps if name in needed}, lambda _: as_activation_grid("int8"))


def add_junctions(model: nn.Module, junctions: Mapping[str, ActivationRange], check: Inputs | None) -> None:
    """Install them, and warn if they change the output for the batch `check` much."""

    def output(inputs: Inputs) -> Any:
        own = inputs.clone()
        with observable(model):
            return unwrapped(model)(*own.args, **own.kwargs)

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


class _Tap:
    """Stands in for a rounder, and notes the values."""

    def __init__(self, anchor: Tensor) -> None:
        self.histogram, self._anchor = Histogram(), anchor

    def __call__(self, x: Tensor) -> Tensor:
        self.histogram.add(bins := bins_of(x))
        if not torch.is_grad_enabled():
            return x
        tapped = x + self._anchor
        if tapped.requires_grad:
            tapped.register_hook(lambda gradient: None if gradient is None else self.histogram.weigh(bins, gradient))
        return tapped


class _Taps(defaultdict[str, _Tap]):
    """Every graph starts at `anchor`, so that no parameter's gradient is computed."""

    def __init__(self) -> None:
        with torch.inference_mode(False):
            self.anchor = torch.zeros((), device="cpu", requires_grad=True)
        super().__init__(lambda: _Tap(self.anchor))


def _run(model: nn.Module, batches: Iterable[Inputs], taps: _Taps, weighs: bool) -> None:
    model, generator = unwrapped(model), torch.Generator().manual_seed(0)
    with torch.inference_mode(False), observable(model):
        for index, inputs in enumerate(batches):
            weighs = weighs and _backward(model, inputs, taps.anchor, generator)
            if not weighs:
                own = inputs.clone()
                with explaining(model, inputs, index):
                    model(*own.args, **own.kwargs)


def _backward(model: nn.Module, inputs: Inputs, anchor: Tensor, generator: torch.Generator) -> bool:
    """False if the model has no gradient, or no room for one. A batch that does not fit fails again without."""
    own = inputs.clone()
    try:
        with torch.enable_grad():
            output = model(*own.args, **own.kwargs)
            torch.autograd.grad(Reference(output, inputs).probe(output, generator), anchor)
    except Exception:
        return False
    return True


def _best_ranges(taps: Mapping[str, _Tap], grid_of: Callable[[str], ActivationGrid]) -> dict[str, ActivationRange]:
    if bad := [name for name, tap in taps.items() if not tap.histogram.is_finite]:
        raise QadmmError(
            f"Non-finite activations (NaN or infinity) reach {listed(bad, 3)}. Check the batches, and whether the "
            "model overflows in half precision."
        )
    found = {name: tap.histogram.best_range(grid_of(name)) for name, tap in taps.items()}
    return {name: limits for name, limits in found.items() if limits is not None}
