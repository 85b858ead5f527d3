"""What a run tells its user: lines on the terminal, report.json and the plot."""

import importlib.util
from pathlib import Path
from typing import Any

from qadmm.files import atomic_write
from qadmm.formats import packed_file
from qadmm.recipes import report, terminal
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.inspection import describe_inputs, float_bytes
from qadmm.recipes.output import Output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.vision.config import Config
from qadmm.recipes.vision.datasets import Dataset
from qadmm.recipes.vision.setup import Setup
from qadmm.weights import ModelWeights

KEYS = ("config", "accuracy", "float_accuracy", "rounded_accuracy", "calibrated_accuracy", "file_bytes", "float_bytes")
"""What every report of these commands has."""

_NOTABLE_POINTS = 1.0


def describe_start(setup: Setup, output: Output, hardware: Hardware, saved: Checkpoint | None) -> list[str]:
    data = setup.data
    source = data.config.path or (
        "the sample of MNIST (LeCun, Cortes, Burges) that ships with qadmm. For all of it: --data DIR or --download"
    )
    counts = f"{len(data.train):,} to train, {len(data.validation or ()):,} to validate, {len(data.test):,} to test"
    precision = str(hardware.precision).removeprefix("torch.")
    processes = f", {hardware.world} processes" if hardware.world > 1 else ""
    return [
        f"Data: {source}",
        *data.notes,
        f"Images: {counts}",
        *describe_inputs(data.class_names, data.input_shape, data.preparation()),
        f"Model: {setup.architecture.name}" + (", with transform_input" if setup.architecture.transform_input else ""),
        *setup.notes,
        f"Training on {hardware.device} in {precision}{processes}, into {output.folder}",
        *([f"Resuming {saved.phase} at step {saved.step}"] if saved else []),
    ]


def describe_epoch(entry: dict[str, Any], epochs: float) -> str:
    parts = [f"{entry['phase']}, epoch {entry['epoch']:.3g} of {epochs:.3g}"]
    if "validation_accuracy" in entry:
        parts.append(f"validation {entry['validation_accuracy']:.2f}%")
    if "primal_residual" in entry:
        parts.append(f"residual {entry['primal_residual']:.3f}, flips {entry['flip_rate']:.3%}")
    return ", ".join(parts)


def describe_result(summary: dict[str, Any], output: Output) -> list[str]:
    float_size, size = terminal.size(summary["float_bytes"]), terminal.size(summary["file_bytes"])
    ratio = summary["float_bytes"] / summary["file_bytes"]
    rows = [
        (label, f"{summary[key]:.2f}%", note)
        for label, key, note in (
            ("float", "float_accuracy", float_size),
            ("rounded", "rounded_accuracy", size),
            ("calibrated", "calibrated_accuracy", size),
            (f"{summary.get('kept', 'trained')}, saved and reloaded", "accuracy", size),
        )
        if summary[key] is not None
    ]
    files = ", ".join(path.name for path in output.results())
    table = [*terminal.table([("Weights", "Test accuracy", "Size"), *rows]), ""] if rows else []
    table += _describe_distillation(summary["distillation"]) if "distillation" in summary else []
    table += [_describe_choice(summary)] if "kept" in summary else []
    return ["", *table, f"The model is {ratio:.1f} times smaller than in float32. In {output.folder}: {files}"]


def _describe_choice(summary: dict[str, Any]) -> str:
    first, last = (summary["validation"][key] for key in ("calibrated", "trained"))
    kept = "trained model" if summary["kept"] == "trained" else "calibrated start"
    return (
        f"Kept the {kept}. On the validation images, training went from {first['accuracy']:.2f}% to "
        f"{last['accuracy']:.2f}%, and from a loss of {first['loss']:.3g} to {last['loss']:.3g}."
    )


def warn_if_training_lost(summary: dict[str, Any]) -> None:
    """The test images choose nothing, but a user should hear if they contradict the validation images."""
    start, end = summary["calibrated_accuracy"], summary["accuracy"]
    if summary.get("kept") == "calibrated":
        terminal.warn(
            "Training made the model worse, so the result is the calibrated one. Try a lower --lr, or --distill."
        )
    elif start is not None and end < start - _NOTABLE_POINTS:
        terminal.warn(
            f"The trained model scores {end:.2f}% of the test images, and its calibrated start scored {start:.2f}%. "
            "--epochs 0 gives that start, and a larger data.validation lets the run choose better."
        )


def _describe_distillation(figures: dict[str, Any]) -> list[str]:
    rows = [
        (label, f"{figures[prefix + 'kl']:.4f}", f"{figures[prefix + 'agreement']:.2f}%")
        for label, prefix in (("rounded", "rounded_"), ("distilled" if figures["improved"] else "the start", ""))
    ]
    return [*terminal.table([("Weights", "Test KL from float", "Same class as float"), *rows]), ""]


def write(
    output: Output, record: dict[str, Any], config: Config, data: Dataset, weights: ModelWeights
) -> dict[str, Any]:
    """Write report.json, the plan if there is one, and the plot if matplotlib is installed."""
    contents = packed_file.read(output.model)
    summary = {
        "accuracy": record["accuracy"],
        "float_accuracy": record.get("float_accuracy"),
        "rounded_accuracy": record.get("rounded_accuracy"),
        "calibrated_accuracy": record.get("calibrated_accuracy"),
        "file_bytes": output.model.stat().st_size,
        "float_bytes": float_bytes(contents),
        "quantized_weights": sum(weight.codes.numel() for weight in contents.weights.values()),
        "bits": weights.bits,
        "shares": weights.shares(),
        "class_names": data.class_names,
        "input_shape": data.input_shape,
        "inputs": data.preparation(),
        "train_images": len(data.train),
        "test_images": len(data.test),
        "seconds": round(record["seconds"], 1),
        "config": config.model_dump(),
        "history": record["history"],
        **record.get("choice", {}),
    }
    if "distillation" in record:
        summary["distillation"] = record["distillation"]
    if "plan" in record:
        with atomic_write(output.plan) as partial:
            partial.write_text(record["plan"], "utf-8")
    else:
        output.plan.unlink(missing_ok=True)  # that of an overwritten run
    if record["history"] and importlib.util.find_spec("matplotlib"):
        _plot(summary, output.plot)
    else:
        output.plot.unlink(missing_ok=True)
    report.write(output, summary)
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
