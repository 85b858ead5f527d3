"""Speed and size of packed and exported models, each against float32 in the same engine."""

import copy
import statistics
import tempfile
import time
from pathlib import Path

import onnxruntime
import torch
from torch import nn
from torchao.prototype.quantization.int4 import PrototypeInt4WeightOnlyConfig
from torchao.quantization import quantize_
from torchao.utils import get_model_size_in_bytes

import qadmm
from benchmarks import common
from qadmm.formats import packed_file
from qadmm.formats.onnx import export_onnx
from qadmm.model import select
from qadmm.recipes.networks import mlp
from qadmm.weights import QuantizedWeight

BATCHES, ROUNDS, SECONDS = (1, 64), 3, 0.15


def wide_mlp():
    """Untrained, since the time of these kernels does not depend on the values."""
    torch.manual_seed(0)
    model = mlp([4096] * 3)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm1d):  # ONNX would store equal vectors once, and the files would be too small
            for vector in (module.weight, module.bias, module.running_mean, module.running_var):
                nn.init.uniform_(vector, 0.5, 1.5)
    return model.eval()


MODELS = {
    "MLP": (wide_mlp, (784,), ("binary", "ternary", "int2", "int4", "int8")),
    "ResNet-20": (common.resnet20, (3, 32, 32), ("binary", "int4")),
}


def rounded_file(name, grid):
    path = common.RUNS / "inference" / f"{name}-{grid}.safetensors"
    if not path.exists():
        model, weights = MODELS[name][0](), {}
        for target in select(model, grid):
            weights[target.name] = QuantizedWeight.nearest(target.parameter, target.grid, target.layout)
            target.parameter.data.copy_(weights[target.name].dequantize())
        qadmm.save(model, weights, path)
    return path


def in_torch(model, dtype=torch.float32):
    return (lambda x: model(x.to(dtype))), get_model_size_in_bytes(model)


def in_onnxruntime(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options)
    name = session.get_inputs()[0].name
    return (lambda x: session.run(None, {name: x.numpy()})), path.stat().st_size


def torchao_int4(model):
    """In bfloat16 with its largest group. It takes only layers whose sizes fit the kernel."""

    def fits(module, _):
        return isinstance(module, nn.Linear) and module.in_features % 128 == module.out_features % 16 == 0

    model = copy.deepcopy(model).bfloat16()
    quantize_(model, PrototypeInt4WeightOnlyConfig(group_size=128, set_inductor_config=False), fits)
    return model


def torch_variants(name, model, grids):
    variants = {"float32": in_torch(model), "bfloat16": in_torch(copy.deepcopy(model).bfloat16(), torch.bfloat16)}
    if name == "MLP":
        variants["torchao int4"] = in_torch(torchao_int4(model), torch.bfloat16)
    for grid in grids:
        variants[grid] = in_torch(qadmm.load(copy.deepcopy(model), rounded_file(name, grid), packed=True))
    exact = qadmm.load(copy.deepcopy(model), rounded_file(name, "int4"), packed=True, exact=True)
    return variants | {"int4, exact": in_torch(exact)}


def onnx_variants(name, model, grids, example, folder):
    path = folder / "float32.onnx"
    torch.onnx.export(model, (example,), path, dynamic_shapes=({0: "batch"},), external_data=False, verbose=False)
    variants = {"float32": in_onnxruntime(path)}
    for label, grid, exact in [*((grid, grid, False) for grid in grids), ("int4, exact", "int4", True)]:
        path, source = folder / f"{label}.onnx", rounded_file(name, grid)
        export_onnx(qadmm.load(model, source), packed_file.read(source).weights, (example,), path, exact=exact)
        variants[label] = in_onnxruntime(path)
    return variants


def durations(run, x):
    """The seconds of at least one call, after a warm-up that also lets the previous variant's threads go to sleep."""
    for _ in ("warm-up", "measurement"):
        seconds = []
        while sum(seconds) < SECONDS:
            start = time.perf_counter()
            run(x)
            seconds.append(time.perf_counter() - start)
    return seconds


@torch.no_grad()
def report(title, variants, shape):
    samples = {(label, batch): [] for label in variants for batch in BATCHES}
    for _ in range(ROUNDS):
        for label, batch in samples:
            samples[label, batch] += durations(variants[label][0], torch.rand(batch, *shape))
    times = {key: 1000 * statistics.median(seconds) for key, seconds in samples.items()}
    rows = [
        [
            label,
            *(f"{times[label, batch]:.3g} ({times['float32', batch] / times[label, batch]:.1f}×)" for batch in BATCHES),
            f"{size / 1e6:.3g} ({variants['float32'][1] / size:.1f}×)",
        ]
        for label, (_, size) in variants.items()
    ]
    common.print_table([title, *(f"Batch {batch}, ms" for batch in BATCHES), "Size, MB"], rows)


def main():
    for name, (build, shape, grids) in MODELS.items():
        report(f"{name}, PyTorch", torch_variants(name, build(), grids), shape)
        with tempfile.TemporaryDirectory() as folder:
            variants = onnx_variants(name, build(), grids, torch.rand(2, *shape), Path(folder))
            report(f"{name}, onnxruntime", variants, shape)


if __name__ == "__main__":
    main()
