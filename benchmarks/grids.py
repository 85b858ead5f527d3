"""The codebook types against llama.cpp's quantizer, and NVFP4 against llm-compressor: python -m benchmarks.grids

Each method quantizes the last block of one of the panel's slices, from the same tokens of the model's own text.
llm-compressor pins other versions than qadmm's extras, so install it apart and add it to PYTHONPATH.
"""

import argparse
import statistics
import time
from functools import partial

import torch

from benchmarks.common import print_table
from benchmarks.panel import methods
from benchmarks.panel.slices import SLICES
from benchmarks.panel.texts import KINDS
from benchmarks.records import NotRun, Records
from qadmm.grids import as_grid

RECORDS = Records("grids", ("grids.py", "panel"))
GRIDS = "q2_k", "iq2_xxs", "iq2_xs", "iq2_s", "iq3_xxs", "iq3_s", "iq4_xs", "nvfp4"
OBSERVERS = "memoryless_minmax", "nvfp4_expanded_mse", "nvfp4_expanded_imatrix"
WINDOWS = 32


@torch.no_grad()
def llm_compressor(model, layers: list[str], batches: list, grid: str, observer: str) -> None:
    """Its GPTQ with activation ordering, layer after layer, on the scales that one of its observers finds."""
    from compressed_tensors.quantization import preset_name_to_scheme
    from llmcompressor.modifiers.gptq.gptq_quantize import quantize_weight
    from llmcompressor.observers import Observer

    for layer in map(model.get_submodule, layers):
        arguments = preset_name_to_scheme("NVFP4A16", []).weights.model_copy(update={"actorder": "weight"})
        finder, inputs = Observer.load_from_registry(observer, base_name="weight", args=arguments), []
        finder.attach(layer)
        with layer.register_forward_pre_hook(lambda _, given, inputs=inputs: inputs.append(given[0].flatten(0, -2))):
            for batch in batches:
                model[0](batch)
        found = finder(layer.weight).get_qparams()
        finder.detach(layer)
        hessian = sum(x.T @ x for x in inputs) * (2 / sum(map(len, inputs)))
        tensors = layer.weight.clone(), hessian, found["scale"], found["zero_point"], found["global_scale"]
        layer.weight.copy_(quantize_weight(*(tensor[None] for tensor in tensors), arguments)[0][0])


METHODS = {"qadmm": methods.calibrate, "llama.cpp": methods.llama_quantize}
METHODS |= {f"GPTQ, {name}": partial(llm_compressor, observer=name) for name in OBSERVERS}


def measure(name: str, grid: str, method: str, split: str) -> dict:
    part = SLICES[name]
    model = part.model("own", as_grid(grid).block_size)
    layers = [layer for layer in part.layers(model) if f".{part.stop - 1}." in layer]
    batches, start = list(part.text("own", "calibration")["inputs"][:WINDOWS].split(4)), time.process_time()
    METHODS[method](model, layers, batches, grid)
    seconds = round(time.process_time() - start, 1)
    return {"seconds": seconds, "kl": {kind: part.divergence(model, kind, split) for kind in KINDS}}


def row(name: str, grid: str, split: str) -> list[str]:
    """Our KL over that of the peer's best recipe for each kind of text."""

    def result(method: str) -> dict:
        run = {"model": name, "grid": grid, "method": method, "split": split}
        return RECORDS.result(run, partial(measure, name, grid, method, split))

    ours = result("qadmm")
    peers = [result(method) for method in METHODS if method.startswith("GPTQ" if grid == "nvfp4" else "llama.cpp")]
    ratios = [ours["kl"][kind] / min(peer["kl"][kind] for peer in peers) for kind in KINDS]
    cells = [f"{ratio:.2f}" for ratio in (*ratios, statistics.geometric_mean(ratios))]
    return [f"`{grid}`", f"{statistics.geometric_mean(ours['kl'].values()):.4f}", *cells, f"{ours['seconds']:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=SLICES, default="distilgpt2")
    parser.add_argument("--grids", nargs="+", default=GRIDS)
    parser.add_argument("--split", choices=("validation", "test"), default="validation")
    RECORDS.add_options(parser)
    RECORDS.configure(options := parser.parse_args())
    rows = (row(options.model, grid, options.split) for grid in options.grids)
    try:
        print_table(["Grid", "KL", *KINDS, "Mean", "CPU s"], rows)
    except NotRun as missing:
        raise SystemExit(f"No result is stored for {missing}.") from None


if __name__ == "__main__":
    main()
