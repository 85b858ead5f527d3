"""Quantizes a trained model from a few batches, with no labels and no training."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from tqdm.auto import tqdm

from qadmm.activations import ActivationSpec, Places, installed, restoring
from qadmm.activations import install as install_ranges
from qadmm.activations.fitting import add_junctions, fit_inputs, fit_junctions, warn_of_missing
from qadmm.activations.hooks import has_junctions
from qadmm.calibration.capture.forwards import Forward, watchable
from qadmm.calibration.capture.memory import Trimmer
from qadmm.calibration.checking import worse_than_rounding
from qadmm.calibration.checkpoint import SolvedWeights, checksum
from qadmm.calibration.options import BatchNormMode, CalibrationJob, Method, quick_method
from qadmm.calibration.results import Results
from qadmm.calibration.sharing import check_same, shared_checkpoint, shared_method
from qadmm.calibration.sweep import Sweep
from qadmm.distributed import Workers, refuse_sharded
from qadmm.errors import QadmmError, is_out_of_memory, listed, warn_user
from qadmm.files import PathLike
from qadmm.model import GridSpec, Inputs, Target, check_finite, model_weights, named_tensors, pruned_entries, select
from qadmm.model.batch_norm import refresh_batch_norm
from qadmm.model.naming import unwrapped
from qadmm.model.offloading import offloaded
from qadmm.model.running import Caller, each_batch, input_device, read_batch
from qadmm.model.substituting import Inventory
from qadmm.weights import GroupSize, ModelWeights, QuantizedWeight
from qadmm.weights.recovery import recover_checkpoint

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

CalibratedWeights = ModelWeights  # the name in older pickles


def calibrate(
    model: nn.Module,
    batches: Iterable[Any],
    grid: GridSpec = "int4",
    *,
    group_size: GroupSize = None,
    activations: ActivationSpec = None,
    quick: bool = False,
    keep_zeros: bool | None = None,
    batch_norm: BatchNormMode = "correct",
    round_only: Collection[str] = (),
    checkpoint: PathLike | SolvedWeights | None = None,
    process_group: "ProcessGroup | None" = None,
    progress: bool = True,
) -> ModelWeights:
    """Post-training quantization: put a model's weights on a grid so that its output stays close to the float model's.

    Layers are solved in the order in which they run, each from the inputs that the quantized layers before it give.
    Their biases and the BatchNorm statistics are adjusted to match. If the result is worse on the batches than plain
    rounding, a warning says so and the model is rounded instead. If the call fails or is interrupted, the model is as
    it was. A weight that lies on its grid already keeps its values.

    Args:
        model: Changed in place. accelerate may have offloaded it.
        batches: Read once. Each is a tensor, a tuple or list whose first item is the input, a mapping of keyword
            arguments, or `qadmm.Inputs`. They may stay on the CPU, where the activations wait between the layers.
        grid: A name, a grid, or a mapping from parameter-name patterns to either. None keeps a parameter float.
        group_size: Inputs per scale. The default is one scale per output channel.
        activations: A grid for the inputs of the quantized layers, or a mapping from patterns to one: "binary",
            "ternary", "int2" to "int8", or with a range for each token "int8-dynamic" and so on. The model then rounds
            them by hooks, and the weights are solved for the rounded inputs.
        quick: Skip the backward pass and iterate less, for a somewhat worse result in less time. With layers of
            2,048 by 2,048 weights or more, a layer then also does not make up for the error of those before it.
        keep_zeros: Whether weights that are exactly 0 stay 0. By default they do in a weight that looks pruned.
        batch_norm: "correct" moves the running statistics only by what quantization changes. "reestimate" replaces
            them with those of the batches, for data that differ from the model's training data.
        round_only: Names of weights that get round-to-nearest in place of a solve, which saves time on an 8-bit
            embedding table. The layers after them make up for their error.
        checkpoint: A folder that receives each weight as soon as it is solved. The same call on the same float model
            resumes from it, and gives the result of an unbroken run.
        process_group: Processes that share the batches and the solves, such as `torch.distributed.group.WORLD`. Each
            passes the same model and all of the batches, and gets the result of one process, up to rounding. Only the
            first reads and writes `checkpoint`, so a run may resume with another number of them.
        progress: Whether to show a progress bar.

    Returns:
        The codes and scales of each quantized parameter, by name. Printed, it says what was calibrated.

    Raises:
        QadmmError: If there are no batches, a batch does not fit the model, a weight or an activation is not finite, or
            `checkpoint` belongs to another run.

    Example:
        >>> import torch, qadmm
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.ReLU(), torch.nn.Linear(16, 4))
        >>> weights = qadmm.calibrate(model, [torch.randn(64, 8)], "ternary", progress=False)
        >>> weights["0.weight"].codes.unique().tolist()
        [-1, 0, 1]
    """
    refuse_sharded(model, "calibrate")
    targets = select(model, grid, group_size)
    return calibrate_places(
        model,
        batches,
        targets,
        Places.of(model, targets, activations),
        quick=quick,
        keep_zeros=keep_zeros,
        batch_norm=batch_norm,
        round_only=round_only,
        checkpoint=checkpoint,
        process_group=process_group,
        progress=progress,
    )


def calibrate_places(
    model: nn.Module,
    batches: Iterable[Any],
    targets: Sequence[Target],
    places: Places,
    junctions: bool = True,
    *,
    quick: bool = False,
    keep_zeros: bool | None = None,
    batch_norm: BatchNormMode = "correct",
    round_only: Collection[str] = (),
    checkpoint: PathLike | SolvedWeights | None = None,
    process_group: "ProcessGroup | None" = None,
    progress: bool = True,
    install: bool = True,
    fixed: ModelWeights | None = None,
) -> ModelWeights:
    """`calibrate` for weights and layer inputs that are already selected.

    Without `junctions`, the tensors between int8 convolutions get no ranges. `calibrate_targets` has the rest.
    """
    inner = unwrapped(model)
    workers = Workers(process_group, input_device(inner))

    def finish() -> None:
        if junctions and has_junctions(inner, {name: limits.grid for name, limits in installed(inner).items()}):
            add_junctions(inner, workers.first(fit_junctions(inner, inputs)), check=inputs[0])

    with workers.failing_together(), restoring(inner, only_on_error=True), _advising():
        inputs = [read_batch(inner, batch, move=False) for batch in each_batch(batches, "calibrate")]
        is_folder = isinstance(checkpoint, str | os.PathLike)
        store = SolvedWeights(checkpoint) if isinstance(checkpoint, str | os.PathLike) else checkpoint
        if is_folder or workers.size > 1:
            identity = _identity(inner, inputs, targets, places, [quick, keep_zeros, batch_norm, sorted(round_only)])
            check_same(identity, workers)
            if store is not None and is_folder and workers.rank == 0:
                store.claim(identity)
        solved = shared_checkpoint(store, workers, spills=bool(offloaded(inner)))
        install_ranges(inner, {}, places.layers)
        if places.grids:
            ranges = workers.first(fit_inputs(inner, inputs, places.grids, weighs=not quick and not offloaded(inner)))
            warn_of_missing(places.grids.keys() - ranges.keys())
            install_ranges(inner, ranges, places.layers)
            # An offloaded model has new parameters after each ordinary call.
            targets = [replace(target, parameter=getattr(*target.owners[0])) for target in places.narrow(targets)]
        weights = calibrate_targets(
            model,
            inputs,
            targets,
            quick=quick,
            keep_zeros=keep_zeros,
            batch_norm=batch_norm,
            round_only=round_only,
            progress=progress and workers.rank == 0,
            refit_floats=True,
            install=install,
            fixed=fixed,
            solved=solved,
            on_solved=None if store is None or workers.rank else store.add,
            afterwards=finish if places.grids else None,
            workers=workers,
        )
    weights.update(places.widen(weights))
    return weights


def calibrate_targets(
    model: nn.Module,
    batches: Iterable[Any],
    targets: Sequence[Target],
    *,
    quick: bool = False,
    keep_zeros: bool | None = None,
    batch_norm: BatchNormMode | None = "correct",
    round_only: Collection[str] = (),
    progress: bool = True,
    refit_floats: bool = False,
    install: bool = True,
    fixed: ModelWeights | None = None,
    solved: Mapping[str, QuantizedWeight] | None = None,
    on_solved: Callable[[str, QuantizedWeight], object] | None = None,
    method: Method | None = None,
    afterwards: Callable[[], object] | None = None,
    workers: Workers | None = None,
) -> ModelWeights:
    """`calibrate` for weights that are already selected.

    Args:
        model, batches, quick, keep_zeros, round_only, progress: As for `calibrate`.
        targets: From `select`.
        batch_norm: As for `calibrate`, or None to keep the statistics.
        refit_floats: Whether biases and weight_norm's gains are adjusted. No other parameter but the targets changes.
        install: If False the model stays as it is. What `refit_floats` changes is then only returned, in `floats`.
        fixed: Weights and `floats` that are taken as they are. The layers after them make up for their error, and
            the result is not compared with rounding.
        solved: What `on_solved` was given in an earlier call with the same arguments. The result is the same as if
            that call had not been broken off.
        on_solved: Called with the name of each calibrated weight and the weight, as soon as it is finished.
        method: Other ingredients, in place of `quick`.
        afterwards: Called when the model has its new values. If it fails, the model gets its old ones back.
        workers: The processes that share the work.

    Returns:
        As `calibrate` does.

    Raises:
        QadmmError: As `calibrate` does, and if `solved` belongs to another model or grid.
    """
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module
    inventory, solved, workers = Inventory(model, targets), solved or {}, workers or Workers()
    _check_solved(solved, inventory)
    if isinstance(round_only, str) or not inventory.named.keys() >= set(round_only):
        raise QadmmError(f"`round_only` must list weights that are quantized, such as {listed(inventory.named, 2)}.")
    zeros = pruned_entries(targets, keep_zeros, lambda target: inventory.load(target.parameter))
    results = Results(inventory, zeros)
    fixed, tensors = fixed or ModelWeights(), named_tensors(model)
    _fix_unsolved(results, round_only, fixed)
    for name, values in fixed.floats.items():
        results.set_float(tensors[name], values)
    caller = Caller(model, inventory.device(targets[0].parameter))
    inputs = [read_batch(model, batch, move=False) for batch in each_batch(batches, "calibrate")]
    names = {name: id(tensor) for name, tensor in tensors.items()}
    method = shared_method(method or (quick_method(targets) if quick else Method()), workers)

    def on_finished(name: str, weight: QuantizedWeight) -> None:
        if on_solved is not None and name not in solved and name not in results.rounded:
            on_solved(name, weight)
        bar.update()

    request = CalibrationJob(
        method, batch_norm if install or refit_floats else None, refit_floats, zeros, solved, on_finished
    )
    with (
        watchable(model),
        torch.autocast(caller.device.type, enabled=False),
        tqdm(total=len(targets) - len(results.weights), desc="Calibrating", unit="layer", disable=not progress) as bar,
    ):
        forwards = [Forward(caller, one, index) for index, one in enumerate(inputs)]
        sweep = Sweep(model, forwards, results, request, workers)
        sweep.run()
        is_reestimated = request.batch_norm == "reestimate" and sweep.has_batch_norm
        if method.is_checked and not (is_reestimated or fixed):  # new statistics are meant to change the output
            results = _no_worse_than_rounding(forwards, results, workers)
    if install:
        must_refresh = is_reestimated and sweep.reuses_batch_norm

        def finish() -> None:
            if must_refresh:
                refresh_batch_norm(model, inputs)
            if afterwards is not None:
                afterwards()
            workers.gather(None)  # all install, or none

        results.variant.install(finish)
    weights = {one.name: results.weights[one.name] for one in targets}
    rounded = results.rounded.difference(fixed).union(fixed.rounded)
    found = model_weights(model, weights, trained=fixed.trained, rounded=rounded, activations=installed(model))
    found.floats = {name: results.floats[key].cpu() for name, key in names.items() if key in results.floats}
    return found


@contextmanager
def _advising() -> Iterator[None]:
    """A lack of memory keeps its type, which callers catch."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            error.add_note(
                "Calibration ran out of memory, and the model is as it was. Smaller batches need less of a GPU's "
                "memory, fewer tokens less of the CPU's, and a model that accelerate has offloaded less of both."
            )
        raise


