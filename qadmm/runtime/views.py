"""Which channels of a weight a strided view of it shows."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from qadmm.weights import Layout


class View(NamedTuple):
    """Where a tensor's elements lie in the contiguous float weight."""

    shape: Sequence[int]
    strides: Sequence[int] | None = None
    offset: int | None = None


@lru_cache(maxsize=4096)
def whole_channels(layout: Layout, shape: tuple[int, ...], strides: tuple[int, ...], offset: int) -> range | None:
    """The channels that a 2-D view shows as its rows, if each row is a whole channel and they follow each other."""
    (count, inputs), in_block = shape, layout.channels // layout.blocks
    if inputs != layout.inputs or not count:
        return None
    if is_row_major(layout):
        (first, rest), wanted, end = divmod(offset, inputs), (inputs, 1), layout.channels
    elif math.prod(layout.shape[layout.axis + 1 :]) == 1:
        block, place = divmod(offset, in_block * inputs)
        first, rest, wanted, end = block * in_block + place, 0, (1, in_block), (block + 1) * in_block
    else:
        return None
    in_order = all(size == 1 or stride == own for size, stride, own in zip(shape, strides, wanted, strict=True))
    return range(first, first + count) if in_order and not rest and first + count <= min(end, layout.channels) else None


def is_row_major(layout: Layout) -> bool:
    """Whether the weight's elements lie as those of its [channels, inputs] matrix do."""
    return not layout.axis or math.prod(layout.shape[: layout.axis]) == layout.blocks


def touched_channels(layout: Layout, shape: Sequence[int], strides: Sequence[int], offset: int) -> range:
    """Channels that fill a stretch of the weight in which the whole view lies, such as those of one expert."""
    channels = 1 if is_row_major(layout) else layout.channels // layout.blocks
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True) if size)
    start, stop = offset // (channels * layout.inputs) * channels, (last // (channels * layout.inputs) + 1) * channels
    return range(start, stop) if stop <= layout.channels else range(layout.channels)
