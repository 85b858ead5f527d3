"""A weight as integer codes and scales."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed
from qadmm.grids import Grid, Scales
from qadmm.weights.layout import Layout
from qadmm.weights.scheme import Scheme, grouped_for


@dataclass(frozen=True, eq=False)
class QuantizedWeight:
    """A weight as integer codes and scales: weight = scales * (level of each code - zero_points) + offsets.

    `calibrate` and `ADMMQuantizer.finalize` return one for each quantized parameter.

    Attributes:
        codes: Integers, in the parameter's shape.
        scales: float32, [channels, groups], or [1, 1] for one scale per tensor and for grids without a scale. For a
            block grid they are the values that its format gives each group. Those, and the scales of groups that were
            calibrated at 3 to 6 bits, may be negative.
        grid: The levels that the codes stand for.
        layout: Which entries share a scale.
        zero_points: int8, in the shape of `scales`, if the grid has them.
        offsets: float32, in the shape of `scales`, if the grid has them.

    Example:
        >>> import qadmm
        >>> layer = torch.nn.Linear(64, 3)
        >>> weight = qadmm.calibrate(layer, [torch.randn(8, 64)], "int4", group_size=32, progress=False)["weight"]
        >>> weight.codes.dtype, tuple(weight.scales.shape)
        (torch.int8, (3, 2))
        >>> torch.equal(weight.dequantize(), layer.weight)
        True
    """

    codes: Tensor = field(repr=False)
    scales: Tensor = field(repr=False)
    grid: Grid
    layout: Layout
    zero_points: Tensor | None = field(default=None, repr=False)
    offsets: Tensor | None = field(default=None, repr=False)

    @classmethod
    def nearest(cls, weight: Tensor, grid: Grid, layout: Layout, scales: Scales | None = None) -> "QuantizedWeight":
        """Round a weight to the grid, with the given scales or with fitted ones."""
        layout = grouped_for(grid, layout)
        scheme, matrix = Scheme(grid, layout), layout.to_matrix(weight.detach()).float()
        scales = scheme.fit(matrix) if scales is None else scheme.scale_format.nearest(scales)
        scales = scheme.scale_format.for_whole_weight(scales)
        return cls.from_matrix(scheme.encode(matrix, scales), scales, grid, layout)

    @classmethod
    def from_matrix(cls, codes: Tensor, scales: Scales, grid: Grid, layout: Layout) -> "QuantizedWeight":
        """Build from [channels, inputs] codes."""
        return cls.from_codes(layout.from_matrix(codes).contiguous(), scales, Scheme(grid, layout))

    @classmethod
    def from_codes(cls, codes: Tensor, scales: Scales, scheme: Scheme) -> "QuantizedWeight":
        """Build from codes in the parameter's shape."""
        scales = scheme.scale_format.for_whole_weight(scales)
        zero_points = None if scales.zero is None else scales.zero.to(torch.int8)
        offsets = None if scales.offset is None else scales.offset.float().clone()
        return cls(codes, scales.scale.float().clone(), scheme.grid, scheme.layout, zero_points, offsets)

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.grid, self.layout)

    @property
    def placement(self) -> Scales:
        """The scales, zero points and offsets, all in float32."""
        return Scales(self.scales, None if self.zero_points is None else self.zero_points.float(), self.offsets)

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The weight's values, computed in float32 and then cast to `dtype`."""
        return self.layout.from_matrix(self.scheme.decode(self.layout.to_matrix(self.codes), self.placement)).to(dtype)


def check_on_grid(tensors: Mapping[str, Tensor], weights: Mapping[str, QuantizedWeight]) -> None:
    """Refuse `weights` unless they are exactly what a model's `tensors` hold. Of offloaded ones, only the shape."""
    if not isinstance(weights, Mapping) or not all(isinstance(item, QuantizedWeight) for item in weights.values()):
        raise QadmmError("`weights` must be the mapping that finalize() or calibrate() returned.")
    if foreign := [name for name in weights if name not in tensors]:
        raise QadmmError(f"These weights belong to another model, since this one has no {listed(foreign)}.")
    if stale := [name for name, weight in weights.items() if not _holds(tensors[name], weight)]:
        raise QadmmError(
            f"The model no longer matches its quantized weights at {listed(stale)}. "
            "Call finalize() again, which keeps the weights that the model holds now, and pass its result. "
            "For a copy such as an average, first load its state_dict into the model that was trained."
        )


def _holds(tensor: Tensor, weight: QuantizedWeight) -> bool:
    if tensor.is_meta:
        return tensor.shape == weight.codes.shape
    return torch.equal(weight.dequantize(tensor.dtype).to(tensor.device), tensor)
