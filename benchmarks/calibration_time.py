"""The time that one real block of SmolLM2-1.7B takes: python -m benchmarks.calibration_time [ROW ...]

Each method quantizes the last block from 8,192 tokens of WikiText. The row "release" needs qadmm 0.1's package first in
PYTHONPATH, and "gptq" needs llm-compressor there, which pins other versions than qadmm's extras.
"""

import argparse
from functools import partial

import torch

from benchmarks import records
from benchmarks.common import cpu_seconds, print_table
from benchmarks.panel import methods
from benchmarks.panel.slices import Slice

RESULTS = records.HERE / "results" / "calibration-time.jsonl"
BLOCK = Slice("smollm2-1.7b", "HuggingFaceTB/SmolLM2-1.7B-Instruct", "layers", 23, 24)
KINDS = "encyclopedia", "code"


@torch.no_grad()
def gptq(model, layers: list[str], batches: list, grid: str) -> None:
    """The steps of llm-compressor's GPTQModifier for one block, with activation ordering and its search for scales."""
    from compressed_tensors.quantization import preset_name_to_scheme
    from llmcompressor.modifiers.gptq import helpers
    from llmcompressor.modifiers.gptq.gptq_quantize import quantize_weight
    from llmcompressor.observers import Observer

    sums = {one: (helpers.make_empty_hessian(one), torch.zeros(())) for one in map(model.get_submodule, layers)}

    def observe(layer, inputs):
        helpers.accumulate_hessian(inputs[0], layer, *sums[layer])

    hooks = [layer.register_forward_pre_hook(observe) for layer in sums]
    for batch in batches:
        model[0](batch)
    settings = {"actorder": "weight", "group_size": 64, "num_bits": int(grid[3:])}
    arguments = preset_name_to_scheme("W4A16", []).weights.model_copy(update=settings)
    for hook, (layer, (hessian, count)) in zip(hooks, sums.items(), strict=True):
        hook.remove()
        found = Observer.load_from_registry("mse", base_name="weight", args=arguments)(layer.weight).get_qparams()
        tensors = layer.weight.clone(), hessian / count, found["scale"], found["zero_point"]
        layer.weight.copy_(quantize_weight(*(tensor[None] for tensor in tensors), None, arguments)[0][0])
    for batch in batches:  # the next block's inputs
        model[0](batch)


ROWS = {
    "release": ("q4_k", methods.calibrate),
    "qadmm": ("q4_k", methods.calibrate),
    "gptq": ("int4", gptq),
    "quick": ("int4", partial(methods.calibrate, quick=True)),
}


def measure(row: str) -> dict:
    grid, quantize = ROWS[row]
    for kind in KINDS:
        BLOCK.text(kind, "validation")
    model, batches = BLOCK.model("encyclopedia"), list(BLOCK.text("encyclopedia", "calibration")["inputs"].split(4))
    vars(BLOCK).pop("whole")
    with torch.no_grad():
        forward = len(batches) * min(cpu_seconds(model[0], batch) for batch in batches[:3])
    seconds = cpu_seconds(quantize, model, BLOCK.layers(model), batches, grid)
    errors = {kind: BLOCK.divergence(model, kind, "validation") for kind in KINDS}
    return {"row": row, "grid": grid, "seconds": seconds, "forward": forward, "errors": errors}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", help=f"{', '.join(ROWS)}; none only prints")
    for row in parser.parse_args().rows:
        records.store(RESULTS, measure(row) | records.circumstances(), ("row",))
    lines = [
        [
            *(one["row"], one["grid"], round(one["seconds"]), f"{one['seconds'] / one['forward']:.1f}"),
            *(f"{one['errors'][kind]:.3g}" for kind in KINDS),
        ]
        for one in records.read(RESULTS)
    ]
    print_table(["Method", "Grid", "CPU seconds", "Forward passes", *(f"KL, {kind}" for kind in KINDS)], lines)


if __name__ == "__main__":
    main()
