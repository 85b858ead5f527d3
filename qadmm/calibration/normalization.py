"""New running statistics for a BatchNorm whose inputs quantization has changed."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.errors import QadmmError


class Moments(NamedTuple):
    mean: Tensor
    variance: Tensor


def pooled(batches: Sequence[tuple[int, Tensor, Tensor]]) -> Moments | None:
    """The mean and the unbiased variance over all batches, from their `batch_moments`. None without two values."""
    sizes = [size for size, _, _ in batches]
    if sum(sizes) < 2:
        return None
    means, variances = (torch.stack([batch[index] for batch in batches]) for index in (1, 2))  # type: ignore[misc]
    counts = means.new_tensor(sizes)
    mean = counts @ means / sum(sizes)
    variance = counts @ (variances + (means - mean).square()) / (sum(sizes) - 1)
    if not (mean + variance).isfinite().all():
        raise QadmmError("Non-finite activations (NaN or infinity) reach a BatchNorm layer.")
    return Moments(mean, variance)


def batch_moments(batch: Tensor) -> tuple[int, Tensor, Tensor]:
    """The count, the mean and the variance of each channel on axis 1, on the CPU.

    They come from sums and norms, which are several times faster than var_mean and exist on every device.
    """
    values = batch.float().reshape(len(batch), batch.shape[1], -1)
    count = values.numel() // values.shape[1]
    mean = values.sum(2).sum(0) / count
    squares = torch.linalg.vector_norm(values, dim=2).square_().sum(0) / count
    variance = squares - mean.square()
    if len(inexact := (variance < 1e-2 * squares).nonzero()[:, 0]):  # a large mean has cancelled the digits
        variance[inexact] = values[:, inexact].var((0, 2), correction=0)
    return count, mean.cpu(), variance.cpu()


def corrected(stored: Moments, quantized: Moments, exact: Moments, epsilon: float) -> Moments:
    """Move the stored statistics by the difference between the quantized and the float model on the same batches.

    The layer's output then has the float model's mean and variance there. Stored statistics come from far more data
    than a calibration has, and what is peculiar to these batches cancels.
    """
    ratio = (quantized.variance + epsilon) / (exact.variance + epsilon)
    variance = ((stored.variance.float() + epsilon) * ratio - epsilon).clamp_min(0)
    ratio = (variance + epsilon) / (stored.variance.float() + epsilon)
    return Moments(quantized.mean + (stored.mean.float() - exact.mean) * ratio.sqrt(), variance)
