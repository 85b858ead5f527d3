"""A grid with any levels."""

import math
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
    """Any set of levels times a fitted scale, such as NF4 or powers of two. A code indexes the sorted levels."""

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
        return z.copy_(self.decode(self.encode(z), z.dtype))

    def soft_project_(self, z: Tensor, softness: Tensor) -> Tensor:
        gaps = torch.bucketize(z.contiguous(), self._table(z, z.dtype)[1:-1])
        below, above = self.decode(gaps, z.dtype), self.decode(gaps + 1, z.dtype)
        return z.copy_(((z - (below + above) / 2) / softness).add_((below + above) / 2).clamp_(below, above))

    def encode(self, z: Tensor) -> Tensor:
        table = self._table(z, z.dtype)
        return torch.bucketize(z.contiguous(), (table[1:] + table[:-1]) / 2, right=True).to(self.code_dtype)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return self._table(codes, dtype).index_select(0, codes.flatten().int()).view(codes.shape)

    def holds(self, codes: Tensor) -> Tensor:
        return (codes >= 0) & (codes <= len(self.levels) - 1)

    def _table(self, like: Tensor, dtype: torch.dtype) -> Tensor:
        # Copying the levels to a GPU blocks the host, so it happens once. Tensors that only trace are not kept.
        traced = type(like) is not Tensor or torch.compiler.is_compiling()
        return (_table.__wrapped__ if traced else _table)(self.levels, dtype, like.device)


@lru_cache(maxsize=64)
def _table(levels: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(levels, dtype=dtype).to(device)
