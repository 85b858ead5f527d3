"""`qadmm.calibrate` against rounding and GPTQ: python -m benchmarks.calibration {resnet20,smollm2}

GPTQ runs through qadmm's own sweep, so it has the same grids, scale search and inputs, and pays for one forward pass in
all. Its damping, and for both baselines whether to refresh BatchNorm, are chosen on validation data.
"""

import argparse
import itertools
import resource
import statistics
import time
from fnmatch import fnmatchcase
from functools import partial

import torch

from benchmarks import gptq
from benchmarks.calibration_tasks import ResNet, SmolLM2
from benchmarks.common import print_table, remembered
from qadmm.calibration import calibrate
from qadmm.calibration.layer import solve_layer
from qadmm.calibration.model import calibrate_targets
from qadmm.model import select
from qadmm.model.batches import batch_norms
from qadmm.weights import QuantizedWeight

TASKS = {"resnet20": ResNet, "smollm2": SmolLM2}
METHODS = ("rounding", "gptq-brevitas", "gptq-blocked", "calibrate")
DAMPINGS = (0.001, 0.01, 0.1)


def nearest(target, _=None) -> QuantizedWeight:
    return QuantizedWeight.nearest(target.parameter, target.grid, target.layout)


def baseline(task, model, grid, patterns, solve, refresh):
    """Quantize the model by rounding or by GPTQ, with or without new BatchNorm statistics."""
    targets = select(model, dict.fromkeys(patterns, grid), task.group_size)
    for norm in batch_norms(model):
        norm.track_running_stats = refresh  # in eval mode it applies the statistics that it has either way
    if solve is nearest and not refresh:
        for target in targets:
            target.parameter.data.copy_(nearest(target).dequantize())
    else:
        calibrate_targets(model, task.batches, targets, solve=solve, follow_float=False, progress=False)
    return model


def tuned(name, task, grid, dampings) -> tuple[float | None, bool]:
    """The damping (None for rounding) and the choice about BatchNorm that do best on validation data."""
    grid, options = task.tuning_grid(grid), list(itertools.product(dampings, task.refreshes))

    def loss(damping, refresh):
        solve = nearest if damping is None else partial(gptq.blocked, damping=damping)
        return task.validation_loss(baseline(task, task.model(), grid, task.tuned, solve, refresh))

    def remembered_loss(option):
        return remembered("calibration", f"{name}-{grid}-tuning-{option[0]}-{option[1]}", partial(loss, *option))

    return options[0] if len(options) == 1 else min(options, key=remembered_loss)


def layer_error(target, weight, gram) -> float:
    difference = target.layout.to_matrix(weight.dequantize() - target.parameter.detach()).double()
    return float((difference @ gram[0].double() * difference).sum())


class Probe:
    """Runs GPTQ, and on the side ADMM on the same Hessians, to compare their errors ‖(W - Ŵ)X‖².

    GPTQ's error is the least over all dampings, since the one that is best for the model need not be best here.
    """

    def __init__(self, patterns, solve) -> None:
        self.patterns, self.solve = patterns, solve
        self.ratios, self.seconds = [], 0.0

    def __call__(self, target, moments):
        if any(fnmatchcase(target.name, pattern) for pattern in self.patterns):
            start = time.perf_counter()
            theirs = min(layer_error(target, gptq.blocked(target, moments, one), moments.gram) for one in DAMPINGS)
            self.ratios.append(layer_error(target, solve_layer(target, moments), moments.gram) / theirs)
            self.seconds += time.perf_counter() - start
        return self.solve(target, moments)


def measure(name, task, grid, method) -> dict:
    if method == "rounding":
        _, refresh = tuned(name, task, grid, [None])
        return {"score": task.score(baseline(task, task.model(), grid, task.quantized, nearest, refresh))}
    if method == "calibrate":
        model, start = task.model(), time.perf_counter()
        calibrate(model, task.batches, dict.fromkeys(task.quantized, grid), group_size=task.group_size, progress=False)
        result = {"seconds": time.perf_counter() - start, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}
        return result | {"score": task.score(model)}
    damping, refresh = tuned(name, task, grid, DAMPINGS)
    solve = partial(gptq.brevitas if method == "gptq-brevitas" else gptq.blocked, damping=damping)
    probe, model, start = Probe(task.probed, solve), task.model(), time.perf_counter()
    baseline(task, model, grid, task.quantized, probe, refresh)
    result = {"seconds": time.perf_counter() - start - probe.seconds, "ratios": probe.ratios}
    return result | {"score": task.score(model)}


def describe(grid, method, result) -> list[str]:
    ratios = result.get("ratios")
    return [
        grid,
        method,
        f"{result['score']:.2f}",
        f"{statistics.geometric_mean(ratios):.3f} (worst {max(ratios):.2f})" if ratios else "",
        f"{result['seconds']:.1f}" if "seconds" in result else "",
        f"{result['peak'] * 1024 / 1e9:.1f}" if "peak" in result else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=TASKS)
    parser.add_argument("--grids", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    name, task = arguments.model, TASKS[arguments.model]()
    rows = [describe("float", "", remembered("calibration", name, lambda: {"score": task.score(task.model())}))]
    for grid in arguments.grids or task.grids:
        for method in arguments.methods:
            result = remembered("calibration", f"{name}-{grid}-{method}", partial(measure, name, task, grid, method))
            rows.append(describe(grid, method, result))
    print(f"{name}, torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print_table(["grid", "method", task.metric, "ADMM's layer error / GPTQ's", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    main()