def _identity(
    model: nn.Module, inputs: Sequence[Inputs], targets: Sequence[Target], places: Places, settings: list[Any]
) -> dict[str, Any]:
    """All that the result depends on."""
    return {
        "float model": checksum(map(Inventory(model, targets).load, model.parameters())),
        "batches": checksum(tensor for one in inputs for tensor in one.tensors()),
        "grid": [[target.name, target.scheme.to_json()] for target in targets],
        "activations": places.describe(),
        "settings": settings,
    }


def _fix_unsolved(results: Results, round_only: Collection[str], fixed: Mapping[str, QuantizedWeight]) -> None:
    """Check the weights. One that lies on its grid already, as after quantization-aware training, keeps its values."""
    inventory, trim = results.inventory, Trimmer()
    check_finite((name, inventory.load(target.parameter)) for name, target in inventory.named.items())
    for name, target in inventory.named.items():
        target.scheme.check_range(values := inventory.load(target.parameter), name)
        if (weight := fixed.get(name) or recover_checkpoint(values, target.scheme)) is not None or name in round_only:
            results.fix(target, weight or results.nearest(target))
        trim()


def _check_solved(solved: Mapping[str, QuantizedWeight], inventory: Inventory) -> None:
    named = inventory.named
    if odd := [name for name, weight in solved.items() if name not in named or weight.scheme != named[name].scheme]:
        raise QadmmError(f"{listed(odd)} was solved for another model or grid. Start the calibration anew.")


def _no_worse_than_rounding(forwards: Sequence[Forward], results: Results, workers: Workers) -> Results:
    if (distances := workers.first(None if workers.rank else worse_than_rounding(forwards, results))) is None:
        return results
    warn_user(
        "Calibration did worse than plain rounding on its own batches, so the weights are rounded instead: the "
        f"distance from the float model's output was {distances[0]:.3g} against {distances[1]:.3g}. More batches may "
        "help."
    )
    return results.all_rounded()
