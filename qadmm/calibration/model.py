"""Quantizes a trained model from a few batches, with no labels and no training."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from qadmm.calibration.layer import continuous_solution, solve_layer
from qadmm.calibration.passes import Forward, observable
from qadmm.calibration.statistics import Statistics
from qadmm.calibration.sweep import LayerSolver, Sweep
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError
from qadmm.model import GridSpec, Target, check_finite, select
from qadmm.model.batches import batch_norms, refresh_batch_norm
from qadmm.weights import GroupSize, QuantizedWeight


class CalibratedWeights(dict[str, QuantizedWeight]):
    """Each quantized parameter's codes, scales and grid, by name."""

    rounded: tuple[str, ...] = ()
    """The parameters that could not be calibrated and were rounded to the nearest level instead."""


def calibrate(
    model: nn.Module,
    batches: Iterable[Any],
    grid: GridSpec = "int4",
    *,
    group_size: GroupSize = None,
    progress: bool = True,
) -> CalibratedWeights:
    """Put a trained model's weights on a grid so that each layer's output stays close to the float model's.

    Layers are solved in the order in which they run, each from the inputs that the quantized layers before it give.
    BatchNorm statistics are gathered anew. If the call fails or is interrupted, the model is as it was.

    Args:
        model: Changed in place.
        batches: Read once. Each is a tensor, a tuple or list whose first item is the input, or a mapping of keyword
            arguments. The activations of all batches at one layer must fit in memory, twice.
        grid: A name, a grid, or a mapping from parameter-name patterns to either. None keeps a parameter float.
        group_size: Inputs per scale. The default is one scale per output channel.
        progress: Whether to show a progress bar.
    """
    refuse_sharded(model, "calibrate")
    return calibrate_targets(model, batches, select(model, grid, group_size), progress=progress)


def calibrate_targets(
    model: nn.Module,
    batches: Iterable[Any],
    targets: Sequence[Target],
    *,
    progress: bool = True,
    continuous: dict[str, Tensor] | None = None,
    solve: LayerSolver = solve_layer,
    follow_float: bool = True,
    solved: Mapping[str, QuantizedWeight] | None = None,
    on_solved: Callable[[str, QuantizedWeight], object] | None = None,
    install: bool = True,
) -> CalibratedWeights:
    """`calibrate` for weights that are already selected.

    `continuous`, if given, receives for each calibrated weight the float32 values that would do best in its place.
    `solve` and `follow_float` let another layer-wise method run on the same statistics.
    `on_solved` hears of each weight as it is solved, and a later call takes those back as `solved` to go on from there.
    Without `install` the model is left as it is.
    """
    check_finite((target.name, target.parameter) for target in targets)
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module
    batches = _listed(batches)
    forwards = [Forward(model, batch, index) for index, batch in enumerate(batches)]

    def solve_and_keep(target: Target, statistics: Statistics) -> QuantizedWeight:
        if continuous is not None:
            continuous[target.name] = target.layout.from_matrix(continuous_solution(target, statistics))
        if solved and target.name in solved:
            return solved[target.name]
        weight = solve(target, statistics)
        if on_solved is not None:
            on_solved(target.name, weight)
        return weight

    with (
        observable(model),
        torch.autocast(targets[0].parameter.device.type, enabled=False),
        tqdm(total=len(targets), desc="Calibrating", unit="layer", disable=not progress) as bar,
    ):
        sweep = Sweep(model, forwards, targets, solve_and_keep, follow_float=follow_float, on_weight=bar.update)
        sweep.run()
    if install:
        _install(model, targets, sweep, batches)
    weights = CalibratedWeights({target.name: sweep.weights[target.name] for target in targets})
    weights.rounded = tuple(name for name in weights if name in sweep.rounded)
    return weights


def _listed(batches: Iterable[Any]) -> list[Any]:
    if isinstance(batches, Tensor | Mapping) or not (hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")):
        raise QadmmError(
            f"`batches` must be an iterable of batches, not {type(batches).__name__}. Put a single batch in a list."
        )
    if not (items := list(batches)):
        raise QadmmError("There are no batches to calibrate with. Is the iterator used up?")
    return items


@torch.no_grad()
def _install(model: nn.Module, targets: Sequence[Target], sweep: Sweep, batches: list[Any]) -> None:
    """Write the results to the model: all of them or, if this is interrupted, none."""
    saved: list[tuple[Tensor, Tensor]] = []

    def write(tensor: Any, values: Tensor) -> None:
        saved.append((tensor, tensor.to("cpu", copy=True)))
        tensor.copy_(values)

    try:
        for target in targets:
            write(target.parameter, sweep.weights[target.name].dequantize())
        for norm in batch_norms(model):
            if moments := sweep.moments.get(id(norm.running_mean)):
                write(norm.running_mean, moments[0])
                write(norm.running_var, moments[1])
        if sweep.reuses_batch_norm:
            refresh_batch_norm(model, batches)
    except BaseException:
        for tensor, old in reversed(saved):
            tensor.copy_(old)
        raise
