"""qadmm's GGUF files against llama.cpp's quantizer, at equal bytes: python -m benchmarks.gguf_quality [TYPE...]

Every file is measured in llama.cpp, and its row is added to benchmarks/results/gguf.jsonl. Without a type, the rows
that are there are printed. docs/results/gguf.md describes the method.
"""

import argparse
import math
import os
import time
from functools import cache, partial
from pathlib import Path

import torch

import qadmm
from benchmarks import gguf_model, llama_cpp, records
from benchmarks.common import print_table, remembered
from benchmarks.gguf_model import FOLDER
from benchmarks.gguf_writers import CALIBRATION_WINDOWS, WRITERS

RESULTS = Path(__file__).parent / "results" / "gguf.jsonl"
TEST_WINDOWS = 12
PEERS = {"llama.cpp": "llama.cpp", "autoround": "AutoRound"}
_LABEL = {"textcoords": "offset points", "fontsize": 8}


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

    return gguf_model.cached("reference.pt", run)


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


def file_of(kind: str, method: str) -> Path:
    return FOLDER / ("float.gguf" if method == "float" else f"{kind}-{method}.gguf")


def describe(method: str, settings: dict) -> str:
    steps = settings.get("steps")
    return method + ", quick" * settings.get("quick", False) + (f", {steps} steps" if steps else "")


def _key(kind: str, method: str, settings: dict) -> str:
    return "-".join(map(str, (kind, method, *settings.values())))


def measure(kind: str, method: str, settings: dict) -> dict:
    path = file_of(kind, method)

    def write() -> dict:
        start = sum(os.times()[:4])  # with that of child processes
        report = WRITERS[method](kind, path, **settings)
        return {"seconds": round(sum(os.times()[:4]) - start), "report": report, **records.circumstances()}

    if method == "float":
        found = {"score": score(window.float() for window in reference()), **records.circumstances()}
    else:
        found = remembered("gguf", _key(kind, method, settings) + "-written", write)
        found["score"] = score(log_probabilities(path))
    identity = {"task": "smollm2", "grid": kind, "method": method, "draw": 0, "settings": settings}
    return identity | {"bytes": path.stat().st_size} | found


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


def plot(rows: list[dict], path: str) -> None:
    """KL against file size, for the model as it is and for the widened one."""
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
    for axes, is_wide, title in zip(panels, (False, True), ("SmolLM2-135M", "Widened to 768 with zeros"), strict=True):
        shown = [row for row in rows if row["method"] != "float" and gguf_model.needs_widening(row["grid"]) == is_wide]
        for tool, style in ("llama.cpp", "C0s"), ("AutoRound", "C2^"), ("qadmm", "C1o"):
            own = [row for row in shown if PEERS.get(row["method"], "qadmm") == tool]
            points = [(round(row["bytes"] / 1e6, 1), row["score"]["kl"]) for row in own]
            axes.plot([x for x, _ in points], [y for _, y in points], style, label=tool)
            for row, point in zip(own, points, strict=True):
                axes.annotate(describe(row["grid"].upper(), row["settings"]), point, (6, -3), **_LABEL)
        axes.set(title=title, xlabel="File size, MB", yscale="log", xmargin=0.25)
    panels[0].set_ylabel("KL from the float model")
    panels[0].legend()
    figure.savefig(path, dpi=100)


def cells(row: dict) -> list:
    figures = row["score"]
    names = [row["grid"], describe(row["method"], row["settings"]), f"{row['bytes'] / 1e6:.1f}"]
    quality = [f"{max(figures['kl'], 0):.4f}", f"{figures['top']:.1%}", f"{figures['perplexity']:.2f}"]
    return [*names, *quality, row.get("seconds", ""), row.get("tokens_per_second", "")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*", help='block types, or "float"')
    parser.add_argument("--methods", nargs="+", default=["llama.cpp", "calibrate"], choices=list(WRITERS))
    parser.add_argument("--steps", type=int, default=0, help='of distillation, for the method "quantize"')
    parser.add_argument("--windows", type=int, default=CALIBRATION_WINDOWS, help='on which "quantize" calibrates')
    parser.add_argument(
        "--speed", action="store_true", help="time generation from qadmm's files; needs an idle machine"
    )
    parser.add_argument("--quick", action="store_true", help="for qadmm's methods")
    parser.add_argument("--plot", metavar="PNG")
    parser.add_argument("--results", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    if (arguments.types or arguments.speed) and llama_cpp.library() is None:
        raise SystemExit(f"This {llama_cpp.MISSING}.")
    for kind in arguments.types:
        for method in ["float"] if kind == "float" else arguments.methods:
            settings = {"steps": arguments.steps, "windows": arguments.windows} if method == "quantize" else {}
            settings |= {"quick": arguments.quick} if method in ("calibrate", "quantize") else {}
            row = remembered("gguf", _key(kind, method, settings), partial(measure, kind, method, settings))
            records.store(arguments.results, row)
    for row in records.read(arguments.results) if arguments.speed else ():
        if row["method"] not in PEERS and (path := file_of(row["grid"], row["method"])).exists():
            records.store(arguments.results, row | {"tokens_per_second": round(tokens_per_second(path))})
    rows = sorted(records.read(arguments.results), key=lambda row: (-round(row["bytes"], -5), row["grid"]))
    header = "Type", "Method", "MB", "KL", "Same top token", "Perplexity", "CPU seconds", "Tokens a second"
    print_table(header, map(cells, rows))
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
