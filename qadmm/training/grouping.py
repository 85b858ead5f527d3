"""Views of a weight against which its scales broadcast, so that a step neither transposes it nor repeats them."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor
from torch.nn import functional

from qadmm.weights import Layout


@dataclass(frozen=True)
class Grouping:
    """Reads contiguous rows of a weight (entries of its axis 0) as [blocks, tiles, tile, channels, kernel].

    A block holds whole channels, and all entries of a tile in one channel share a scale. Most weights have one channel
    to a block, and then the last two axes are left out.
    """

    length: int
    """A block's entries along the axes before that of the channels."""
    channels: int
    kernel: int
    group: int
    """Inputs per scale."""
    unit_rows: int
    """The fewest rows that hold whole blocks."""
    unit_blocks: int
    """The blocks in so many rows."""
    window: tuple[int, int, int] | None = None
    """Where shards cut through blocks: this process's first row, the end of its rows, and the number of all rows."""

    @classmethod
    def of(cls, layout: Layout, shard: slice | None) -> "Grouping":
        """`shard` is the part of axis 0 that this process holds, if the weight is sharded."""
        shape = layout.shape or (1,)
        width = math.prod(shape[1:])
        if layout.group_size == "tensor":
            return cls(width, 1, 1, width, 1, 1)
        if len(shape) > 1 and _channels_are_contiguous(layout):
            return cls(layout.inputs, 1, 1, layout.group, 1, layout.channels // shape[0])
        channels, kernel = layout.channels // layout.blocks, math.prod(shape[layout.axis + 1 :])
        unit_rows = shape[0] // layout.blocks
        window = (shard.start, shard.stop, shape[0]) if shard is not None and unit_rows > 1 else None
        return cls(layout.inputs // kernel, channels, kernel, layout.group, unit_rows, 1, window)

    def blocks(self, rows: int) -> int:
        """The blocks in so many rows. A window counts as one block."""
        return 1 if self.window else rows // self.unit_rows * self.unit_blocks

    def view(self, rows: Tensor) -> Tensor:
        tile = self._tile
        if self.window:
            return rows.view(1, -1, tile, self.channels, self.kernel)
        return rows.view(-1, self.length // tile, tile, *self._last_axes(self.channels, self.kernel))

    def per_block(self, values: Tensor) -> Tensor:
        """Make one value for each block (the last axis) broadcast against the view."""
        return values.view(*values.shape, 1, 1, *self._last_axes(1, 1))

    def spread(self, scales: Tensor) -> Tensor:
        """Make [channels, groups] values broadcast against the view."""
        span, inputs = self._span, self.length * self.kernel
        if span < self.group:
            scales = scales.repeat_interleave(self.group // span, 1)[:, : inputs // span]
        if self._is_flat:
            return scales.unsqueeze(2)
        tiles = scales.reshape(-1, self.channels, self.length // self._tile, self.kernel if span == 1 else 1)
        tiles = tiles.transpose(1, 2).unsqueeze(2).contiguous()
        if self.window:
            return tiles.flatten(0, 1)[self.window[0] // self._tile : self.window[1] // self._tile].unsqueeze(0)
        return tiles

    def sum(self, values: Tensor) -> Tensor:
        """Sum the entries of a view that share a scale, to [channels, groups]."""
        return self.join_tiles(values.sum(2, keepdim=True).unsqueeze(0))[0]

    def join_tiles(self, tiles: Tensor) -> Tensor:
        """`sum` for a stack of views that are summed over the axis of a tile already, to [terms, channels, groups]."""
        span, sums = self._span, tiles.squeeze(3)
        if not self._is_flat:
            sums = sums if span == 1 else sums.sum(4, keepdim=True)
            if self.window:
                start, stop, rows = (row // self._tile for row in self.window)
                sums = functional.pad(sums, (0, 0, 0, 0, start, rows - stop))
            sums = sums.unflatten(2, (-1, self.length // self._tile)).flatten(1, 2).transpose(2, 3)
            sums = sums.reshape(len(tiles), -1, self.length * self.kernel // span)
        if span == self.group:
            return sums
        spans = self.group // span
        return functional.pad(sums, (0, -sums.shape[2] % spans)).unflatten(2, (-1, spans)).sum(3)

    @cached_property
    def _is_flat(self) -> bool:
        return self.channels == self.kernel == 1 and not self.window

    @cached_property
    def _tile(self) -> int:
        if self.group % self.kernel:
            return 1
        return math.gcd(self.length, self.group // self.kernel, *(self.window or ()))

    @cached_property
    def _span(self) -> int:
        """The neighbouring inputs that always share a scale. It is 1 where groups cut through kernels."""
        return 1 if self.group % self.kernel else self._tile * self.kernel

    def _last_axes(self, *sizes: int) -> tuple[int, ...]:
        return () if self._is_flat else sizes


def _channels_are_contiguous(layout: Layout) -> bool:
    """Whether the [channels, inputs] matrix is a plain reshape of the weight."""
    return layout.axis == 0 or math.prod(layout.shape[: layout.axis]) == layout.blocks
