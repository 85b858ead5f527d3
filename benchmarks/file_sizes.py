"""KL against file size on DistilGPT2, for llama-quantize's mixes and for qadmm's files of no more bytes.

python -m benchmarks.file_sizes [MIX ...] needs llama-imatrix and llama-quantize on the PATH. Both tools calibrate on
the same text, and llama.cpp runs both files. docs/results/plan.md describes the method.
"""

import argparse
import copy
import statistics
import tempfile
from collections import Counter
from functools import cached_property, partial
from pathlib import Path

import torch

import qadmm
from benchmarks import llama_cpp
from benchmarks.common import print_table
from benchmarks.panel import texts
from benchmarks.panel.slices import LENGTH, SLICES
from benchmarks.records import NotRun, Records
from qadmm.formats import gguf

MIXES = "IQ2_XS", "IQ3_XXS", "Q3_K_M", "Q4_K_M", "Q5_K_M"
TOOLS = "llama-quantize", "qadmm"
RECORDS = Records("file_sizes", ("file_sizes.py", "panel", "../qadmm/formats/gguf"))
MODEL = SLICES["distilgpt2"]
_PLAN_WINDOWS = 32


class Bench:
    """Makes and scores the files, in a folder of its own."""

    def __init__(self, folder: Path, options) -> None:
        self._folder, self._options = folder, options

    @cached_property
    def _windows(self) -> torch.Tensor:
        windows = MODEL.tokens(self._options.text, "calibration")
        return windows[torch.linspace(0, len(windows) - 1, self._options.tokens // LENGTH).long()]

    @cached_property
    def _template(self):
        return gguf.template_for(MODEL.whole, MODEL.tokenizer, dtype=torch.float16)

    @cached_property
    def _peer_inputs(self) -> list:
        source, text, importance = (self._folder / name for name in ("f16.gguf", "text.txt", "imatrix.gguf"))
        qadmm.export_gguf(MODEL.whole, {}, None, source, template=self._template)
        text.write_text(MODEL.tokenizer.decode(self._windows.flatten()), encoding="utf-8")
        llama_cpp.importance_matrix(source, text, importance, LENGTH)
        return ["--imatrix", importance, source]

    @cached_property
    @torch.no_grad()
    def _references(self) -> dict:
        """For each kind of text, its test windows and the float model's log-probabilities."""
        found = {
            kind: texts.windows(MODEL.tokenizer, kind, "test", self._options.windows, LENGTH) for kind in texts.KINDS
        }
        return {
            kind: [(one, MODEL.whole(one).logits.log_softmax(-1).half()) for one in windows.split(1)]
            for kind, windows in found.items()
        }

    def measure(self, tool: str, mix: str) -> dict:
        path, notes = self._folder / "model.gguf", {}
        if tool == "qadmm":
            notes = self._write_ours(mix, path)
        else:
            llama_cpp.run("llama-quantize", *self._peer_inputs, path, mix, torch.get_num_threads())
        counts: Counter[str] = Counter()
        for entry in gguf.read_header(path).tensors.values():
            counts[entry.type_name] += entry.count
        return {"bytes": path.stat().st_size, "kl": self._score(path), "weights_on": dict(counts)} | notes

    def _write_ours(self, mix: str, path: Path) -> dict:
        model, options = copy.deepcopy(MODEL.whole), self._options
        batches = [{"input_ids": rows, "use_cache": False} for rows in self._windows.split(1)]
        sample = batches[:: max(2, len(batches) // _PLAN_WINDOWS)]
        grid = gguf.plan_file(model, sample, self._template, mix, progress=False, check=not options.quick)
        weights = qadmm.calibrate(model, batches, grid, quick=options.quick, progress=False)
        qadmm.export_gguf(model, weights, None, path, template=self._template)
        return {"trials": dict(grid.trials)}

    def _score(self, path: Path) -> dict[str, float]:
        def divergence(window, reference) -> float:
            true = reference.float().log_softmax(-1)
            return float((true.exp() * (true - engine(window).log_softmax(-1))).sum(-1).mean())

        with gguf.reopened(path, MODEL.whole, context=LENGTH) as engine:
            if engine.name != "llama.cpp":
                raise SystemExit('This needs llama.cpp: pip install ".[peers]" brings it as xllamacpp.')
            return {kind: statistics.mean(divergence(*one) for one in own) for kind, own in self._references.items()}


def cells(mix: str, theirs: dict, ours: dict) -> list:
    ratios = {kind: ours["kl"][kind] / theirs["kl"][kind] for kind in texts.KINDS}
    worst = max(ratios, key=ratios.__getitem__)
    sizes = " / ".join(f"{one['bytes'] / 1e6:.2f}" for one in (theirs, ours))
    means = " / ".join(f"{statistics.mean(one['kl'].values()):.3g}" for one in (theirs, ours))
    return [mix, sizes, means, f"{statistics.mean(ratios.values()):.2f}", f"{ratios[worst]:.2f}, {worst}"]


def plot(results: dict[str, list[dict]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for index, tool in enumerate(TOOLS):
        own = sorted((pair[index] for pair in results.values()), key=lambda one: one["bytes"])
        for summary, style, label in ((statistics.mean, "o-", "mean of six kinds of text"), (max, "^:", "worst kind")):
            points = [one["bytes"] / 1e6 for one in own], [summary(one["kl"].values()) for one in own]
            axes.plot(*points, f"C{index}{style}", label=f"{tool}, {label}")
    for mix, (theirs, _) in results.items():
        point = theirs["bytes"] / 1e6, max(theirs["kl"].values())
        axes.annotate(mix, point, (6, 4), textcoords="offset points", fontsize=8)
    axes.set(title="DistilGPT2", xlabel="File size, MB", ylabel="KL from the float model", yscale="log", xmargin=0.1)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mixes", nargs="*", default=MIXES, type=str.upper)
    parser.add_argument("--text", default="own", choices=("own", *texts.KINDS), help="that both tools calibrate on")
    parser.add_argument("--tokens", type=int, default=8192, help="of that text, at most 16384")
    parser.add_argument("--windows", type=int, default=4, help=f"of {LENGTH} test tokens, for each kind of text")
    parser.add_argument("--quick", action="store_true", help="qadmm calibrates quickly, and does not check its plan")
    parser.add_argument("--plot", metavar="PNG")
    RECORDS.add_options(parser)
    RECORDS.configure(options := parser.parse_args())
    results: dict[str, list[dict]] = {}
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        for mix in options.mixes:
            run = {"mix": mix, "text": options.text, "tokens": options.tokens, "windows": options.windows}
            runs = [run | {"tool": tool, "quick": options.quick and tool == "qadmm"} for tool in TOOLS]
            try:
                results[mix] = [RECORDS.result(one, partial(bench.measure, one["tool"], mix)) for one in runs]
            except NotRun:
                print(f"{mix} has not been run with these settings.")
    header = "Mix", "MB, llama-quantize / qadmm", "Mean KL", "Mean ratio", "Worst ratio"
    print_table(header, [cells(mix, *pair) for mix, pair in results.items()])
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
