"""qadmm's GGUF files against llama.cpp's quantizer, at equal bytes: python -m benchmarks.gguf_quality [TYPE...]

Every file is measured in llama.cpp. docs/results/gguf.md describes the method.
"""

import argparse
import copy
import dataclasses
import math
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import torch

import qadmm
from benchmarks import gguf_model, llama_cpp
from benchmarks.common import RUNS, print_table, remembered
from qadmm.files import atomic_write
from qadmm.formats.gguf import export, file
from qadmm.grids import as_grid
from qadmm.weights import Layout, Scheme

TYPES = ("q4_0", "q2_k", "q4_k", "iq4_nl", "q3_k")
CALIBRATION_WINDOWS, TEST_WINDOWS = 16, 12
EMBEDDING, EMBEDDING_TYPE = "model.embed_tokens.weight", "q8_0"
FOLDER = RUNS / "gguf"


def model_for(kind: str):
    return gguf_model.model(wide=as_grid(kind).block_size == 256)


def cached(name: str, make):
    """`make()`, kept as a file of tensors."""
    if not (FOLDER / name).exists():
        with atomic_write(FOLDER / name) as partial_file:
            torch.save(make(), partial_file)
    return torch.load(FOLDER / name, weights_only=True, mmap=True)


@torch.no_grad()
def round_embedding(model) -> dict:
    """The embedding is also the output layer. It came as Q8_0, llama.cpp's choice, and stays so in every file."""
    matrix = model.get_parameter(EMBEDDING)
    weight = qadmm.QuantizedWeight.nearest(matrix, as_grid(EMBEDDING_TYPE), Layout(tuple(matrix.shape)))
    matrix.copy_(weight.dequantize())
    return {EMBEDDING: weight}


def write_qadmm(kind: str, path) -> None:
    model = model_for(kind)
    batches = list(gguf_model.windows("valid", CALIBRATION_WINDOWS).split(2))
    weights = {**round_embedding(model), **qadmm.calibrate(model, batches, {"model.layers": kind}, progress=False)}
    qadmm.export_gguf(model, weights, gguf_model.tokenizer(), path)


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
    windows = gguf_model.windows("valid", CALIBRATION_WINDOWS)
    for batch in windows.split(2):
        model(batch, use_cache=False)
    return [total / windows.numel() for total in sums.values()]


def write_llama_cpp(kind: str, path) -> None:
    model = model_for(kind)
    contents = export.contents(model, round_embedding(model), gguf_model.tokenizer())
    importances = iter(cached("importance.pt", importance_matrix))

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


def write_autoround(kind: str, path) -> None:
    """AutoRound's own export, with `iters=0`, which it recommends for GGUF at 4 bits. Needs auto-round."""
    from auto_round import AutoRound
    from tokenizers import pre_tokenizers

    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        # Its converter knows the tokenizer only with the rule for digits, which transformers drops from a GGUF file.
        tokenizer = copy.deepcopy(gguf_model.tokenizer())
        backend = tokenizer.backend_tokenizer
        backend.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Digits(True), backend.pre_tokenizer])
        tokenizer.save_pretrained(f"{folder}/in")
        model_for(kind).save_pretrained(f"{folder}/in")
        windows = list(gguf_model.windows("valid", CALIBRATION_WINDOWS).split(1))
        data = {"dataset": windows, "nsamples": len(windows), "seqlen": gguf_model.LENGTH, "batch_size": 2}
        rounder = AutoRound(f"{folder}/in", scheme=f"gguf:{kind}", iters=0, device_map="cpu", amp=False, **data)
        rounder.quantize_and_save(f"{folder}/out", format=f"gguf:{kind}")
        next(Path(folder, "out").rglob("*.gguf")).replace(path)


WRITERS = {"llama.cpp": write_llama_cpp, "qadmm": write_qadmm, "autoround": write_autoround}


def log_probabilities(path):
    """llama.cpp's prediction after each token of each test window."""
    with llama_cpp.Model(path, gguf_model.LENGTH) as engine:
        for window in gguf_model.windows("test", TEST_WINDOWS):
            yield engine.logits(window.tolist())[:-1].log_softmax(1)


