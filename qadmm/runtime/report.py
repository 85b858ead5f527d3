"""Tells how each packed weight of a model runs."""

from typing import NamedTuple

from torch import nn

from qadmm.model import named_tensors
from qadmm.runtime.tensor import PackedWeight


class PackedLayer(NamedTuple):
    """How one packed weight runs."""

    grid: str
    path: str
    """The kernel, "int4" or "int8", or "dequantize" if the float values are rebuilt on each use."""
    reason: str | None
    """Why the weight is dequantized."""
    nbytes: int
    """The memory that it takes."""


def packed_layers(model: nn.Module) -> dict[str, PackedLayer]:
    """Describe each packed weight by name, for the model's present device and dtype. A tied one is listed once."""
    layers: dict[str, PackedLayer] = {}
    seen: set[int] = set()
    for name, weight in named_tensors(model).items():
        if isinstance(weight, PackedWeight) and id(weight) not in seen:
            seen.add(id(weight))
            reason = weight.why_dequantized
            path = "dequantize" if reason else weight.packing.path
            layers[name] = PackedLayer(weight.packing.grid.name, path, reason, weight.nbytes)
    return layers
