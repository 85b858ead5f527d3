"""A weight on a grid of small floats as compressed-tensors reads it: FP8, or FP4 with a scale for each block."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qadmm.formats.compressed_tensors.inputs import input_arguments
from qadmm.weights import QuantizedWeight, floats
from qadmm.weights.ranges import ActivationGrid

FORMATS = {"fp8": "float-quantized", "nvfp4": "nvfp4-pack-quantized", "mxfp4": "mxfp4-pack-quantized"}
"""The format's name for each grid."""

_SCALE_TYPES = {"fp8": torch.float32, "nvfp4": torch.float8_e4m3fn, "mxfp4": torch.uint8}
_GLOBAL = "weight_global_scale"


@dataclass(frozen=True)
class FloatFormat:
    """What config.json says about a layer."""

    grid: str
    group: int | None
    """Inputs per scale, or None for one scale per row."""
    activations: ActivationGrid | None = None

    def fields(self) -> dict[str, Any]:
        """As `QuantizationScheme` takes them."""
        strategy = "tensor_group" if self.grid == "nvfp4" else "channel" if self.group is None else "group"
        weights: dict[str, Any] = {"type": "float", "symmetric": True, "strategy": strategy, "group_size": self.group}
        weights |= {"num_bits": 8} if self.grid == "fp8" else {"num_bits": 4, "scale_dtype": _SCALE_TYPES[self.grid]}
        inputs = self.activations and input_arguments(self.activations)
        return {"weights": weights, "input_activations": inputs, "format": FORMATS[self.grid]}

    def encode(self, weight: QuantizedWeight, fused: Sequence[QuantizedWeight]) -> "FloatWeight":
        """`fused` are the weights, this one among them, that vLLM runs as one layer, and so under one global scale."""
        layout = weight.layout
        if self.grid == "fp8":
            values = weight.grid.decode(layout.to_matrix(weight.codes).cpu()).to(torch.float8_e4m3fn)
            source = torch.arange(0, layout.inputs, self.group or layout.inputs, device="cpu") // layout.group
            return FloatWeight(
                {"weight": values, "weight_scale": weight.scales.cpu().expand(layout.channels, -1)[:, source]}
            )
        nibbles = floats.e2m1_codes(weight).cpu()
        parts = {"weight_packed": nibbles[:, ::2] | nibbles[:, 1::2] << 4}
        if self.grid == "mxfp4":
            return FloatWeight(parts | {"weight_scale": weight.scheme.pack_scales(weight.placement)["exponents"].cpu()})
        shared = floats.global_scale(fused)
        parts[_GLOBAL] = torch.tensor([shared], dtype=torch.float32, device="cpu")
        return FloatWeight(parts | {"weight_scale": floats.e4m3_scales(weight, shared).cpu()})

    def empty_tensors(self, rows: int, inputs: int) -> dict[str, Tensor]:
        """Those of a layer of this shape, on the meta device."""
        codes = {"weight": (rows, inputs)} if self.grid == "fp8" else {"weight_packed": (rows, inputs // 2)}
        tensors = {name: torch.empty(shape, dtype=torch.float8_e4m3fn, device="meta") for name, shape in codes.items()}
        groups = inputs // (self.group or inputs)
        tensors["weight_scale"] = torch.empty(rows, groups, dtype=_SCALE_TYPES[self.grid], device="meta")
        return tensors | ({_GLOBAL: torch.empty(1, dtype=torch.float32, device="meta")} if self.grid == "nvfp4" else {})


@dataclass(frozen=True)
class FloatWeight:
    parts: dict[str, Tensor]
    """By the names that they have in their module."""

    def tensors(self, rows: Tensor) -> dict[str, Tensor]:
        """Of the layer that has these rows."""
        return {name: part if name == _GLOBAL else part[rows] for name, part in self.parts.items()}
