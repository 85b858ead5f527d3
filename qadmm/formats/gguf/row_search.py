"""Finds which row of a pool each row of a matrix is, although quantization or training may have moved the pool's.

Rows are compared by |a − b|² / (|a|² + |b|²), which is 0 for equal rows and near 1 for unrelated ones. Values alone
cannot tell equal rows apart. But converters move rows only in regular patterns, so the pattern of the others can.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

NEAR = 0.6
"""The distance up to which two matrices can be the same weight. Rounding to one bit gives 0.22."""
_EQUAL = 1e-4  # distances below this are the rounding of a float type
_PROBES, _CHUNK = 64, 1 << 24
_CLEARLY_NEARER, _FAR_NEARER = 0.75, 0.5
_REGULAR_SHARE = 0.9


def distance(one: Tensor, other: Tensor, dim: int | None = None) -> Tensor:
    return ((one - other).square().sum(dim) / (one.square().sum(dim) + other.square().sum(dim))).nan_to_num(0.0)


def find_rows(wanted: Tensor, pool: Tensor, guesses: Sequence[Tensor], owners: Tensor | None = None) -> Tensor | None:
    """The index in `pool` of each row of `wanted`, or None if they are not all there beyond doubt.

    `guesses` are tried before a search. `owners` numbers the matrices that the pool is stacked from.
    """
    guess = min(guesses, key=lambda index: float(distance(wanted, pool[index])), default=None)
    if guess is not None and distance(wanted, pool[guess]) < NEAR and not _is_refuted(guess, wanted, pool):
        return guess
    probes, is_sure = _nearest(wanted[spread(len(wanted), 4 * _PROBES)], pool)
    if 2 * is_sure.sum() < len(is_sure):
        return None
    kept = torch.arange(len(pool), device="cpu")
    kept = kept if owners is None else kept[torch.isin(owners, owners[probes[is_sure]])]
    index, is_sure = _nearest(wanted, pool[kept])
    is_sure &= torch.bincount(index[is_sure], minlength=len(kept))[index] == 1
    index = _continued(index.where(is_sure, -1), len(kept))
    return kept[index] if index.min() >= 0 and distance(wanted, pool[kept[index]]) < NEAR else None


def spread(length: int, most: int) -> Tensor:
    """At most so many indices, evenly from the first to the last."""
    return torch.linspace(0, length - 1, min(length, most), dtype=torch.float64, device="cpu").round().long()


def _two_nearest(rows: Tensor, pool: Tensor) -> tuple[Tensor, Tensor]:
    """The distances and indices, each as [rows, 2]."""
    energies, found = pool.square().sum(1), []
    for part in rows.split(max(1, _CHUNK // len(pool))):
        similar = (part @ pool.T).mul_(2).div_(part.square().sum(1, keepdim=True) + energies).nan_to_num_(1.0)
        found.append(similar.topk(min(2, len(pool))))
    return (1 - torch.cat([one.values for one in found])).clamp_min(0), torch.cat([one.indices for one in found])


def _nearest(rows: Tensor, pool: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's nearest, and whether that is near and clearly nearer than the next."""
    distances, indices = _two_nearest(rows, pool)
    return indices[:, 0], (distances[:, 0] < NEAR) & (distances[:, 0] + _EQUAL < _CLEARLY_NEARER * distances[:, -1])


def _is_refuted(guess: Tensor, wanted: Tensor, pool: Tensor) -> bool:
    """Whether some row and some row of the pool are both far nearer to each other than to their guessed partners."""
    own = distance(wanted, pool[guess], 1)
    probes = torch.cat([spread(len(own), _PROBES), own.topk(min(_PROBES, len(own))).indices])
    distances, indices = _two_nearest(wanted[probes], pool)
    in_pool = own.new_ones(len(pool)).index_put_((guess,), own)
    return bool(
        (distances[:, 0] + _EQUAL < _FAR_NEARER * own[probes].minimum(in_pool[indices[:, 0]]).clamp_max(NEAR)).any()
    )


def _continued(index: Tensor, pool_length: int) -> Tensor:
    """Fill the entries that are −1 from a regular pattern of the others: index[i + lag] = index[i] + step."""
    for lag, step in _patterns(index) if index.min() < 0 else ():
        while True:
            open_count = int((index < 0).sum())
            for sign in (1, -1):
                rows = (index < 0).nonzero().flatten()
                rows = rows[(rows >= sign * lag) & (rows < len(index) + sign * lag)]
                known = index[rows - sign * lag]
                implied = known + sign * step
                fits = (known >= 0) & (implied >= 0) & (implied < pool_length) & ~torch.isin(implied, index)
                index[rows[fits]] = implied[fits]
            if (index < 0).sum() in (0, open_count):
                break
    return index


def _patterns(index: Tensor) -> list[tuple[int, int]]:
    """The lags at which nearly all known entries differ by one step, with that step. The most regular come first."""
    found = []
    for lag in (lag for lag in range(1, len(index) // 2 + 1) if len(index) % lag == 0):
        steps = (index[lag:] - index[:-lag])[(index[lag:] >= 0) & (index[:-lag] >= 0)]
        if len(steps):
            step = int(steps.mode().values)
            found.append((-float((steps == step).float().mean()), lag, step))
    return [(lag, step) for share, lag, step in sorted(found) if -share >= _REGULAR_SHARE]
