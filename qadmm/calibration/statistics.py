"""Sums over a layer's inputs, from which the error of any weight in its place follows."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.capture.uses import Use, take
from qadmm.calibration.metric import Metric, has_fast_bfloat16

_CHUNK_ELEMENTS = 1 << 21
_PATCHES_PER_INPUT = 32
_LEAST_PATCHES = 8192
_LEAST_GROUPED_PATCHES = 2048
_BLOCK = 192


class Sample(NamedTuple):
    """What one batch feeds a layer: in the model as quantized so far, and in the float model if that is known."""

    use: Use
    reference: Use | None = None


@dataclass
class Statistics:
    """With X the inputs in the quantized model and F those in the float model, one sample a row.

    Each tensor starts with an axis of groups, which serve equal shares of the output channels. The miss M is what the
    float weight W lacks of the wanted output: (F - X)Wᵀ, plus the error of a residual stream that it is added to. It is
    summed in one of two ways, whichever is cheaper.
    """

    gram: Tensor
    """XᵀX"""
    count: float
    """The rows of X, before any were thinned."""
    total: Tensor | None = None
    """The sum of the rows of X, as [groups, 1, inputs]."""
    drift: Tensor | None = None
    """(F - X)ᵀ[X 1]"""
    miss: Tensor | None = None
    """Mᵀ[X 1]"""
    samples: int = 0
    """The rows that were summed."""
    independent: int = 0
    """How many independent samples they are worth. The patches of one image count as the root of their number."""
    metrics: dict[float, Metric] = field(default_factory=dict, repr=False)
    """Kept for the next layer with the same inputs, by the share of the mean that was taken out."""

    def __add__(self, other: "Statistics") -> "Statistics":
        pairs = [(getattr(self, one.name), getattr(other, one.name)) for one in fields(self)[:-1]]
        return Statistics(*(b if a is None else a if b is None else a + b for a, b in pairs))

    @property
    def is_finite(self) -> bool:
        return all(part is None or bool(part.sum().isfinite()) for part in (self.gram, self.drift, self.miss))


class _Rows(NamedTuple):
    """A piece of the samples, each part as [groups, rows, width]."""

    inputs: Tensor
    reference: Tensor | None
    stream_error: Tensor | None


def gather(samples: Sequence[Sample], weight: Callable[[], Tensor] | None = None, share: float = 1.0) -> Statistics:
    """Sum over the samples, which are a `share` of all that the layer will be given.

    With `weight`, which gives W as [outputs, inputs], the miss is summed in place of the drift. Neighbouring patches
    of an image say much the same, so a convolution's are thinned at random.
    """
    first = samples[0].use
    for sample in samples:
        sample.use.check()
    width, groups, device = first.width, first.window.groups if first.window else 1, first.inputs.device
    wanted = share * max(_LEAST_PATCHES if groups == 1 else _LEAST_GROUPED_PATCHES, _PATCHES_PER_INPUT * width)
    kept = min(1.0, wanted / max(sum(use.count for use, _ in samples if use.window), 1))
    generator = torch.Generator().manual_seed(0)
    sums = _Sums(groups, width, device, weight)
    with torch.autocast(device.type, enabled=False), torch.no_grad():
        for sample in samples:
            for rows in _pieces(sample, _chosen_rows(sample.use, kept, generator), groups * width, sums.outputs):
                sums.add(rows)
        return sums.statistics(1 / kept, sum(_worth(use) for use, _ in samples))


def _worth(use: Use) -> float:
    if use.window is None:
        return use.count
    return math.sqrt(use.count * use.inputs.shape[: -len(use.window.kernel) - 1].numel())


class _Sums:
    def __init__(self, groups: int, width: int, device: torch.device, weight: Callable[[], Tensor] | None) -> None:
        self._gram = torch.zeros(groups, width, width, device=device, dtype=torch.float32)
        self._total, self._count = torch.zeros_like(self._gram[:, :1]), 0
        # bfloat16 is enough for the products with F - X, which make up only a correction.
        self._dtype = torch.bfloat16 if groups == 1 and width >= 256 and has_fast_bfloat16(device) else torch.float32
        self._weight = None if weight is None else weight().unflatten(0, (groups, -1)).to(self._dtype)
        self._cross: Tensor | None = None
        self.outputs = 0 if self._weight is None else self._weight.shape[:2].numel()

    def add(self, rows: _Rows) -> None:
        x, width = rows.inputs.float(), self._gram.shape[-1]
        self._count += x.shape[1]
        self._total += x.sum(1, keepdim=True)
        block = _BLOCK if x.is_cpu and len(x) == 1 else width
        for start in range(0, width, block):  # the upper triangle is enough
            self._gram[:, start : start + block, start:].baddbmm_(x[..., start : start + block].mT, x[..., start:])
        if rows.reference is None:
            return
        error = (rows.reference - x).to(self._dtype)
        if self._weight is not None:
            error = error @ self._weight.mT
            error = error if rows.stream_error is None else error.add_(rows.stream_error)
        if self._cross is None:
            self._cross = x.new_zeros(len(x), error.shape[-1], width + 1)
        self._cross[..., :width] += error.mT @ x.to(self._dtype)
        self._cross[..., width] += error.sum(1, dtype=torch.float32)

    def statistics(self, scale: float, worth: float) -> Statistics:
        gram = self._gram.triu().add_(self._gram.triu(1).mT).mul_(scale)
        cross = None if self._cross is None else self._cross.mul_(scale)
        drift, miss = (cross, None) if self._weight is None else (None, cross)
        return Statistics(
            gram, self._count * scale, self._total * scale, drift, miss, self._count, min(self._count, int(worth))
        )


def _chosen_rows(use: Use, share: float, generator: torch.Generator) -> Tensor | None:
    """The rows to sum, or None for all: those that are not padding, and of patches only a share."""
    if use.window is None or share == 1:
        return None if use.kept is None else use.kept.nonzero()[:, 0]
    index = spread_sample(use.count, share, generator).to(use.inputs.device)
    return index if use.kept is None else index[use.kept[index]]


def spread_sample(count: int, share: float, generator: torch.Generator) -> Tensor:
    """About share * count indices on the CPU, one at random from each stretch of equal length."""
    size = int(count * share + torch.rand((), generator=generator, device="cpu"))
    places = torch.rand(size, generator=generator, device="cpu", dtype=torch.float64) + torch.arange(size, device="cpu")
    return places.mul_(count / max(size, 1)).long().clamp_max_(count - 1)


def _pieces(sample: Sample, index: Tensor | None, width: int, outputs: int) -> Iterator[_Rows]:
    use, window, count = sample.use, sample.use.window, sample.use.count
    reference, step = _reference_inputs(sample), max(256 if window else 1024, _CHUNK_ELEMENTS // width)
    if window is not None and index is None:
        index = torch.arange(count, device=use.inputs.device)
    arranged = (lambda x: x.reshape(count, use.width)) if window is None else window.patches
    sources = [None if x is None else arranged(x) for x in (use.inputs, reference)]
    streams = _streams(sample, outputs) if reference is not None else []
    for start in range(0, count if index is None else len(index), step):
        rows = slice(start, start + step) if index is None else index[start : start + step]
        if window is None:
            inputs, references = (None if x is None else x[rows].unsqueeze(0) for x in sources)
            parts = [stream.reshape(count, -1)[rows] for stream in streams]
        else:
            inputs, references = (None if x is None else window.rows(x, rows) for x in sources)  # type: ignore[arg-type]
            parts = [take(stream, rows, stream.dim() - 1) for stream in map(window.channels_last, streams)]  # type: ignore[arg-type]
        assert inputs is not None
        error = (parts[1].float() - parts[0]).unflatten(1, (len(inputs), -1)).transpose(0, 1) if parts else None
        yield _Rows(inputs, references, error)


def _streams(sample: Sample, outputs: int) -> list[Tensor]:
    """The residual stream in the quantized and in the float model, if both are known."""
    streams = [use.residual for use in sample if use is not None and use.residual is not None]
    if len(streams) < 2 or streams[0].shape != streams[1].shape or not sample.use.count:
        return []
    return streams if streams[0].numel() == sample.use.count * outputs else []


def _reference_inputs(sample: Sample) -> Tensor | None:
    """F, row for row. A token that the float model routes elsewhere keeps the row that it has in X."""
    use, reference = sample
    if reference is None or (use.tokens is None) != (reference.tokens is None):
        return None
    if use.tokens is None or reference.tokens is None:
        return reference.inputs if reference.inputs.shape == use.inputs.shape else None
    if not len(reference.tokens):
        return None
    tokens, order = reference.tokens.sort()
    places = torch.searchsorted(tokens, use.tokens).clamp_max_(len(tokens) - 1)
    return reference.inputs[order[places]].where((tokens[places] == use.tokens).unsqueeze(1), use.inputs)


class Gatherer:
    """Gathers statistics, but only once for consecutive layers that read the same tensors, as query and key do."""

    def __init__(self) -> None:
        self._sources: list[tuple[weakref.ref[Tensor], int]] = []
        self._statistics: Statistics | None = None

    def __call__(self, samples: Sequence[Sample], weight: Callable[[], Tensor], outputs: int) -> Statistics:
        uses = [use for sample in samples for use in sample if use is not None]
        tensors, has_residual = [use.inputs for use in uses], any(use.residual is not None for use in uses)
        is_shareable = not has_residual and not any(use.window or use.inputs.is_inference() for use in uses)
        unchanged = len(tensors) == len(self._sources) and all(
            source() is tensor and version == tensor._version
            for tensor, (source, version) in zip(tensors, self._sources, strict=True)
        )
        if is_shareable and unchanged and self._statistics is not None:
            return self._statistics
        self._sources, self._statistics = [], None  # make room first
        groups = uses[0].window.groups if uses[0].window else 1
        if has_residual or 2 * outputs < groups * uses[0].width:
            return gather(samples, weight)
        statistics = gather(samples)
        if is_shareable:
            self._sources = [(weakref.ref(tensor), tensor._version) for tensor in tensors]
            self._statistics = statistics
        return statistics
