"""Gives the discrete model its finished activation ranges."""

from collections.abc import Iterable
from typing import Any

from qadmm.activations import fitting, install
from qadmm.distributed import replicas, together
from qadmm.model import Inputs
from qadmm.model.running import each_batch, input_device, read_batch
from qadmm.training.batch_norm import refresh_batch_norm_over
from qadmm.training.ranges import agreed
from qadmm.training.run import TrainingRun
from qadmm.weights.ranges import ActivationRange

_MOST_BATCHES = 8  # to fit ranges to


def finish_activations(run: TrainingRun, batches: Iterable[Any] | None, warn: bool) -> None:
    """Fix the ranges, refresh BatchNorm for them, and fit the junctions. Only `batches` make processes communicate."""
    model, learned, groups = run.model, run.ranges, run.process_groups()
    places, rest = learned.places, None if batches is None else each_batch(batches, "refresh BatchNorm")
    ranges = learned.current(only_shared=bool(groups))
    missing = {name: grid for name, grid in places.grids.items() if name not in ranges}
    install(model, ranges, places.layers)
    learned.is_attached = False
    first: list[Any] = []
    if rest is not None and (learned.has_junctions or missing):
        with together(groups, input_device(model)):
            first = [batch for _, batch in zip(range(_MOST_BATCHES), rest, strict=False)]
    if missing and first:
        ranges |= agreed(fitting.fit_inputs(model, _read(run, first), missing, weighs=False), groups, run.device)
        install(model, ranges, places.layers)
    if warn:
        fitting.warn_of_missing(missing.keys() - ranges.keys())
    if rest is not None:
        refresh_batch_norm_over(model, (batch for part in (first, rest) for batch in part), groups)
    if learned.has_junctions:
        check = read_batch(model, first[0]) if warn and first else None
        fitting.add_junctions(model, _junctions(run, first), check)


def _junctions(run: TrainingRun, batches: list[Any]) -> dict[str, ActivationRange]:
    learned, groups = run.ranges, run.process_groups()
    if batches:
        return agreed(fitting.fit_junctions(run.model, _read(run, batches)), groups, run.device)
    if learned.first_junctions and not run.steps:
        return dict(learned.first_junctions)
    if learned.recent is None or groups:  # each process has seen other inputs
        return {}
    return fitting.fit_junctions(run.model, [learned.recent.to(input_device(run.model))])


def _read(run: TrainingRun, batches: Iterable[Any]) -> Iterable[Inputs]:
    mesh = run.mesh()
    in_step = replicas.in_step(batches, mesh, input_device(run.model)) if mesh else batches
    return (read_batch(run.model, batch) for batch in in_step)
