"""`qadmm inspect`: what a packed file holds."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qadmm.errors import listed
from qadmm.formats import packed_file
from qadmm.recipes.terminal import table
from qadmm.weights.ranges import describe_ranges


def describe_file(path: Path) -> list[str]:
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
    total = f"File: {path.stat().st_size:,} bytes. In float32: {float_bytes(contents):,} bytes."
    classifier = []
    with suppress(KeyError, TypeError, ValueError, AttributeError):  # only the commands' files have these notes
        notes = contents.notes
        classifier = describe_inputs(notes["class_names"], notes["input_shape"], notes["inputs"])
    return [*table(rows), "", *ties, *describe_ranges(contents.activations), *classifier, total]


def describe_inputs(class_names: Sequence[str], shape: Sequence[int], preparation: Mapping[str, Any]) -> list[str]:
    """A classifier's classes in the order of its outputs, and how images are prepared for it."""
    steps = [key if value is True else f"{key} {_short(value)}" for key, value in preparation.items()]
    return [
        f"Classes ({len(class_names):,}): {listed(class_names, 20)}" if class_names else "Classes: not named",
        "; ".join([f"Inputs: {' x '.join(map(str, shape))}, from 0 to 1", *steps]),
    ]


def _short(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{_short(item)} for {key} files" for key, item in value.items())
    return f"[{', '.join(f'{item:g}' for item in value)}]" if isinstance(value, list) else str(value)


def float_bytes(contents: packed_file.PackedFile) -> int:
    quantized = sum(weight.codes.numel() for weight in contents.weights.values())
    return 4 * (quantized + sum(tensor.numel() for tensor in contents.tensors.values()))
