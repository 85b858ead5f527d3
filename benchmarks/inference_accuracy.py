"""Test accuracy of trained models in the fast modes, which round activations, and output error in the exact modes."""

import copy
import functools
import tempfile
from pathlib import Path

import torch

import qadmm
from benchmarks import common, tasks
from qadmm.formats.onnxruntime import import_onnxruntime
from qadmm.recipes.idx import read_split
from qadmm.recipes.networks import mlp

onnxruntime = import_onnxruntime()


class MnistMLP(tasks.Task):
    """784-512-512-512-10 on MNIST, for 2 epochs."""

    steps, batch_size = 470, 256

    def build(self):
        return mlp([512] * 3)

    @functools.cached_property
    def splits(self):
        splits = {split: read_split(common.data_folder() / "mnist", split) for split in ("train", "test")}
        return {split: (images / 255, labels) for split, (images, labels) in splits.items()}


def trained(task, grid):
    model = task.start(0)
    base = torch.optim.Adam(model.parameters(), 3e-3, fused=True)
    optimizer = qadmm.ADMMQuantizer(model, base, grid=grid, total_steps=task.steps)
    task.train(model, optimizer, base, task.steps, 0)
    return model, optimizer.finalize(task.batches(task.refresh_batches, 1))


def calibrated(task, grid):
    model = task.start(0)
    return model, qadmm.calibrate(model, list(task.batches(task.calibration_batches, 1)), grid, progress=False)


def deployed(model, weights, example, folder, exact):
    """The packed model and the ONNX file, as functions."""
    qadmm.save(model, weights, folder / "model.safetensors")
    packed = qadmm.load(
        copy.deepcopy(model), folder / "model.safetensors", packed=True, exact=exact, kernel=None if exact else "torch"
    )
    qadmm.export_onnx(model, weights, (example,), folder / "model.onnx", exact=exact)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    name = session.get_inputs()[0].name
    return packed, lambda x: torch.from_numpy(session.run(None, {name: x.numpy()})[0])


def measure(task, quantize, grid):
    model, weights = quantize(task, grid)
    inputs, labels = task.splits["test"]
    batches = [task.prepare(part) for part in inputs.split(125)]
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        fast, exact = (deployed(model.eval(), weights, batches[0], Path(folder), exact) for exact in (False, True))
        right = [torch.cat([run(x).argmax(-1) for x in batches]) == labels for run in (model, *fast)]
        expected = model(batches[0])
        errors = [(run(batches[0]) - expected).abs().max() / expected.abs().max() for run in exact]
    return [*(f"{100 * hits.double().mean():.2f}" for hits in right), f"{max(errors):.0e}"]


CASES = [
    *(("MLP, MNIST", MnistMLP(), trained, grid) for grid in ("binary", "ternary", "int4")),
    *(("Byte transformer, WikiText-2", tasks.Transformer(), calibrated, grid) for grid in ("int2", "int4")),
    ("ResNet-20, CIFAR-10 (JPEG)", tasks.ResNet(), calibrated, "int4"),
]


def main():
    rows = []
    for name, task, quantize, grid in CASES:
        key = f"{type(task).__name__}-{grid}"
        figures = common.remembered("inference_accuracy", key, functools.partial(measure, task, quantize, grid))
        rows.append([name, grid, *figures])
    common.print_table(["Model", "Grid", "Finalized", "Packed", "onnxruntime", "Error in exact mode"], rows)


if __name__ == "__main__":
    main()
