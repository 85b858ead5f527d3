"""A whole model from `qadmm quantize`, with no data, against llama-quantize: python -m benchmarks.gguf_quality GRID...

GRID is a block type or one of llama.cpp's mixes. It needs llama-imatrix and llama-quantize on the PATH, and llama.cpp
runs every file. Each step is kept under runs/, and the command resumes. docs/results/gguf.md describes the method.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import torch
import transformers

import qadmm
from benchmarks import llama_cpp, records
from benchmarks.common import print_table
from benchmarks.panel import texts
from qadmm.files import atomic_write
from qadmm.formats import gguf

RESULTS = records.HERE / "results" / "gguf.jsonl"
LENGTH, TEST_WINDOWS = 512, 4


class Files:
    """The GGUF files of one model, each made when it is first asked for."""

    def __init__(self, model: str, tokens: int, precision: str = "float32") -> None:
        self.name, self.tokens, self.precision = model, tokens, precision
        self.folder = records.RUNS / "gguf" / f"{Path(model).name}-{tokens}"
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(model)

    def _model(self, precision: str):
        return transformers.AutoModelForCausalLM.from_pretrained(self.name, dtype=getattr(torch, precision))

    def unquantized(self) -> Path:
        if not (path := self.folder / "float.gguf").exists():
            qadmm.export_gguf(self._model("float32"), {}, self.tokenizer, path)
        return path

    def ours(self, grid: str) -> Path:
        out = self.folder / f"{grid}-{self.precision}-{records.fingerprint('qadmm')}"
        line = self.name, "--download", "--grid", grid, "--tokens", self.tokens, "--out", out, "--resume"
        line += "--set", "data.held_out_tokens=1280", "--set", f"precision={self.precision}"
        if not (out / "report.json").exists():
            process = subprocess.Popen([sys.executable, "-m", "qadmm", "quantize", *map(str, line)])
            _, status, usage = os.wait4(process.pid, 0)
            part = {"pid": process.pid, "seconds": usage.ru_utime + usage.ru_stime, "memory": 1024 * usage.ru_maxrss}
            records.store(out.with_suffix(".jsonl"), part, ("pid",))
            if status:
                raise SystemExit("qadmm quantize failed. The same command resumes it.")
        return out / "model.gguf"

    def theirs(self, grid: str) -> Path:
        """For a type, every block has that type and the embedding and the output layer have the ones that ours have."""
        path, options = self.folder / f"{grid}-llama-quantize.gguf", ["--imatrix", self._importance()]
        if not gguf.is_mix(grid):
            tensors = gguf.read_header(self.ours(grid)).tensors
            options += ["--pure", "--token-embedding-type", tensors["token_embd.weight"].type_name]
            options += ["--output-tensor-type", tensors.get("output.weight", tensors["token_embd.weight"]).type_name]
        llama_cpp.run("llama-quantize", *options, self.unquantized(), path, grid.upper(), torch.get_num_threads())
        return path

    def _importance(self) -> Path:
        """From as much of the model's own text as qadmm calibrates on."""
        if not (text := self.folder / "own.txt").exists():
            batches = qadmm.sample_batches(self._model(self.precision), self.tokenizer, self.tokens)
            with atomic_write(text) as partial:
                partial.write_text(
                    "".join(self.tokenizer.decode(one["input_ids"].flatten()) for one in batches), "utf-8"
                )
        if not (path := self.folder / "imatrix.gguf").exists():
            llama_cpp.importance_matrix(self.unquantized(), text, path, 256)
        return path

    def score(self, paths: dict[str, Path]) -> dict[str, dict]:
        """For each file and kind of text, the mean and the 99th percentile of the KL from the unquantized file."""
        found: dict[str, dict] = {tool: {"kl": {}, "kl_99": {}} for tool in paths}
        with ExitStack() as stack:
            exact, *engines = (stack.enter_context(llama_cpp.Model(x)) for x in (self.unquantized(), *paths.values()))
            for kind in texts.KINDS:
                rows = []
                for window in texts.windows(self.tokenizer, kind, "test", TEST_WINDOWS, LENGTH).tolist():
                    true, *others = (engine.logits(window).log_softmax(1) for engine in (exact, *engines))
                    rows.append(torch.stack([(true.exp() * (true - other)).sum(1) for other in others]))
                for figures, divergences in zip(found.values(), torch.cat(rows, 1), strict=True):
                    figures["kl"][kind] = float(divergences.mean())
                    figures["kl_99"][kind] = float(divergences.quantile(0.99))
        return found


def measure(files: Files, grid: str, results: Path) -> None:
    paths = {"qadmm": files.ours(grid)}
    parts = records.read(paths["qadmm"].parent.with_suffix(".jsonl"))  # of a run that was resumed
    seconds, memory = round(sum(one["seconds"] for one in parts)), max(one["memory"] for one in parts)
    report = json.loads(paths["qadmm"].with_name("report.json").read_text())
    paths["llama-quantize"] = files.theirs(grid)
    for tool, figures in files.score(paths).items():
        row = {"model": files.name, "grid": grid, "tool": tool, "tokens": files.tokens}
        row |= {"bytes": paths[tool].stat().st_size} | figures | records.circumstances()
        if tool == "qadmm":
            row |= {"seconds": seconds, "memory": memory, "precision": files.precision}
            row |= {"reported_kl": report["kl"], "forecast": report["forecast"]}
        records.store(results, row, ("model", "grid", "tool"))


def show(results: Path) -> None:
    rows = []
    for ours in (row for row in records.read(results) if row["tool"] == "qadmm"):
        theirs = records.find(results, model=ours["model"], grid=ours["grid"], tool="llama-quantize")
        for row in theirs, ours:
            divergences = (f"{row['kl'][kind]:.3f}" for kind in texts.KINDS)
            rows.append([row["model"], row["grid"], row["tool"], f"{row['bytes'] / 1e6:.1f}", *divergences, ""])
        for key in "kl", "kl_99":
            ratios = [ours[key][kind] / theirs[key][kind] for kind in texts.KINDS]
            rows.append(
                ["", "", f"{key} ratio", "", *(f"{x:.2f}" for x in (*ratios, statistics.geometric_mean(ratios)))]
            )
    print_table(["Model", "Grid", "Tool", "MB", *texts.KINDS, "Mean"], rows)


def tokens_per_second(path: Path, count: int = 64) -> float:
    """Of generation on one thread, as the best of three runs."""
    with llama_cpp.Model(path) as engine:
        times = []
        for _ in range(3):
            logits, start = engine.logits([1]), time.perf_counter()
            for _ in range(count):
                logits = engine.logits([int(logits[-1].argmax())], go_on=True)
            times.append(time.perf_counter() - start)
    return count / min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", type=str.lower, help="with none, only print the table")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--tokens", type=int, default=16384, help="to calibrate on")
    parser.add_argument("--precision", choices=["float32", "bfloat16"], default="float32", help="of qadmm's passes")
    parser.add_argument("--speed", nargs="+", type=Path, default=[], metavar="FILE", help="time generation from these")
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    if (options.grids or options.speed) and llama_cpp.library() is None:
        raise SystemExit(f"This {llama_cpp.MISSING}.")
    for grid in options.grids:
        measure(Files(options.model, options.tokens, options.precision), grid, options.results)
    for path in options.speed:
        print(f"{path}: {tokens_per_second(path):.0f} tokens a second")
    show(options.results)


if __name__ == "__main__":
    main()
