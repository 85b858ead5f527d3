"""What a run tells its user: lines on the terminal, report.json and the plot."""

import importlib.util
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qadmm.errors import QadmmError
from qadmm.files import atomic_write
from qadmm.formats import packed_file
from qadmm.recipes.config import Config
from qadmm.recipes.datasets import Dataset
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.output import Output

VERSION = 1


def describe_start(config: Config, data: Dataset, hardware: Hardware, saved: dict[str, Any] | None) -> str:
    source = config.data.path or (
        "the sample of MNIST (LeCun, Cortes, Burges) that ships with qadmm. For all of it: --data DIR or --download"
    )
    counts = f"{len(data.train):,} to train, {len(data.validation or ()):,} to validate, {len(data.test):,} to test"
    processes = f", {hardware.world} processes" if hardware.world > 1 else ""
    lines = [
        f"Data: {source}",
        f"Images: {counts}",
        f"Training on {hardware.device} in {str(hardware.precision).removeprefix('torch.')}{processes}",
    ]
    return "\n".join(lines + ([f"Resuming {saved['phase']} at step {saved['step']}"] if saved else []))


def describe_epoch(entry: dict[str, Any], epochs: float) -> str:
    parts = [f"\r{entry['phase']}, epoch {entry['epoch']:.3g} of {epochs:.3g}"]
    if "validation_accuracy" in entry:
        parts.append(f"validation {entry['validation_accuracy']:.2f}%")
    if "primal_residual" in entry:
        parts.append(f"residual {entry['primal_residual']:.3f}, flips {entry['flip_rate']:.3%}")
    return ", ".join(parts)


def describe_result(summary: dict[str, Any], output: Output) -> str:
    float_size, size = _size(summary["float_bytes"]), _size(summary["file_bytes"])
    ratio = summary["float_bytes"] / summary["file_bytes"]
    rows = [
        (label, f"{summary[key]:.2f}%", note)
        for label, key, note in (
            ("float", "float_accuracy", float_size),
            ("rounded", "rounded_accuracy", size),
            ("calibrated", "calibrated_accuracy", size),
            ("trained, saved and reloaded", "accuracy", size),
        )
        if summary[key] is not None
    ]
    files = ", ".join(path.name for path in output.results())
    table = _table([("Weights", "Test accuracy", "Size"), *rows])
    return f"\n{table}\n\nThe model is {ratio:.1f} times smaller than in float32. In {output.folder}: {files}"


def describe_file(path: Path) -> str:
    """The table of `qadmm inspect`."""
    contents = packed_file.read(path)
    rows = [("Tensor", "Grid", "Shape", "Scales", "Bytes", "Bits per weight")]
    for name, weight in contents.weights.items():
        size, shape = packed_file.stored_bytes(weight), "x".join(map(str, weight.layout.shape))
        scales = str(weight.scales.numel()) if weight.grid.scaled else "none"
        rows.append((name, weight.grid.name, shape, scales, f"{size:,}", f"{8 * size / weight.codes.numel():.2f}"))
    for name, tensor in contents.tensors.items():
        if tensor.dim() > 1:
            dtype, shape = str(tensor.dtype).removeprefix("torch."), "x".join(map(str, tensor.shape))
            rows.append((name, dtype, shape, "none", f"{tensor.nbytes:,}", f"{8 * tensor.itemsize:.2f}"))
    small = [tensor.nbytes for tensor in contents.tensors.values() if tensor.dim() <= 1]
    rows.append((f"{len(small)} biases, norms and buffers", "", "", "", f"{sum(small):,}", ""))
    ties = [f"{alias} is tied to {name}" for alias, name in contents.aliases.items()]
    total = f"File: {path.stat().st_size:,} bytes. In float32: {_float_bytes(contents):,} bytes."
    return "\n".join([_table(rows), "", *ties, total])


def write(output: Output, record: dict[str, Any], config: Config, data: Dataset) -> dict[str, Any]:
    """Write report.json, and the plot if matplotlib is installed."""
    contents = packed_file.read(output.model)
    summary = {
        "version": VERSION,
        **{key: record.get(key) for key in ("accuracy", "float_accuracy", "rounded_accuracy", "calibrated_accuracy")},
        "file_bytes": output.model.stat().st_size,
        "float_bytes": _float_bytes(contents),
        "quantized_weights": sum(weight.codes.numel() for weight in contents.weights.values()),
        "train_images": len(data.train),
        "test_images": len(data.test),
        "seconds": round(record["seconds"], 1),
        "config": config.model_dump(),
        "history": record["history"],
    }
    if record["history"] and importlib.util.find_spec("matplotlib"):
        _plot(summary, output.plot)
    else:
        output.plot.unlink(missing_ok=True)  # that of an overwritten run
    with atomic_write(output.report) as partial:
        partial.write_text(json.dumps(summary, indent=2) + "\n")
    return summary


def read(output: Output) -> dict[str, Any]:
    try:
        summary = json.loads(output.report.read_bytes())
    except ValueError as error:
        raise QadmmError(f"{output.report} is damaged: {error}.") from error
    if not isinstance(summary, dict) or not {"config", "accuracy", "file_bytes"} <= summary.keys():
        raise QadmmError(f"{output.report} is not a report that a qadmm command wrote.")
    return summary


def _plot(summary: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    history, start = summary["history"], 0.0
    for phase in dict.fromkeys(entry["phase"] for entry in history):
        entries = [entry for entry in history if entry["phase"] == phase]
        epochs = [start + entry["epoch"] for entry in entries]
        if "validation_accuracy" in entries[0]:
            left.plot(epochs, [entry["validation_accuracy"] for entry in entries], ".-", label=f"{phase} (validation)")
        for key in ("primal_residual", "dual_residual", "flip_rate"):
            if key in entries[0]:
                right.plot(epochs, [entry[key] for entry in entries], ".-", label=key.replace("_", " "))
        start = epochs[-1]
    left.plot([start], [summary["accuracy"]], "k*", markersize=10, label="saved file (test)")
    left.set(xlabel="epoch", ylabel="accuracy (%)")
    right.set_yscale("symlog", linthresh=1e-5)
    right.set(xlabel="epoch", ylabel="relative size", ylim=(0, None))
    for axes in (left, right):
        if axes.lines:
            axes.legend()
    with atomic_write(path) as partial:
        figure.savefig(partial, format="png", dpi=120)


def _float_bytes(contents: packed_file.PackedFile) -> int:
    quantized = sum(weight.codes.numel() for weight in contents.weights.values())
    return 4 * (quantized + sum(tensor.numel() for tensor in contents.tensors.values()))


def _size(count: int) -> str:
    return f"{count / 1e6:.2f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )
