"""Each method as a function that quantizes a model in place, and the settings among which validation data choose."""

from functools import partial

import qadmm
from benchmarks.calibration import autoround

DAMPINGS = [{"damping": damping} for damping in (0.01, 0.1, 0.3, 1.0)]


def calibrate(task, model, batches, grid, patterns, **settings) -> None:
    rules = dict.fromkeys(patterns, grid)
    qadmm.calibrate(model, batches, rules, group_size=task.group_size, progress=False, **settings)


def release(task, model, batches, grid, patterns) -> None:
    """An earlier `calibrate`, from a checkout that comes first on the path. See docs/results/calibration.md."""
    if hasattr(qadmm, "plan"):
        raise SystemExit("This is not the earlier release. Put its checkout first in PYTHONPATH, and run python -P.")
    calibrate(task, model, batches, grid, patterns)


def rounding(task, model, batches, grid, patterns) -> None:
    from qadmm.model import select
    from qadmm.weights import QuantizedWeight

    for target in select(model, dict.fromkeys(patterns, grid), task.group_size):
        target.parameter.data.copy_(QuantizedWeight.nearest(target.parameter, target.grid, target.layout).dequantize())


def gptq(task, model, batches, grid, patterns, damping: float, corrected: bool, batch_norm="correct") -> None:
    """Plain GPTQ takes one forward pass. `corrected` gives it every ingredient of `calibrate` that it can use.

    Those are the correction of earlier layers and of the residual stream, biases, BatchNorm, and a metric for
    embedding tables. It has no use for a metric on a layer's outputs.
    """
    from benchmarks.calibration.gptq import blocked
    from qadmm.calibration import calibrate_targets
    from qadmm.calibration.options import Method
    from qadmm.model import select

    targets = select(model, dict.fromkeys(patterns, grid), task.group_size)
    has_tables = any(target.role == "embedding" for target in targets)
    method = Method(partial(blocked, damping=damping), corrected, corrected and has_tables, is_checked=False)
    options = {"batch_norm": batch_norm, "refit_floats": corrected, "progress": False}
    calibrate_targets(model, batches, targets, method=method, **options)


METHODS = {
    "rounding": (rounding, [{}]),
    "gptq": (partial(gptq, corrected=False, batch_norm="reestimate"), DAMPINGS),
    "gptq-corrected": (partial(gptq, corrected=True), DAMPINGS),
    "autoround": (autoround.quantize, autoround.SETTINGS),
    "release": (release, [{}]),
    "quick": (partial(calibrate, quick=True), [{}]),
    "calibrate": (calibrate, [{}]),
}
