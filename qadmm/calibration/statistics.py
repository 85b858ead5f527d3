"""Second moments of a layer's inputs, and the moments that BatchNorm keeps."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.form import Form
from qadmm.calibration.inputs import Use, token_rows

_CHUNK_ELEMENTS = 1 << 21
_PATCHES_PER_INPUT = 32
_LEAST_PATCHES = 8192
_BLOCK = 192


class Sample(NamedTuple):
    """What one batch feeds a layer: in the model as quantized so far, and in the float model if that is known."""

    use: Use
    reference: Use | None = None
    mask: Tensor | None = None


@dataclass
class Statistics:
    """With X the inputs in the quantized model and F those in the float model, one sample a row.

    Both are [groups, inputs, inputs], where each group serves an equal share of the output channels.
    """

    gram: Tensor
    """XᵀX"""
    count: int
    """The rows of X."""
    drift: Tensor | None = None
    """(F - X)ᵀX"""

    @cached_property
    def form(self) -> Form:
        return Form(self.gram, self.count)

    def __add__(self, other: "Statistics") -> "Statistics":
        drifts = [drift for drift in (self.drift, other.drift) if drift is not None]
        return Statistics(
            self.gram + other.gram, self.count + other.count, sum(drifts[1:], drifts[0]) if drifts else None
        )


def gather(samples: Sequence[Sample], inputs: int, share: float = 1.0) -> Statistics:
    """Sum over the samples, which are a `share` of all that the layer will be given.

    Neighbouring patches of an image say much the same, so a convolution's are thinned at random.
    """
    for sample in samples:
        sample.use.check(inputs)
    patches = sum(use.window.positions(use.inputs[0]) for use, _, _ in samples if use.window)
    kept = min(1.0, share * max(_LEAST_PATCHES, _PATCHES_PER_INPUT * inputs) / max(patches, 1))
    generator = torch.Generator().manual_seed(0)
    parts = [
        _sum_products(_rows(samples, part, inputs, kept, generator), inputs, samples[0].use.inputs[0].device)
        for part in range(max(len(sample.use.inputs) for sample in samples))
    ]
    drifts = [part.drift / kept for part in parts if part.drift is not None]
    gram = torch.cat([part.gram for part in parts]) / kept
    return Statistics(gram, min(part.count for part in parts), torch.cat(drifts) if len(drifts) == len(parts) else None)


class Gatherer:
    """Gathers statistics, but only once for consecutive layers that read the same tensors, as query and key do."""

    def __init__(self) -> None:
        self._sources: list[tuple[weakref.ref[Tensor], int]] = []
        self._statistics: Statistics | None = None

    def __call__(self, samples: Sequence[Sample], inputs: int) -> Statistics:
        uses = [use for sample in samples for use in (sample.use, sample.reference) if use is not None]
        tensors = [tensor for use in uses for tensor in use.inputs]
        if any(use.window for use in uses) or any(tensor.is_inference() for tensor in tensors):  # those lack a version
            return gather(samples, inputs)
        unchanged = len(tensors) == len(self._sources) and all(
            source() is tensor and version == tensor._version
            for tensor, (source, version) in zip(tensors, self._sources, strict=True)
        )
        if self._statistics is None or not unchanged:
            self._sources = [(weakref.ref(tensor), tensor._version) for tensor in tensors]
            self._statistics = None  # make room first
            self._statistics = gather(samples, inputs)
        return self._statistics


def _rows(
    samples: Sequence[Sample], part: int, inputs: int, kept: float, generator: torch.Generator
) -> Iterator[list[Tensor]]:
    """Yield [X] or [X, F] in pieces of shape [groups, rows, inputs]."""
    for use, reference, mask in samples:
        sources = [one.inputs[part % len(one.inputs)] for one in (use, reference) if one is not None]
        if use.window is None:
            step = max(1024, _CHUNK_ELEMENTS // inputs)
            yield from map(list, zip(*(token_rows(x, mask).split(step, 1) for x in sources), strict=True))
            continue
        count = use.window.positions(sources[0])
        index = torch.arange(count) if kept == 1 else (torch.rand(count, generator=generator) < kept).nonzero()[:, 0]
        if len(index):
            patches = [use.window.patches(x) for x in sources]
            for piece in index.to(sources[0].device).split(max(256, _CHUNK_ELEMENTS // (inputs * use.window.groups))):
                yield [use.window.rows(view, piece) for view in patches]


def _sum_products(pieces: Iterator[list[Tensor]], inputs: int, device: torch.device) -> Statistics:
    total = None
    for piece in pieces:
        x = piece[0].float()
        if total is None:
            total = Statistics(x.new_zeros(len(x), inputs, inputs), 0)
        total.count += x.shape[1]
        block = _BLOCK if x.is_cpu and len(x) == 1 else inputs
        for start in range(0, inputs, block):  # the upper triangle is enough
            total.gram[:, start : start + block, start:].baddbmm_(x[..., start : start + block].mT, x[..., start:])
        if len(piece) > 1:
            if total.drift is None:
                total.drift = torch.zeros_like(total.gram)
            total.drift.baddbmm_((piece[1].float() - x).mT, x)
    if total is None:
        return Statistics(torch.zeros(1, inputs, inputs, device=device), 0)
    total.gram = total.gram.triu() + total.gram.triu(1).mT
    return total


def channel_moments(batches: Sequence[Tensor]) -> tuple[Tensor, Tensor] | None:
    """The mean and the unbiased variance along axis 1, over all batches together. None without two values."""
    batches = [batch for batch in batches if batch.numel()]
    sizes = [batch.numel() // batch.shape[1] for batch in batches]
    if sum(sizes) < 2:
        return None
    moments = [torch.batch_norm_update_stats(batch.float(), None, None, 0.0) for batch in batches]
    means, variances = (torch.stack(column) for column in zip(*moments, strict=True))
    counts = means.new_tensor(sizes)
    mean = counts @ means / sum(sizes)
    return mean, counts @ (variances + (means - mean).square()) / (sum(sizes) - 1)
