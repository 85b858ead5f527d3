"""A weight seen as a matrix of output channels by inputs, and which entries share a scale."""

import math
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

    `axis` holds the output channels. A grouped transposed convolution stacks its groups along axis 0, so with `axis`
    1 each of those `blocks` has channels of its own.
    """

    shape: tuple[int, ...]
    axis: int = 0
    group_size: GroupSize = None
    blocks: int = 1

    def __post_init__(self) -> None:
        size = self.group_size
        if not (size in (None, "tensor") or (type(size) is int and size > 0)):
            raise QadmmError(f"group_size must be a positive integer, 'tensor' or None, not {size!r}.")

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

    def to_matrix(self, weight: Tensor) -> Tensor:
        """Reshape to [channels, inputs], as a view where the strides allow."""
        if self.axis == 1:
            weight = weight.unflatten(0, (self.blocks, -1)).transpose(1, 2)
        return weight.reshape(self.channels, self.inputs)

    def from_matrix(self, matrix: Tensor) -> Tensor:
        """The inverse of `to_matrix`."""
        if self.axis == 1:
            rows, columns, *kernel = self.shape
            matrix = matrix.reshape(self.blocks, columns, rows // self.blocks, *kernel).transpose(1, 2)
        return matrix.reshape(self.shape)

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
