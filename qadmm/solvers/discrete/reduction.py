"""Lattice basis reduction by Lenstra, Lenstra and Lovász, in floating point."""

import math

import numpy as np
import torch
from torch import Tensor

_LOVASZ = 0.99
_MOST_SWAPS = 200_000  # any unimodular basis is valid, so stopping early costs only quality


def reduced_basis(gram: Tensor) -> Tensor:
    """An integer matrix B with determinant ±1 whose rows are short and nearly orthogonal in the norm √(xᵀ·gram·x).

    The algorithm is sequential, so it runs on the CPU whatever the device.
    """
    size = len(gram)
    # Row k holds vector k in orthogonal coordinates, which form a lower triangle, and then in integer ones.
    rows = np.hstack([torch.linalg.cholesky(gram.cpu()).numpy(), np.eye(size)])
    k, swaps = 1, 0
    while k < size and swaps < _MOST_SWAPS:
        _shorten(rows, k, k - 1)
        along, across = rows[k, k - 1], rows[k, k]
        if along**2 + across**2 < _LOVASZ * rows[k - 1, k - 1] ** 2:
            rows[[k - 1, k]] = rows[[k, k - 1]]
            rotation = np.array([[along, -across], [across, along]]) / math.hypot(along, across)
            rows[k - 1 :, k - 1 : k + 1] = rows[k - 1 :, k - 1 : k + 1] @ rotation
            k, swaps = max(k - 1, 1), swaps + 1
        else:
            while (long := np.flatnonzero(np.abs(rows[k, :k]) > 0.51 * np.abs(rows.diagonal()[:k]))).size:
                _shorten(rows, k, long[-1])
            k += 1
    return torch.from_numpy(rows[:, size:].copy()).to(gram.device)


def _shorten(rows: np.ndarray, k: int, by: int) -> None:
    if multiple := round(rows[k, by] / rows[by, by]):
        rows[k] -= multiple * rows[by]
