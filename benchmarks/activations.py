"""Training with quantized weights and activations, against Brevitas: python -m benchmarks.activations [ROW...]

docs/results/activations.md describes the method.
"""

import argparse
import copy
import functools
import statistics
import time
from pathlib import Path

import torch

import qadmm
from benchmarks import activations_brevitas, common, records
from benchmarks.tasks import OPTIMIZERS, PretrainedMLP, ResNet
from qadmm import activations
from qadmm.activations.fitting import fit_inputs
from qadmm.model import select
from qadmm.model.batch_norm import refresh_batch_norm
from qadmm.model.running import read_batch
from qadmm.recipes.idx import read_split
from qadmm.recipes.networks import mlp
from qadmm.weights.ranges import is_junction

RESULTS = Path(__file__).parent / "results" / "activations.jsonl"
LADDERS = {
    "rate": (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1),
    "scale_rate": (1e-3, 1e-2, 0.1),
    "start": ("calibrated", "rounded"),
}
FIRST_RATES = {"w1a1": 1e-2, "w2a2": 3e-3, "w4a4": 3e-4, "w8a8": 3e-4}
SEARCHED = {"qadmm": ("rate",), "brevitas": ("rate", "scale_rate", "start")}


class ShortResNet(ResNet):
    steps, batch_size, first_layer = 150, 32, "conv1"
    calibration_batches = refresh_batches = 8

    @functools.cached_property
    def splits(self):
        splits = super().splits
        return splits | {"validation": tuple(part[:2000] for part in splits["validation"])}


class MnistNetwork(PretrainedMLP):
    """The network of `qadmm mnist`, without dropout and shifts."""

    steps, pretraining, first_layer, start_seed, autocast = 400, (600, 3e-3), "2", 1, True
    calibration_batches = 4

    def build(self):
        return mlp([512, 512])

    @functools.cached_property
    def splits(self):
        (images, labels), test = (read_split(common.data_folder() / "mnist", split) for split in ("train", "test"))
        parts = {"train": (images[:50_000], labels[:50_000]), "validation": (images[50_000:], labels[50_000:])}
        return {name: (x / 255, y) for name, (x, y) in (parts | {"test": test}).items()}


_RESNET = ShortResNet()
ROWS = {
    "w1a1": (MnistNetwork(), "binary"),
    "w2a2": (_RESNET, "int2"),
    "w4a4": (_RESNET, "int4"),
    "w8a8": (_RESNET, "int8"),
}


def prepared(task, model, grid, seed, method, rate, scale_rate=None, start="calibrated"):
    """The optimizer to step, and the one that has the learning rate. The first layer's input has 8 bits."""
    spec, batches = {"*": grid, task.first_layer: "int8"}, list(task.batches(task.calibration_batches, seed))
    if method == "qadmm":
        base = OPTIMIZERS["adam"](model.parameters(), rate)
        return qadmm.ADMMQuantizer(model, base, grid, task.steps, activations=spec, calibration=batches), base
    activations_brevitas.convert(model, *_peers_start(model, batches, grid, spec, start))
    scales = [parameter for name, parameter in model.named_parameters() if "_quant." in name]
    others = [parameter for name, parameter in model.named_parameters() if "_quant." not in name]
    base = OPTIMIZERS["adam"]([{"params": others}, {"params": scales, "lr": scale_rate}], rate)
    return base, base


@torch.no_grad()
def _peers_start(model, batches, grid, spec, start):
    """qadmm's scales and ranges. A calibrated weight starts as near to its float value as its code allows."""
    targets = select(model, grid)
    if start == "rounded":
        grids = activations.Places.of(model, targets, spec).grids
        ranges = fit_inputs(model, [read_batch(model, batch) for batch in batches], grids)
        return {one.name: qadmm.QuantizedWeight.nearest(one.parameter, one.grid, one.layout) for one in targets}, ranges
    floats = [one.parameter.clone() for one in targets]
    weights = qadmm.calibrate(model, batches, grid, activations=spec, progress=False)
    activations.install(model, {})
    for one, values in zip(targets, floats, strict=True):
        reach = 0.4 * one.grid.spacing * weights[one.name].scales.view(-1, *[1] * (values.dim() - 1))
        one.parameter.add_((values - one.parameter).clamp(-reach, reach))
    return weights, {name: limits for name, limits in weights.activations.items() if not is_junction(name)}


def trained(row, method, setting, seed):
    task, grid = ROWS[row]
    model = task.start(task.start_seed or seed)
    optimizer, base = prepared(task, model, grid, seed, method, **setting)
    task.train(model, optimizer, base, task.steps, seed)
    batches = task.batches(task.refresh_batches, seed)
    optimizer.finalize(batches) if method == "qadmm" else refresh_batch_norm(model, batches)
    return model


_trained = functools.lru_cache(8)(lambda row, method, items, seed: trained(row, method, dict(items), seed))


def accuracy(row, method, setting, seed, split):
    """Scored in float32, since bfloat16 cannot hold an 8-bit grid."""

    def measure():
        task = copy.copy(ROWS[row][0])
        task.autocast = False
        return task.score(_trained(row, method, tuple(setting.items()), seed), split)[0]

    return common.remembered("activations", "-".join(map(str, [row, method, *setting.values(), seed, split])), measure)


def tuned(row, method):
    """The best setting on validation data, found one ladder after another, and every trial."""
    setting = {"rate": FIRST_RATES[row], "scale_rate": 1e-2, "start": "calibrated"}
    setting, trials = {key: setting[key] for key in SEARCHED[method]}, {}

    def score(one):
        trials[str(one)] = accuracy(row, method, one, 0, "validation")
        return trials[str(one)]

    for key in SEARCHED[method]:
        while True:
            place = LADDERS[key].index(setting[key])
            near = [setting, *(setting | {key: value} for value in LADDERS[key][max(place - 1, 0) : place + 2])]
            if (best := max(near, key=score)) == setting:
                break
            setting = best
    return setting, trials


def step_seconds(row, turns=5, steps=4):
    """The median processor time of a training step, with the methods taking turns."""
    task, grid = ROWS[row]
    runs = {}
    for method in ("float", *SEARCHED):
        model = task.start(task.start_seed or 0)
        base = OPTIMIZERS["adam"](model.parameters(), 1e-3)
        runs[method] = (
            model,
            *((base, base) if method == "float" else prepared(task, model, grid, 0, method, 1e-3, 1e-3)),
        )
    times = {method: [] for method in runs}
    for _ in range(turns):
        for method, run in runs.items():
            began = time.process_time()
            task.train(*run, steps, 0)
            times[method].append((time.process_time() - began) / steps)
    return {method: statistics.median(values) for method, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--time", action="store_true", help="time a step instead; needs an idle machine")
    options = parser.parse_args()
    lines = []
    for row in options.rows:
        if options.time:
            seconds = step_seconds(row, steps=16 if row == "w1a1" else 4)
            lines.append([row, *(f"{1000 * seconds[method]:.0f} ms" for method in (*SEARCHED, "float"))])
            continue
        lines.append([row])
        for method in SEARCHED:
            setting, trials = tuned(row, method)
            scores = [accuracy(row, method, setting, seed, "test") for seed in range(options.seeds)]
            found = {"task": "activations", "grid": row, "method": method, "draw": 0, "accuracy": scores}
            records.store(RESULTS, found | {"settings": setting, "trials": trials} | records.circumstances())
            lines[-1].append(common.spread(scores))
    common.print_table(["Row", *SEARCHED, *["float"] * options.time], lines)


if __name__ == "__main__":
    main()
