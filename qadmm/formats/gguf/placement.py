"""How a tensor of the file is made from the model's parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Transform(NamedTuple):
    """x ↦ gain·(x + shift), or with `is_decay` x ↦ −exp(x), which is how llama.cpp stores a state's decay rate."""

    shift: float = 0.0
    gain: float = 1.0
    is_decay: bool = False

    def apply(self, values: Tensor) -> Tensor:
        if self == UNCHANGED:
            return values
        return -values.float().exp() if self.is_decay else (values.float() + self.shift) * self.gain

    def undo(self, values: Tensor) -> Tensor:
        if self == UNCHANGED:
            return values
        return values.float().neg().log() if self.is_decay else values.float() / self.gain - self.shift


UNCHANGED, PLUS_ONE, DECAY = Transform(), Transform(shift=1.0), Transform(is_decay=True)


@dataclass(frozen=True, eq=False)
class Placement:
    """The matrices of the `sources` are stacked. Then rows are picked, columns moved and values transformed."""

    sources: tuple[str, ...]
    rows: Tensor | None = None
    """For each row of the tensor, its row in the stack, or −1 for zeros. None takes all, in order."""
    columns: Tensor | None = None
    is_transposed: bool = False
    """Whether the result is the tensor with its last two axes swapped."""
    transform: Transform = UNCHANGED

    def run(self, inputs: int) -> int:
        """The length of the runs of inputs that stay together, so that blocks which divide it survive."""
        if self.is_transposed or self.transform != UNCHANGED:
            return 1
        if self.columns is None:
            return inputs
        starts = (self.columns.diff() != 1).nonzero().flatten() + 1
        return math.gcd(inputs, *starts.tolist(), *self.columns[starts].tolist())

    def values(self, matrices: Sequence[Tensor], shape: tuple[int, ...]) -> Tensor:
        matrix = self._picked(matrices)
        matrix = self.transform.apply(matrix if self.columns is None else matrix[:, self.columns])
        return matrix.reshape(*shape[:-2], shape[-1], shape[-2]).mT if self.is_transposed else matrix.reshape(shape)

    def blocks(self, matrices: Sequence[Tensor], block_size: int) -> Tensor:
        """The tensor's bytes, from those of each source as [rows, bytes]. A block of zero bytes holds zeros."""
        data = self._picked(matrices)
        if self.columns is None:
            return data
        order = self.columns[::block_size] // block_size
        return data.unflatten(1, (len(order), -1))[:, order]

    def restore(self, values: Tensor, matrices: Sequence[Tensor]) -> None:
        """The inverse of `values`: write the tensor's rows to where they came from."""
        found = self.transform.undo(values.mT if self.is_transposed else values).reshape(-1, matrices[0].shape[1])
        found = found if self.columns is None else found[:, self.columns.argsort()]
        for matrix, (taken, rows) in zip(matrices, self.parts([len(one) for one in matrices]), strict=True):
            matrix[rows] = found[taken].to(matrix.dtype)

    def parts(self, lengths: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
        """For sources with these numbers of rows: a mask of the tensor's rows that each gives, and its own rows."""
        rows = torch.arange(sum(lengths), device="cpu") if self.rows is None else self.rows
        parts, start = [], 0
        for length in lengths:
            taken = (rows >= start) & (rows < start + length)
            parts.append((taken, rows[taken] - start))
            start += length
        return parts

    def _picked(self, matrices: Sequence[Tensor]) -> Tensor:
        stack = matrices[0] if len(matrices) == 1 else torch.cat(list(matrices))
        return stack if self.rows is None else stack[self.rows].masked_fill_((self.rows < 0).unsqueeze(1), 0)


def is_rounding_of(stored: Tensor, values: Tensor, transform: Transform, precision: float) -> bool:
    """Whether a file's values are the transformed `values`, but for a relative error of `precision`."""
    pairs = zip(stored.flatten().split(1 << 22), values.flatten().split(1 << 22), strict=True)
    floor = 1e-7 if transform == UNCHANGED else 1e-6  # float16's smallest step, and the rounding of the transform
    return all(
        torch.allclose(one.float(), other.float(), precision, floor + precision * transform.shift)
        for one, other in pairs
    )
