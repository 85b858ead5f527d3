"""A weight as integer codes and scales."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed
from qadmm.grids import Grid, Scales
from qadmm.weights.layout import Layout
from qadmm.weights.scheme import Scheme


@dataclass(frozen=True, eq=False)
class QuantizedWeight:
    """weight = scales * (level of each code - zero_points).

    `codes` has the parameter's shape. `scales` (float32) and `zero_points` (int8, if the grid has them) are
    [channels, groups], or [1, 1] for one scale per tensor and for grids without a scale.
    """

    codes: Tensor = field(repr=False)
    scales: Tensor = field(repr=False)
    grid: Grid
    layout: Layout
    zero_points: Tensor | None = field(default=None, repr=False)

    @classmethod
    def nearest(cls, weight: Tensor, grid: Grid, layout: Layout, scales: Scales | None = None) -> "QuantizedWeight":
        """Round a weight to the grid, with the given scales or with fitted ones."""
        scheme, matrix = Scheme(grid, layout), layout.to_matrix(weight.detach()).float()
        if scales is None:
            scales = scheme.fit(matrix)
        return cls.from_matrix(scheme.encode(matrix, scales), scales, grid, layout)

    @classmethod
    def from_matrix(cls, codes: Tensor, scales: Scales, grid: Grid, layout: Layout) -> "QuantizedWeight":
        """Build from [channels, inputs] codes."""
        zero_points = None if scales.zero is None else scales.zero.to(torch.int8)
        return cls(layout.from_matrix(codes).contiguous(), scales.scale.float().clone(), grid, layout, zero_points)

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.grid, self.layout)

    @property
    def placement(self) -> Scales:
        """The scales and zero points, both in float32."""
        return Scales(self.scales, None if self.zero_points is None else self.zero_points.float())

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The weight's values, computed in float32 and then cast to `dtype`."""
        return self.layout.from_matrix(self.scheme.decode(self.layout.to_matrix(self.codes), self.placement)).to(dtype)


def check_on_grid(tensors: Mapping[str, Tensor], weights: Mapping[str, QuantizedWeight]) -> None:
    """Refuse `weights` unless they are exactly what a model's `tensors` hold."""
    if not isinstance(weights, Mapping) or not all(isinstance(item, QuantizedWeight) for item in weights.values()):
        raise QadmmError("`weights` must be the mapping that finalize() or calibrate() returned.")
    if foreign := [name for name in weights if name not in tensors]:
        raise QadmmError(f"These weights belong to another model, since this one has no {listed(foreign)}.")
    stale = [
        name
        for name, weight in weights.items()
        if not torch.equal(weight.dequantize(tensors[name].dtype).to(tensors[name].device), tensors[name])
    ]
    if stale:
        raise QadmmError(
            f"The model no longer matches its quantized weights at {listed(stale)}. "
            "If it was trained further, call finalize() again and pass the result."
        )
