"""Speed and size of exported models, against float32 in onnxruntime."""

import tempfile
from pathlib import Path

import torch

import qadmm
from benchmarks import common
from benchmarks.inference import median_seconds
from benchmarks.inference_models import MODELS
from qadmm.formats import packed_file
from qadmm.formats.onnxruntime import import_onnxruntime

GRIDS = {"Wide MLP": ("binary", "ternary", "int2", "int4", "int8"), "ResNet-20": ("binary", "int4")}
onnxruntime = import_onnxruntime()


def in_onnxruntime(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options)
    name = session.get_inputs()[0].name
    return (lambda x: session.run(None, {name: x.numpy()})), path.stat().st_size


def variants_of(subject, grids, folder):
    model, example, path = subject.float_model(grids[-1]), torch.rand(2, *subject.shape), folder / "float32.onnx"
    torch.onnx.export(model, (example,), path, dynamic_shapes=({0: "batch"},), external_data=False, verbose=False)
    variants = {"float32": in_onnxruntime(path)}
    for label, grid, exact in [*((grid, grid, False) for grid in grids), ("int4, exact", "int4", True)]:
        path, source = folder / f"{label}.onnx", subject.file(grid)
        qadmm.export_onnx(qadmm.load(model, source), packed_file.read(source).weights, (example,), path, exact=exact)
        variants[label] = in_onnxruntime(path)
    return variants


def main():
    for name, grids in GRIDS.items():
        with tempfile.TemporaryDirectory() as folder:
            runs, sizes = zip(*(variants := variants_of(MODELS[name], grids, Path(folder))).values(), strict=True)
            inputs = [torch.rand(batch, *MODELS[name].shape) for batch in (1, 64)]
            columns = [[1000 * time for time in median_seconds(runs, x)] for x in inputs]
        columns.append([size / 1e6 for size in sizes])
        cells = [[f"{value:.3g} ({column[0] / value:.1f}×)" for value in column] for column in columns]
        common.print_table([name, "Batch 1, ms", "Batch 64, ms", "Size, MB"], zip(variants, *cells, strict=True))


if __name__ == "__main__":
    main()
