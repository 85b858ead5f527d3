"""`qadmm inspect`: what a packed file holds."""

from pathlib import Path

from qadmm.formats import packed_file
from qadmm.recipes.terminal import table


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
    return [*table(rows), "", *ties, total]


def float_bytes(contents: packed_file.PackedFile) -> int:
    quantized = sum(weight.codes.numel() for weight in contents.weights.values())
    return 4 * (quantized + sum(tensor.numel() for tensor in contents.tensors.values()))
