"""A grid with any levels."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.grids.base import Grid


@dataclass(frozen=True, init=False)
class Codebook(Grid):
    """Any set of levels times a fitted scale, such as NF4 or powers of two. A code indexes the sorted levels.

    Args:
        levels: In any order. Repeated ones count once.

    Raises:
        QadmmError: Unless there are 2 to 32,768 distinct levels, all finite.

    Example:
        >>> powers = Codebook([-4, -2, -1, 0, 1, 2, 4])
        >>> powers.project(torch.tensor([-2.9, 0.4, 3.5])).tolist()
        [-2.0, 0.0, 4.0]
    """

    levels: tuple[float, ...]

    def __init__(self, levels: Iterable[float] | Tensor) -> None:
        values = {float(level) for level in levels}
        if not 2 <= len(values) <= 2**15 or not all(map(math.isfinite, values)):
            raise QadmmError(f"A codebook needs 2 to {2**15} distinct levels, all finite.")
        object.__setattr__(self, "levels", tuple(sorted(values)))

    @property
    def name(self) -> str:
        return f"codebook({len(self.levels)})"

    @property
    def bounds(self) -> tuple[float, float]:
        return self.levels[0], self.levels[-1]

    @property
    def spacing(self) -> float:
        return min(above - below for below, above in pairwise(self.levels))

    @property
    def code_dtype(self) -> torch.dtype:
        return torch.int8 if len(self.levels) <= 128 else torch.int16

    @property
    def code_range(self) -> tuple[int, int]:
        return 0, len(self.levels) - 1

    @property
    def affine(self) -> None:
        return None

    def to_json(self) -> dict[str, Any]:
        return {"kind": "codebook", "levels": self.levels}

    def project_(self, z: Tensor) -> Tensor:
        if not z.is_contiguous() or (table := _quarter_table(z, self._thresholds)) is None:
            return z.copy_(self.decode(self._nearest(z), z.dtype))
        levels = self.decode(_constant(table, torch.int32, z), z.dtype)
        torch.index_select(levels, 0, _quarters(z.mul_(4), self._thresholds).flatten(), out=z.view(-1))
        return z

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        gaps = _count_reached(z, self.levels[1:-1])
        below, above = self.decode(gaps, z.dtype), self.decode(gaps + 1, z.dtype)
        return z.copy_(((z - (below + above) / 2) / softness).add_((below + above) / 2).clamp_(below, above))

    def encode(self, z: Tensor) -> Tensor:
        return self._nearest(z).to(self.code_dtype)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return _look_up(_constant(self.levels, dtype, codes), codes)

    def holds(self, codes: Tensor) -> Tensor:
        return (codes >= 0) & (codes <= len(self.levels) - 1)

    @property
    def _thresholds(self) -> tuple[float, ...]:
        return tuple((self.levels[i - 1] + self.levels[i]) / 2 for i in range(1, len(self.levels)))

    def _nearest(self, z: Tensor) -> Tensor:
        return _count_reached(z, self._thresholds)


def _count_reached(z: Tensor, thresholds: tuple[float, ...]) -> Tensor:
    """For each element, how many of the sorted thresholds are at or below it."""
    if (counts := _quarter_table(z, thresholds)) is None:
        return torch.bucketize(z.contiguous(), _constant(thresholds, z.dtype, z), out_int32=True, right=True)
    return _look_up(_constant(counts, torch.int32, z), _quarters(z.mul(4), thresholds))


def _quarter_table(z: Tensor, thresholds: tuple[float, ...]) -> tuple[int, ...] | None:
    return None if torch.compiler.is_compiling() or not z.is_cpu or z.requires_grad else _counts_by_quarter(thresholds)


def _quarters(fourfold: Tensor, thresholds: tuple[float, ...]) -> Tensor:
    """The places in that table, given four times the values, which it overwrites."""
    first, last = int(4 * thresholds[0]) - 1, int(4 * thresholds[-1])
    return fourfold.floor_().float().sub_(first).clamp_(0, last - first).nan_to_num_().int()


@lru_cache(maxsize=64)
def _counts_by_quarter(thresholds: tuple[float, ...]) -> tuple[int, ...] | None:
    """The count at each multiple of ¼, from just below the first threshold, if the thresholds are such multiples.

    On a CPU, reading this table is several times faster than a binary search.
    """
    if not thresholds or any(4 * threshold % 1 or abs(threshold) > 256 for threshold in thresholds):
        return None
    quarters = range(int(4 * thresholds[0]) - 1, int(4 * thresholds[-1]) + 1)
    return tuple(bisect_right(thresholds, quarter / 4) for quarter in quarters)


def _look_up(table: Tensor, indices: Tensor) -> Tensor:
    return table.index_select(0, indices.flatten().int()).view(indices.shape)


def _constant(values: tuple[float, ...], dtype: torch.dtype, like: Tensor) -> Tensor:
    # Copying the values to a GPU blocks the host, so it happens once. Tensors that only trace are not kept.
    traced = type(like) is not Tensor or torch.compiler.is_compiling()
    return (_on_device.__wrapped__ if traced else _on_device)(values, dtype, like.device)


@lru_cache(maxsize=64)
def _on_device(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)
