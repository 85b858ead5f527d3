"""A quantized weight as compressed-tensors reads it: value = scale * (signed integer - integer zero point)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.formats.compressed_tensors.inputs import input_arguments
from qadmm.grids import Grid
from qadmm.weights import QuantizedWeight
from qadmm.weights.ranges import ActivationGrid


@dataclass(frozen=True)
class IntegerFormat:
    """What config.json says about a layer."""

    bits: int
    group: int | None
    """Inputs per scale, or None for one scale per row."""
    symmetric: bool
    activations: ActivationGrid | None = None

    @property
    def is_w8a8(self) -> bool:
        """Whether vLLM's int8 kernels run the layer. They want its integers as they are, not packed into int32."""
        return self.activations is not None and (self.bits, self.group, self.symmetric) == (8, None, True)

    def fields(self) -> dict[str, Any]:
        """As `QuantizationScheme` takes them."""
        strategy = "channel" if self.group is None else "group"
        weights = {"num_bits": self.bits, "symmetric": self.symmetric, "strategy": strategy, "group_size": self.group}
        return {
            "weights": weights,
            "input_activations": self.activations and input_arguments(self.activations),
            "format": "int-quantized" if self.is_w8a8 else "pack-quantized",
        }

    def encode(self, weight: QuantizedWeight, fused: Sequence[QuantizedWeight]) -> "IntegerWeight":
        return IntegerWeight.of(weight, self)

    def empty_tensors(self, rows: int, inputs: int) -> dict[str, Tensor]:
        """Those of a layer of this shape, on the meta device."""
        groups = inputs // (self.group or inputs)
        shapes = {"weight_packed": (rows, -(-inputs * self.bits // 32)), "weight_scale": (rows, groups)}
        shapes |= {} if self.symmetric else {"weight_zero_point": (-(-rows * self.bits // 32), groups)}
        tensors = {name: torch.empty(shape, dtype=torch.int32, device="meta") for name, shape in shapes.items()}
        return tensors | {"weight_shape": torch.empty(2, dtype=torch.int64, device="meta")}


@dataclass(frozen=True)
class IntegerWeight:
    """[rows, inputs] int8 integers, with [rows, groups] scales and zero points."""

    form: IntegerFormat
    integers: Tensor
    scales: Tensor
    zero_points: Tensor | None

    @classmethod
    def of(cls, weight: QuantizedWeight, form: IntegerFormat) -> "IntegerWeight":
        """The same values, exactly. A scale is repeated where the format's groups are smaller than the weight's."""
        layout = weight.layout
        factor, _ = _integer_levels(weight.grid, weight.scheme.code_range(weight.codes))
        integers = weight.grid.decode(layout.to_matrix(weight.codes).cpu()).mul(factor).round_().to(torch.int8)
        source = torch.arange(0, layout.inputs, form.group or layout.inputs, device="cpu") // layout.group

        def spread(values: Tensor) -> Tensor:
            return values.cpu().expand(layout.channels, -1)[:, source]

        zero_points = None if weight.zero_points is None else spread(weight.zero_points)
        return cls(form, integers, _narrowest(spread(weight.scales) / factor), zero_points)

    def tensors(self, rows: Tensor) -> dict[str, Tensor]:
        """Of the layer that has these rows, by the names that they have in their module."""
        from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32

        integers, scales, bits = self.integers[rows], self.scales[rows], self.form.bits
        if self.form.is_w8a8:
            return {"weight": integers, "weight_scale": scales}
        shape = torch.tensor(integers.shape, device="cpu")
        tensors = {"weight_packed": pack_to_int32(integers, bits), "weight_scale": scales, "weight_shape": shape}
        if self.zero_points is not None:
            tensors["weight_zero_point"] = pack_to_int32(self.zero_points[rows], bits, packed_dim=0)
        return tensors


def integer_bits(grid: Grid, code_range: tuple[int, int]) -> int:
    """The width of the integers that hold a grid's levels. Refuses other grids, and names the nearest."""
    return _integer_levels(grid, code_range)[1]


def _integer_levels(grid: Grid, code_range: tuple[int, int]) -> tuple[float, int]:
    """The factor that turns the grid's levels into signed integers, and the bits that those take."""
    options = []
    if grid.affine is not None and not grid.has_offsets:
        step, shift = grid.affine
        double = 1 if float(shift).is_integer() else 2  # ±½ and ±1½ become ±1 and ±3
        low, high = (round((code + shift) * double) for code in code_range)
        options = [(double / step, _bits(low, high)), (-double / step, _bits(-high, -low))]
    factor, bits = min(options, key=lambda option: option[1], default=(1.0, 9))
    if bits > 8:
        raise QadmmError(
            f"compressed-tensors cannot hold the grid {grid.name}: it takes only FP8, FP4 and integers of up to 8 "
            f"bits, times a scale. The nearest that it can hold is int{min(max(math.ceil(grid.code_bits), 2), 8)}-zp."
        )
    return factor, bits


def _bits(low: int, high: int) -> int:
    return max(2, max(high, -low - 1, 0).bit_length() + 1)


def _narrowest(scales: Tensor) -> Tensor:
    """float16 where that loses nothing, as with the scales of GGUF's block types."""
    return scales.half() if torch.equal(scales.half().float(), scales) else scales
