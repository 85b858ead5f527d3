"""Finds rows of inputs with outliers, and keeps a kernel that rounds its inputs to int8 accurate on them.

One input that is 500 times the others rounds all those in its block to zero. Which inputs are large is known only when
the model runs, so each row is looked at then. A row with outliers goes through the kernel as two: its int8 values, and
what they leave. That gives it 16 bits.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# The most that a row's peak may be of its typical size, by the bits of the weights, whose own error sets the standard.
# The typical size is the squared mean of square roots, which a few outliers hardly move. Normal inputs have about 6.
_LIMITS = {2: 64, 4: 64, 8: 28}
_BFLOAT16_LIMIT = 128


def outlier_rows(inputs: Tensor) -> Tensor:
    """The rows of [rows, inputs] on the CPU in which bfloat16 is too coarse for the zero points' share of a product."""
    roots = np.sqrt(np.abs(inputs.float().numpy(force=True)))
    return torch.from_numpy(np.flatnonzero(roots.max(1) * (roots.shape[1] / _BFLOAT16_LIMIT**0.5) > roots.sum(1)))


def guarded_product(product: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, block: int, bits: int) -> np.ndarray:
    """`product` of [rows, inputs], which rounds each `block` of a row to multiples of 1/127 of its peak."""
    roots, factor = np.abs(rows), rows.shape[1] / _LIMITS[bits] ** 0.5
    sums = np.add.reduce(np.sqrt(roots, out=roots), 1)
    # Few calls, since each takes a hundredth of a product with one row. argmax finds a NaN too.
    if roots.item(roots.argmax()) * factor <= sums.item(sums.argmin()) < math.inf:
        return product(rows)
    peaks = roots.max(1)
    is_finite = np.isfinite(peaks)
    (split,) = np.nonzero(is_finite & (peaks * factor > sums))
    coarse = _rounded(rows[split], block)
    both = np.concatenate([rows, rows[split] - coarse])
    both[split] = coarse
    result = product(both)
    result[split] += result[len(rows) :]
    result = result[: len(rows)]
    result[~is_finite] = np.nan  # rounding to int8 would hide it
    return result


def _rounded(rows: np.ndarray, block: int) -> np.ndarray:
    count, inputs = rows.shape
    padded = np.pad(rows, ((0, 0), (0, -inputs % block))) if inputs % block else rows
    blocks = padded.reshape(count, padded.shape[1] // block, block)
    steps = np.maximum(np.abs(blocks).max(2, keepdims=True) / np.float32(127), np.float32(1e-30))
    return (np.rint(blocks / steps) * steps).reshape(padded.shape)[:, :inputs]
