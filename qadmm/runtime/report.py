"""Tells how each packed weight of a model runs."""

from typing import NamedTuple

from torch import nn

from qadmm.model import named_tensors
from qadmm.runtime.kernels import Kernel
from qadmm.runtime.tensor import PackedWeight


class _Fields(NamedTuple):
    grid: str
    path: str
    reason: str | None
    nbytes: int


class PackedLayer(_Fields):
    """How one packed weight runs. It unpacks as `grid, path, reason, nbytes`.

    Attributes:
        grid: The name of its grid.
        path: "int4" on a kernel for codes of up to 4 bits, "int8" on one for up to 8, or "dequantize" if the float
            values are rebuilt on each use.
        reason: Why the weight is dequantized.
        nbytes: The memory that its codes and scales take.
        kernel: "torch", "fbgemm" or "onnxruntime", unless the weight is dequantized.
    """

    kernel: str | None = None

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, kernel={self.kernel!r})"


def packed_layers(model: nn.Module) -> dict[str, PackedLayer]:
    """Describe each packed weight, for the model's present device and dtype.

    Returns:
        A `PackedLayer` by the name of each packed weight. A tied one is listed once, and a float model has none.

    Example:
        >>> import tempfile, torch, qadmm
        >>> conv = torch.nn.Conv1d(32, 8, 2)
        >>> weights = qadmm.calibrate(conv, [torch.randn(4, 32, 9)], "int4", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.save(conv, weights, f"{folder}/conv.safetensors")
        ...     qadmm.packed_layers(qadmm.load(conv, f"{folder}/conv.safetensors", packed=True))["weight"]
        PackedLayer(grid='int4', path='dequantize', reason='not a linear layer', nbytes=288, kernel=None)
    """
    layers: dict[str, PackedLayer] = {}
    seen: set[int] = set()
    for name, weight in named_tensors(model).items():
        if isinstance(weight, PackedWeight) and id(weight) not in seen:
            seen.add(id(weight))
            layers[name] = _describe(weight)
    return layers


def _describe(weight: PackedWeight) -> PackedLayer:
    storage, reason = weight.packing, weight.why_dequantized
    if reason or not isinstance(storage, Kernel):
        return PackedLayer(storage.scheme.grid.name, "dequantize", reason, weight.nbytes)
    layer = PackedLayer(storage.scheme.grid.name, "int8" if storage.bits > 4 else "int4", None, weight.nbytes)
    layer.kernel = storage.name
    return layer
