"""The ways in which the GGUF benchmark makes a file. Each takes a block type and the path to write."""

import dataclasses
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import qadmm
from benchmarks import gguf_model, llama_cpp
from benchmarks.common import data_folder
from benchmarks.gguf_model import FOLDER, LENGTH
from qadmm.calibration.metric import has_fast_bfloat16
from qadmm.formats.gguf import export, file
from qadmm.grids import as_grid
from qadmm.weights import Layout, Scheme

CALIBRATION_WINDOWS = 16
EMBEDDING, EMBEDDING_TYPE = "model.embed_tokens.weight", "q8_0"


def model_for(kind: str):
    return gguf_model.model(wide=gguf_model.needs_widening(kind))


def calibration_windows() -> torch.Tensor:
    return gguf_model.windows("valid", CALIBRATION_WINDOWS)


@torch.no_grad()
def round_embedding(model) -> dict:
    """The embedding is also the output layer, and gets llama.cpp's choice for rows of this length."""
    matrix = model.get_parameter(EMBEDDING)
    weight = qadmm.QuantizedWeight.nearest(matrix, as_grid(EMBEDDING_TYPE), Layout(tuple(matrix.shape)))
    matrix.copy_(weight.dequantize())
    return {EMBEDDING: weight}


def write_calibrated(kind: str, path: Path, quick: bool = False) -> None:
    model = model_for(kind)
    batches = [{"input_ids": rows, "use_cache": False} for rows in calibration_windows().split(2)]
    weights = round_embedding(model) | qadmm.calibrate(model, batches, {"model.layers": kind}, quick=quick)
    qadmm.export_gguf(model, weights, gguf_model.tokenizer(), path)


def write_by_command(kind: str, path: Path, steps: int = 0, quick: bool = False, windows=CALIBRATION_WINDOWS) -> dict:
    """`qadmm quantize` in a process of its own. Returns the main figures of its report."""
    if gguf_model.needs_widening(kind):
        raise SystemExit(f"The command runs on the model as it is, whose rows do not fit {kind}.")
    out = path.with_suffix("")
    line = [gguf_model.folder(), "--data", data_folder() / "wikitext-2" / "valid.txt", "--steps", steps]
    line += ["--set", f'quantize.grid={{"*" = "{kind}", lm_head = "{EMBEDDING_TYPE}"}}']
    line += ["--tokens", windows * LENGTH, "--set", f"data.held_out_tokens={2 * LENGTH}"]
    line += ["--set", "precision=bfloat16"] if steps and has_fast_bfloat16(torch.device("cpu")) else []
    line += ["--set", "data.batch_size=1", "--out", out, "--overwrite", *["--quick"] * quick]
    subprocess.run([sys.executable, "-m", "qadmm", "quantize", *map(str, line)], check=True)
    (out / "model.gguf").replace(path)
    report = json.loads((out / "report.json").read_text())
    return {key: report[key] for key in ("kl", "perplexity", "float_perplexity", "rounding", "distillation")}


@torch.no_grad()
def importance_matrix() -> list[torch.Tensor]:
    """What llama-imatrix gathers: for each layer, in the model's order, the mean square of each input."""
    model = gguf_model.model().model
    sums = {
        module: torch.zeros(module.in_features) for module in model.modules() if isinstance(module, torch.nn.Linear)
    }

    def add(module, inputs) -> None:
        sums[module] += inputs[0].square().sum((0, 1))

    for module in sums:
        module.register_forward_pre_hook(add)
    for batch in calibration_windows().split(2):
        model(batch, use_cache=False)
    return [total / calibration_windows().numel() for total in sums.values()]


def write_llama_cpp(kind: str, path: Path) -> None:
    model = model_for(kind)
    contents = export.contents(model, round_embedding(model), gguf_model.tokenizer())
    importances = iter(gguf_model.cached("importance.pt", importance_matrix))

    def quantized(entry):
        if len(entry.shape) == 1 or entry.is_quantized:
            return entry
        importance = next(importances)
        importance = torch.nn.functional.pad(importance, (0, entry.shape[1] - len(importance)))
        bits = Scheme.fitting(as_grid(kind), Layout(entry.shape)).bits_per_weight
        return file.Entry(
            entry.name, entry.shape, kind, bits, lambda: llama_cpp.quantize(entry.data(), kind, importance)
        )

    file.write(dataclasses.replace(contents, entries=list(map(quantized, contents.entries))), path)


def write_autoround(kind: str, path: Path) -> None:
    """AutoRound's own export, with `iters=0`, which it recommends for GGUF at 4 bits. Needs auto-round."""
    from auto_round import AutoRound

    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        gguf_model.tokenizer().save_pretrained(f"{folder}/in")
        model_for(kind).save_pretrained(f"{folder}/in")
        windows = list(calibration_windows().split(1))
        data = {"dataset": windows, "nsamples": len(windows), "seqlen": LENGTH, "batch_size": 2}
        rounder = AutoRound(f"{folder}/in", scheme=f"gguf:{kind}", iters=0, device_map="cpu", amp=False, **data)
        rounder.quantize_and_save(f"{folder}/out", format=f"gguf:{kind}")
        next(Path(folder, "out").rglob("*.gguf")).replace(path)


WRITERS = {
    "llama.cpp": write_llama_cpp,
    "autoround": write_autoround,
    "calibrate": write_calibrated,
    "quantize": write_by_command,
}
