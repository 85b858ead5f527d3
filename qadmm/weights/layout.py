"""A weight seen as a matrix of output channels by inputs, and which entries share a scale."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.grids import Scales

GroupSize = int | Literal["tensor"] | None
"""Inputs per scale. None gives one scale per output channel, and "tensor" one for the whole weight."""


@dataclass(frozen=True)
class Layout:
    """How a weight of this `shape` maps to a [channels, inputs] matrix.

    `axis` holds the output channels. Unless it is 0, axis 0 is cut into `blocks` equal parts that each have channels
    of their own: the groups of a transposed convolution, or the experts of a stack. So [experts, outputs, inputs] has
    `axis` 1, [experts, inputs, outputs] has `axis` 2, and in both the rows of the matrix go expert by expert.
    """

    shape: tuple[int, ...]
    axis: int = 0
    group_size: GroupSize = None
    blocks: int = 1

    def __post_init__(self) -> None:
        size = self.group_size
        if not (size in (None, "tensor") or (type(size) is int and size > 0)):
            raise QadmmError(f"group_size must be a positive integer, 'tensor' or None, not {size!r}.")
        axis_exists = 0 <= self.axis < max(len(self.shape), 1)
        if not axis_exists or self.blocks < 1 or (self.shape[0] % self.blocks if self.axis else self.blocks > 1):
            raise QadmmError(f"The layout with axis {self.axis} and {self.blocks} blocks does not fit {self.shape}.")

    @property
    def channels(self) -> int:
        return self.shape[self.axis] * self.blocks if len(self.shape) > 1 else 1

    @property
    def inputs(self) -> int:
        return math.prod(self.shape) // self.channels

    @property
    def group(self) -> int:
        """Inputs per scale within a row; the last group may be shorter."""
        return min(self.group_size, self.inputs) if isinstance(self.group_size, int) else self.inputs

    @property
    def scale_shape(self) -> tuple[int, int]:
        return (1, 1) if self.group_size == "tensor" else (self.channels, -(-self.inputs // self.group))

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of one block, with the channels first. `from_matrix` starts from [blocks, *block_shape]."""
        sizes = [self.shape[0] // self.blocks, *self.shape[1:]]
        return (sizes.pop(self.axis), *sizes)

    def to_matrix(self, weight: Tensor) -> Tensor:
        """Reshape to [channels, inputs], as a view where the strides allow.

        Whole blocks may be missing or added along axis 0, as in a shard or in several such weights concatenated.
        """
        if self.axis:
            weight = weight.reshape(-1, self.shape[0] // self.blocks, *self.shape[1:]).movedim(self.axis + 1, 1)
        return weight.reshape(-1, self.inputs)

    def from_matrix(self, matrix: Tensor) -> Tensor:
        """The inverse of `to_matrix`."""
        if self.axis:
            matrix = matrix.reshape(-1, *self.block_shape).movedim(1, self.axis + 1)
        return matrix.reshape(self.shape if matrix.numel() == math.prod(self.shape) else (-1, *self.shape[1:]))

    def expand(self, scales: Scales) -> Scales:
        """Repeat scales of `scale_shape` so that they broadcast against the matrix."""
        if scales.scale.shape[1] == 1:
            return scales

        def spread(values: Tensor) -> Tensor:
            return values.unsqueeze(2).expand(-1, -1, self.group).flatten(1)[:, : self.inputs]

        return scales.map(spread)

    def split(self, matrix: Tensor) -> list[Tensor]:
        """View rows of the matrix as [rows, groups, inputs]: the full groups, then a short one if there is one."""
        whole = self.inputs - self.inputs % self.group
        full = matrix[:, :whole].unflatten(1, (-1, self.group))
        return [full] if whole == self.inputs else [full, matrix[:, whole:].unsqueeze(1)]

    def by_group(self, scales: Scales, *matrices: Tensor) -> Iterator[tuple[Scales, list[Tensor]]]:
        """For each part of `split`, its scales in a shape that broadcasts against it, and that part of each matrix."""
        spans = slice(0, self.inputs // self.group), slice(-1, None)
        for span, *parts in zip(spans, *map(self.split, matrices), strict=False):
            yield scales.map(lambda part, span=span: part[:, span, None]), parts

    def sum_groups(self, matrix: Tensor) -> Tensor:
        """Sum the entries that share a scale."""
        if self.group_size == "tensor":
            return matrix.sum().reshape(1, 1)
        return torch.cat([part.sum(2) for part in self.split(matrix)], dim=1)

    def to_json(self) -> dict[str, Any]:
        return {"shape": self.shape, "axis": self.axis, "group_size": self.group_size, "blocks": self.blocks}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Layout":
        return cls(tuple(fields["shape"]), fields["axis"], fields["group_size"], fields["blocks"])