@cache
def reference() -> list[torch.Tensor]:
    def run():
        qadmm.export_gguf(gguf_model.model(), {}, gguf_model.tokenizer(), FOLDER / "float.gguf")
        return [window.half() for window in log_probabilities(FOLDER / "float.gguf")]

    return cached("reference.pt", run)


def score(predictions) -> dict:
    """The KL divergence from the float model in each window, the share of equal top tokens, and the perplexity."""
    divergences, agreement, loss = [], 0.0, 0.0
    for ours, true, window in zip(predictions, reference(), gguf_model.windows("test", TEST_WINDOWS), strict=True):
        true = true.float().log_softmax(1)
        divergences.append(float((true.exp() * (true - ours)).sum(1).mean()))
        agreement += float((ours.argmax(1) == true.argmax(1)).float().mean()) / TEST_WINDOWS
        loss -= float(ours.gather(1, window[1:, None]).mean()) / TEST_WINDOWS
    return {
        "kl": sum(divergences) / TEST_WINDOWS,
        "windows": divergences,
        "top": agreement,
        "perplexity": math.exp(loss),
    }


def measure(kind: str, tool: str) -> dict:
    path = FOLDER / f"{kind}-{tool}.gguf"

    def write() -> float:
        start = time.process_time()
        WRITERS[tool](kind, path)
        return time.process_time() - start

    seconds = remembered("gguf", f"{kind}-{tool}-written", write)
    return {"bytes": path.stat().st_size, "seconds": seconds, **score(log_probabilities(path))}


def tokens_per_second(path, count: int = 64) -> float:
    """Of generation on one thread, as the best of three runs."""
    with llama_cpp.Model(path) as engine:
        times = []
        for _ in range(3):
            logits, start = engine.logits([1]), time.perf_counter()
            for _ in range(count):
                logits = engine.logits([int(logits[-1].argmax())], go_on=True)
            times.append(time.perf_counter() - start)
    return count / min(times)


def plot(results: dict, path: str) -> None:
    """KL against file size. The K types' files are those of the widened model, so no line joins the points."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for tool in dict.fromkeys(tool for _, tool in results):
        points = {kind: (run["bytes"] / 1e6, run["kl"]) for (kind, its), run in results.items() if its == tool}
        axes.scatter(*zip(*points.values(), strict=True), label=tool)
        for kind, point in points.items():
            axes.annotate(kind.upper(), point, (6, -2), textcoords="offset points", fontsize=8)
    axes.set(xlabel="File size, MB", ylabel="KL from the float model", yscale="log", xmargin=0.2)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*", default=TYPES)
    parser.add_argument("--tools", nargs="+", default=["llama.cpp", "qadmm"], choices=list(WRITERS))
    parser.add_argument("--speed", action="store_true", help="time generation too; needs an idle machine")
    parser.add_argument("--plot", metavar="PNG")
    arguments = parser.parse_args()
    if llama_cpp.library() is None:
        raise SystemExit(f"This {llama_cpp.MISSING}.")
    floats = remembered("gguf", "float", lambda: score(window.float() for window in reference()))
    runs = [(kind, tool) for kind in arguments.types for tool in arguments.tools]
    results = {run: remembered("gguf", "-".join(run), partial(measure, *run)) for run in runs}
    print(f"Float perplexity: {floats['perplexity']:.2f}\n")
    rows = [
        (
            *run,
            f"{r['bytes'] / 1e6:.1f}",
            f"{r['kl']:.4f}",
            f"{r['top']:.1%}",
            f"{r['perplexity']:.2f}",
            round(r["seconds"]),
        )
        for run, r in results.items()
    ]
    print_table(("Type", "Tool", "MB", "KL", "Same top token", "Perplexity", "CPU seconds"), rows)
    if arguments.speed:
        names = ["float", *map("-".join, runs)]
        print_table(("File", "Tokens a second"), [(n, round(tokens_per_second(FOLDER / f"{n}.gguf"))) for n in names])
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
