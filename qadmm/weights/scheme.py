"""All that must be known, beside its codes and scales, to read a quantized weight."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from qadmm.errors import QadmmError
from qadmm.grids import Grid, Scales, grid_from_json
from qadmm.weights.block_scales import scale_format_of
from qadmm.weights.layout import Layout
from qadmm.weights.scale_formats import ScaleFormat, StoredParts, SumGroups

_CPU_PIECE, _DEVICE_PIECE = 1 << 17, 1 << 24  # weights that stay in a CPU's cache, and that bound a device's memory


@dataclass(frozen=True)
class Scheme:
    """A grid, the layout of a weight's groups, and the format of their scales.

    Training, calibration and the file formats ask it, so none of them knows the kinds of grid. Methods that take a
    [channels, inputs] matrix also take some of its rows, unless the whole weight has one scale.
    """

    grid: Grid
    layout: Layout

    def __post_init__(self) -> None:
        grid, layout = self.grid, self.layout
        if grid.group_size is None:
            return
        if layout.inputs % grid.block_size:
            raise QadmmError(f"{grid.name} needs rows of a multiple of {grid.block_size} inputs, not {layout.inputs}.")
        if layout.group_size != grid.group_size:
            raise QadmmError(f"{grid.name} has groups of {grid.group_size} inputs, not {layout.group_size!r}.")

    @classmethod
    def fitting(cls, grid: Grid, layout: Layout) -> "Scheme | None":
        """The scheme that a weight gets when `grid` is asked for, or None if the weight must stay float.

        A block grid brings its own group size, and gives way to the next type if its blocks do not divide the rows.
        """
        chosen = grid.for_rows(layout.inputs)
        return None if chosen is None else cls(chosen, grouped_for(chosen, layout))

    @property
    def scale_format(self) -> ScaleFormat:
        return scale_format_of(self.grid)

    @property
    def bits_per_weight(self) -> float:
        """The stored bits of codes and scales, over the number of weights."""
        groups, count = math.prod(self.layout.scale_shape), math.prod(self.layout.shape)
        return self.grid.code_bits + self.scale_format.bits(self.grid) * groups / count

    def code_range(self, codes: Tensor) -> tuple[int, int]:
        """The lowest and the highest code of the grid, or of `codes` where the grid does not fix them."""
        return self.grid.code_range or (int(codes.min()), int(codes.max()))

    def level_table(self, codes: Tensor) -> list[float]:
        """The level of each code in `code_range`, in the order of the codes."""
        low, high = self.code_range(codes)
        return self.grid.decode(torch.arange(low, high + 1, device="cpu")).tolist()

    def check_range(self, values: Tensor, name: str = "A weight") -> None:
        """Refuse values that the scale format would clip. For a format with a limit, this waits for the device."""
        limit = self.scale_format.largest_value
        if math.isinf(limit) or is_fake(values) or values.is_meta or not values.numel():
            return
        if (peak := max(abs(float(end)) for end in values.detach().aminmax())) > limit:
            raise QadmmError(
                f"{name} has a value of size {peak:.3g}, but the float16 scales of {self.grid.name} reach only "
                f"{limit:.3g}. Keep it float, or give it an integer grid such as int8, whose scales are float32."
            )

    def fit(self, matrix: Tensor, importance: Tensor | None = None, relaxed: bool = False) -> Scales:
        """The [channels, groups] scales under which rounding changes the matrix least.

        `importance` weighs each squared error, and has one row or as many as the matrix. `relaxed` scales are not yet
        rounded to the numbers that the format can store.
        """
        self.check_range(matrix)
        layout, scale_format = self.layout, self.scale_format.relaxed if relaxed else self.scale_format
        if layout.group_size == "tensor":
            weight = None if importance is None else importance.expand_as(matrix).reshape(1, 1, -1)
            return scale_format.fit(self.grid, matrix.reshape(1, 1, -1), weight).map(lambda part: part[0])
        pieces = []
        for rows in self._pieces(matrix):
            groups = layout.split(matrix[rows])
            weights = [None] * len(groups) if importance is None else layout.split(_rows_of(importance, rows))
            pieces.append(Scales.join(list(map(partial(scale_format.fit, self.grid), groups, weights)), 1))
        return scale_format.nearest(Scales.join(pieces).map(lambda part: part.squeeze(2)))

    def fit_with_signs(self, matrix: Tensor, like: Tensor, importance: Tensor | None = None) -> Scales:
        """`fit` among the scales that are negative where `like` is. A block grid or a zero point needs no such help."""
        if self.grid.group_size is not None or self.grid.has_zero_points:
            return self.fit(matrix, importance)
        signs = torch.where(like < 0, -1.0, 1.0)
        return Scales(self.fit(matrix * self.layout.expand(Scales(signs)).scale, importance).scale * signs)

    def sums(
        self, values: Tensor, levels: Tensor, importance: Tensor | None = None, sum_groups: SumGroups | None = None
    ) -> Tensor:
        """What `refit` needs to know of the values and their levels, from which the zero points are subtracted.

        They are matrices, unless `sum_groups` reads another arrangement. `importance` weighs each squared error.
        """
        return self.scale_format.sums(values, levels, sum_groups or self.layout.sum_groups, importance)

    def refit(self, sums: Tensor, old: Scales) -> Scales:
        """The least-squares scales for fixed levels, from their `sums`. A grid without a scale keeps `old`."""
        return self.scale_format.refit(sums, old) if self.grid.scaled else old

    def encode(self, matrix: Tensor, scales: Scales) -> Tensor:
        """The codes nearest to the matrix."""
        codes = matrix.new_empty(matrix.shape, dtype=self.grid.code_dtype)
        for rows in self._pieces(matrix):
            own = self.layout.expand(scales.map(partial(_rows_of, rows=rows)))
            codes[rows] = self.grid.encode(own.to_levels(matrix[rows]))
        return codes

    def decode(self, codes: Tensor, scales: Scales) -> Tensor:
        """The float32 values of a matrix of codes."""
        if codes.numel() <= _DEVICE_PIECE:
            values = self.grid.decode(codes, torch.float32)
        else:  # a lookup in a table takes further memory
            values = codes.new_empty(codes.shape, dtype=torch.float32)
            for rows in self._pieces(codes):
                values[rows] = self.grid.decode(codes[rows], torch.float32)
        for own, (groups,) in self.layout.by_group(scales, values):
            own.to_values(groups, out=groups)
        return values

    def _pieces(self, matrix: Tensor) -> list[slice]:
        step = max(1, (_CPU_PIECE if matrix.is_cpu else _DEVICE_PIECE) // self.layout.inputs)
        return [slice(start, start + step) for start in range(0, len(matrix), step)]

    @property
    def stored_scales(self) -> StoredParts:
        """The dtype and shape of each tensor that `pack_scales` returns."""
        return self.scale_format.stored(self.grid, *self.layout.scale_shape)

    def pack_scales(self, scales: Scales) -> dict[str, Tensor]:
        """The scales at their true size, for a file.

        Raises:
            QadmmError: If the format cannot hold them exactly.
        """
        parts = self.scale_format.pack(scales)
        restored = self.scale_format.unpack(parts)
        for given, kept in zip(scales.parts, restored.parts, strict=True):
            if (given is None) != (kept is None) or not (given is None or kept is None or given.eq(kept).all()):
                raise QadmmError(f"{self.grid.name} cannot hold these scales. Were they changed after quantizing?")
        return parts

    def unpack_scales(self, parts: Mapping[str, Tensor]) -> Scales:
        """The inverse of `pack_scales`, for tensors from a file that may be damaged.

        Raises:
            QadmmError: If a tensor has the wrong dtype or shape, or a scale is not finite.
        """
        for key, (dtype, shape) in self.stored_scales.items():
            if key not in parts or parts[key].dtype != dtype or parts[key].shape != shape:
                raise QadmmError(f"the {key.replace('_', ' ')} are not {dtype} of shape {list(shape)}")
        scales = self.scale_format.unpack({key: parts[key] for key in self.stored_scales})
        if not all(part is None or part.isfinite().all() for part in scales.parts):
            raise QadmmError("the scales are not finite")
        return scales

    def to_json(self) -> dict[str, Any]:
        return {"grid": self.grid.to_json(), **self.layout.to_json()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Scheme":
        return cls(grid_from_json(fields["grid"]), Layout.from_json(fields))


def _rows_of(values: Tensor, rows: slice) -> Tensor:
    """A single row holds for all."""
    return values if len(values) == 1 else values[rows]


def grouped_for(grid: Grid, layout: Layout) -> Layout:
    """The layout with the group size that the grid fixes, if it fixes one."""
    return layout if grid.group_size is None else replace(layout, group_size=grid.group_size)
