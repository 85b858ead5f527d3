"""The update of y that the published methods share."""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qadmm.grids import Grid, Scales
from qadmm.training.piece import Piece
from qadmm.training.stack import Stack
from qadmm.weights import Scheme


def project(
    stack: Stack[Any], values: Callable[[Piece], Tensor], chosen: Callable[[Piece], Tensor] | None = None
) -> None:
    """y ← P(values), after one step of Lloyd's algorithm on the scales. Only `chosen` weights change their codes.

    `values` is asked twice for each piece, and may read that piece of the old y.
    """
    state, grid = stack.state, stack.grid
    refitted = state.scales
    if grid.scaled:
        sums = [fit_sums(stack, piece, values(piece)) for piece in stack.pieces]
        refitted = stack.scheme.refit(stack.total_by_group(sums, count_fit_sums(stack)), state.scales)
    changes = []
    for piece in stack.pieces:
        scales, old = piece.place(refitted), piece.of(state.codes)
        codes = grid.encode(scales.to_levels(values(piece)))
        codes = codes if chosen is None else codes.where(chosen(piece), old)
        changes.append(measure_change(grid.decode(old, stack.dtype), grid.decode(codes, stack.dtype), scales))
        old.copy_(codes)
    state.set_scales(refitted)
    state.change.copy_(stack.total_by_layer(changes, 2).T)


def fit_sums(stack: Stack[Any], piece: Piece, values: Tensor) -> Tensor:
    """What the scheme needs to refit a piece's scales to `values`."""
    scales = piece.place(stack.state.scales)
    levels = centred(stack.grid.project_(scales.to_levels(values)), scales)
    return stack.scheme.sums(values, levels, sum_groups=piece.grouping.sum)


def count_fit_sums(stack: Stack[Any]) -> int:
    """The number of terms in `fit_sums`, which a process with empty shards must know too."""
    return _count_terms(stack.scheme)


@functools.cache
def _count_terms(scheme: Scheme) -> int:
    nothing = torch.empty(1, 1, device="meta")
    return len(scheme.sums(nothing, nothing, sum_groups=lambda values: values))


def centred(levels: Tensor, scales: Scales) -> Tensor:
    """Subtract the zero points, in place."""
    return levels if scales.zero is None else levels.sub_(scales.zero)


def decoded(grid: Grid, codes: Tensor, dtype: torch.dtype, spare: Tensor | None) -> Tensor:
    """The codes' levels, in `spare` if that saves new memory."""
    return spare.copy_(codes) if spare is not None and grid.affine == (1.0, 0.0) else grid.decode(codes, dtype)


def measure_change(old_levels: Tensor, levels: Tensor, scales: Scales) -> Tensor:
    """‖Δy‖² and the number of flips in each block. This overwrites `old_levels`."""
    moved = old_levels.sub_(levels).square_()
    distance = (moved.sum(2, keepdim=True) * scales.scale.square()).flatten(1).sum(1)
    return torch.stack([distance, moved.sign_().flatten(1).sum(1)])


def squared_norms(*parts: Tensor) -> Tensor:
    """[parts, blocks] squared norms of tensors that are shaped like a piece."""
    return torch.stack([torch.linalg.vector_norm(part.flatten(1), dim=1) for part in parts]).square_()


def round_seed(seed: int, step: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {step}".encode()).digest()[:8])


def _rows_and_layers(stack: Stack[Any], piece: Piece) -> Tensor:
    """Two columns: each row's number within its whole layer, and that layer's index."""
    pairs = [
        (layer.shard.rows.start + row, layer.index)
        for layer, _, rows in piece.members
        for row in range(rows.start, rows.stop)
    ]
    return stack.tensor(pairs, torch.int64).T.unsqueeze(2)


def random_choice(stack: Stack[Any], piece: Piece, probability: float, seed: int) -> Tensor:
    """ADMM-R's mask, as a hash of the seed and each weight's layer and position.

    A generator would give other masks on other devices and shards, and its state would have to be saved.
    """
    width = math.prod(stack.scheme.layout.shape[1:])
    row, index = piece.kept("rows", stack.state.codes, lambda _: _rows_and_layers(stack, piece), is_view=True)
    h = row * width + torch.arange(width, device=stack.device)
    for key in (seed & 0xFFFFFFFF, seed >> 32 & 0xFFFFFFFF, index):
        h.bitwise_xor_(h >> 16).add_(key).bitwise_and_(0xFFFFFFFF).mul_(0x45D9F3B).bitwise_and_(0xFFFFFFFF)
    return (h.bitwise_xor_(h >> 16) < int(probability * 2**32)).view(piece.shape)
