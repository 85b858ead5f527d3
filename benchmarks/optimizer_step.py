"""The optimizer's step alone, against fused Adam's, on the shapes of real models: python -m benchmarks.optimizer_step

The contenders take turns, a round of 8 steps each, in the soft phase of a run, which costs more than the hard one.
Operator calls are counted for small layers on the CPU, and for the models on fake CUDA tensors, which is slow.
"""

import argparse
import statistics
import time

import torch
import torchvision
import transformers
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import qadmm
from benchmarks import common
from qadmm.recipes.device_check.counting import count_calls
from qadmm.training.options import ProximalConstants

ROUND = ProximalConstants().round_length
GRIDS = {"binary": ("binary", None), "ternary": ("ternary", None), "int4, groups of 64": ("int4", 64)}
SMOLLM2 = {"vocab_size": 49152, "hidden_size": 576, "intermediate_size": 1536, "num_hidden_layers": 30}
MODELS = {
    "ResNet-50": torchvision.models.resnet50,
    "MobileNetV2": torchvision.models.mobilenet_v2,
    "SmolLM2-135M": lambda: transformers.LlamaForCausalLM(
        transformers.LlamaConfig(**SMOLLM2, num_attention_heads=9, num_key_value_heads=3, tie_word_embeddings=True)
    ),
}


def three_shapes(layers):
    shapes = [(64, 64), (96, 64), (128, 96)] * (layers // 3)
    return lambda: nn.ModuleList(nn.Linear(*shape) for shape in shapes)


def with_shapes_of(build, device="cpu"):
    """Random parameters and gradients, under names that select the same weights."""
    with torch.device("meta"):
        shapes = [parameter.shape for parameter in build().parameters()]
    model = nn.ModuleList(nn.Module() for _ in shapes)
    for module, shape in zip(model, shapes, strict=True):
        module.weight = nn.Parameter(torch.empty(shape, device=device).uniform_(-0.05, 0.05))
        module.weight.grad = torch.empty(shape, device=device).uniform_(-1, 1)
    return model


def adam(model):
    return torch.optim.Adam(model.parameters(), 1e-4, fused=True)


def seconds_per_step(optimizer):
    start = time.perf_counter()
    for _ in range(ROUND):
        optimizer.step()
    return (time.perf_counter() - start) / ROUND


def time_rows(name, grids, turns, options):
    model = with_shapes_of(MODELS[name])
    base = adam(model)
    for label in grids:
        grid, group_size = GRIDS[label]
        times, ratios = [], []
        for settings in options:
            ours = qadmm.ADMMQuantizer(model, base, grid, 10_000, group_size=group_size, **settings)
            seconds_per_step(ours)  # makes the state, and compiles
            pairs = []
            for _ in range(turns):
                pairs.append((seconds_per_step(base), seconds_per_step(rejoined(ours))))
            times += [plain for plain, _ in pairs]
            ratios.append(f"{statistics.median(wrapped / plain for plain, wrapped in pairs):.2f}")
        yield [name, label, f"{1e3 * statistics.median(times):.1f}", *ratios]


def rejoined(optimizer):
    """Adam's turn has written to the shared parameters. One step, which is not timed, takes that up."""
    optimizer.step()
    return optimizer


def calls(build, grid, group_size):
    model = with_shapes_of(build)
    ours = qadmm.ADMMQuantizer(model, adam(model), grid, 10_000, group_size=group_size)
    seconds_per_step(ours)
    return f"{count_calls(ours.step, ROUND):.0f}"


def gpu_calls(build, grid, group_size):
    """Those of the wrapper, and 2 for fused Adam, which does not run on fake tensors."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        model = with_shapes_of(build, "cuda")
        for parameter in model.parameters():
            parameter.grad = None
        ours = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), grid, 10_000, group_size=group_size)
        ours.step()
        return f"{2 + count_calls(ours.step, ROUND):.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["calls", "time"], metavar="TABLE", help="calls, gpu-calls, time")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--grids", nargs="+", choices=list(GRIDS), default=list(GRIDS))
    parser.add_argument("--options", nargs="+", default=["default", "fused"], help="default, fused, compact_state")
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    if "calls" in arguments.tables:
        builds = {f"{count} layers of three shapes": three_shapes(count) for count in (24, 72)}
        rows = [[name, *(calls(build, *GRIDS[grid]) for grid in arguments.grids)] for name, build in builds.items()]
        common.print_table(["Calls a step", *arguments.grids], rows)
    if "gpu-calls" in arguments.tables:
        rows = (
            [name, *(gpu_calls(MODELS[name], *GRIDS[grid]) for grid in arguments.grids)] for name in arguments.models
        )
        common.print_table(["Calls a step on a GPU", *arguments.grids], rows)
    if "time" in arguments.tables:
        options = [{} if name == "default" else {name: True} for name in arguments.options]
        rows = (row for name in arguments.models for row in time_rows(name, arguments.grids, arguments.turns, options))
        common.print_table(["Model", "Grid", "Fused Adam, ms", *arguments.options], rows)


if __name__ == "__main__":
    main()
