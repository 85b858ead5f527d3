"""Accumulates a layer's Hessian H = XᵀX, and what earlier layers' errors ask it to correct."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.capture.uses import Use, take
from qadmm.calibration.metric import InputMetric, has_fast_bfloat16, positive_median

_CHUNK_ELEMENTS = 1 << 21
_PATCHES_PER_INPUT = 32
_LEAST_PATCHES = 8192
_LEAST_GROUPED_PATCHES = 2048
_BLOCK = 192
_GAIN_RIDGE = 0.1  # a channel whose norm has a gain near 0 cannot correct the stream
_HELD_BATCHES, _HELD_ROWS, _HELD_GROUPED_ROWS = 4, 256, 16


class Sample(NamedTuple):
    """What one batch feeds a layer: in the model as quantized so far, and in the float model if that is known."""

    use: Use
    reference: Use | None = None
    importance: Tensor | None = None
    """For each row, how much an error in its output changes the model's."""
    norm_gain: Tensor | None = None
    """That of an RMS norm between the layer and the residual stream."""


@dataclass
class Statistics:
    """With X the inputs in the quantized model and F those in the float model, one sample a row, times its weight.

    Each field is a sum over batches, and each tensor starts with an axis of groups, which serve equal shares of the
    output channels. The deficit D is what the float weight W lacks of the wanted output: (F - X)Wᵀ, plus the error of a
    residual stream that it is added to. It is summed in one of two ways, whichever is cheaper.
    """

    gram: Tensor
    """XᵀX"""
    count: float
    """The weights of the rows of X, before any were thinned."""
    total: Tensor | None = None
    """The sum of the rows of X, as [groups, 1, inputs]."""
    drift: Tensor | None = None
    """(F - X)ᵀ[X 1]"""
    deficit: Tensor | None = None
    """Dᵀ[X 1]"""
    samples: int = 0
    """The rows that were summed."""
    independent: float = 0
    """How many independent samples they are worth. The patches of one image count as the root of their number."""
    held_inputs: Tensor | None = None
    """Some rows of [X 1] for cross-validation. Each of the first batches fills a stretch of its own; the rest is 0."""
    held_errors: Tensor | None = None
    """The same rows of F - X or of D."""
    patches: int = 0
    """The rows that are a convolution's patches."""
    metrics: dict[float, InputMetric] = field(default_factory=dict, repr=False)
    """Kept for the next layer with the same inputs, by the share of the mean that was taken out."""

    def __add__(self, other: "Statistics") -> "Statistics":
        pairs = [(getattr(self, one.name), getattr(other, one.name)) for one in fields(self)[:-1]]
        return Statistics(*(b if a is None else a if b is None else a + b for a, b in pairs))

    @property
    def is_finite(self) -> bool:
        return all(part is None or bool(part.sum().isfinite()) for part in (self.gram, self.drift, self.deficit))


class _Piece(NamedTuple):
    """Some rows of a sample, each part as [groups, rows, width]."""

    inputs: Tensor
    reference: Tensor | None
    stream_error: Tensor | None
    importance: Tensor | None


def gather(
    samples: Iterable[Sample],
    weight: Callable[[], Tensor] | None = None,
    share: float = 1.0,
    patches: int | None = None,
) -> Statistics:
    """Sum over the samples, which are a `share` of all that the layer will be given.

    With `weight`, which gives W as [outputs, inputs], the deficit is summed in place of the drift. Neighbouring patches
    of an image say much the same, so a convolution's are thinned at random. If their number is given as `patches`, no
    sample is kept once it has been summed.
    """
    if patches is None:
        samples = list(samples)
        patches = sum(sample.use.count for sample in samples if sample.use.window)
    sums: _Sums | None = None
    for sample in samples:
        use = sample.use
        use.check()
        with torch.autocast(use.inputs.device.type, enabled=False), torch.no_grad():
            sums = sums or _Sums(use, weight, share / max(patches, 1))
            sums.add(sample)
    assert sums is not None
    return sums.statistics()


class _Sums:
    def __init__(self, use: Use, weight: Callable[[], Tensor] | None, share_per_patch: float) -> None:
        width, groups, device = use.width, use.window.groups if use.window else 1, use.inputs.device
        wanted = max(_LEAST_PATCHES if groups == 1 else _LEAST_GROUPED_PATCHES, _PATCHES_PER_INPUT * width)
        self._kept = min(1.0, wanted * share_per_patch) if use.window else 1.0
        self._gram = torch.zeros(groups, width, width, device=device, dtype=torch.float32)
        self._total, self._mass = torch.zeros_like(self._gram[:, :1]), self._gram.new_zeros(())
        self._rows, self._patches, self._worth = 0, 0, 0.0
        # bfloat16 is enough for the products with F - X, which make up only a correction.
        self._dtype = torch.bfloat16 if groups == 1 and width >= 256 and has_fast_bfloat16(device) else torch.float32
        self._weight = None if weight is None else weight().unflatten(0, (groups, -1)).to(self._dtype)
        self._cross: Tensor | None = None
        self._slot = _HELD_ROWS if groups == 1 else _HELD_GROUPED_ROWS
        self._held = self._gram.new_zeros(groups, _HELD_BATCHES * self._slot, width + 1)
        self._held_errors: Tensor | None = None

    def add(self, sample: Sample) -> None:
        use, outputs = sample.use, 0 if self._weight is None else self._weight.shape[:2].numel()
        index = _chosen_rows(use, self._kept, torch.Generator().manual_seed(use.batch))
        count = use.count if index is None else len(index)
        held = min(self._slot, count // 2) if use.batch < _HELD_BATCHES and not use.call else 0
        for piece in _pieces(sample, index, self._total.numel(), outputs):
            self._add_piece(piece, sample.norm_gain, use.batch, held)
            held = 0
        self._rows += count
        self._patches += count if use.window else 0
        images = use.inputs.shape[: -len(use.window.kernel) - 1].numel() if use.window else count
        self._worth += min(count, math.sqrt(use.count * images))

    def _add_piece(self, piece: _Piece, norm_gain: Tensor | None, batch: int, held: int) -> None:
        x, width = piece.inputs.float(), self._gram.shape[-1]
        error = None if piece.reference is None else self._errors(piece, x, norm_gain)
        roots = x.new_ones(1, x.shape[1], 1)
        if piece.importance is not None:
            roots = piece.importance.float().sqrt().view_as(roots)
            x, error = x * roots, None if error is None else error.mul_(roots)
        self._mass += roots.square().sum()
        self._total += roots.mT @ x
        block = _BLOCK if x.is_cpu and len(x) == 1 else width
        for start in range(0, width, block):  # the upper triangle is enough
            self._gram[:, start : start + block, start:].baddbmm_(x[..., start : start + block].mT, x[..., start:])
        # Held-out rows are consecutive, so that they are whole sequences, and lie elsewhere in each batch.
        held = min(held, x.shape[1])
        first, slot = held and held * (batch % (x.shape[1] // held)), batch * self._slot
        source, place = slice(first, first + held), slice(slot, slot + held)
        self._held[:, place, :width], self._held[:, place, width:] = x[:, source], roots[:, source]
        if error is None:
            return
        if self._cross is None or self._held_errors is None:
            self._cross = x.new_zeros(len(x), error.shape[-1], width + 1)
            self._held_errors = x.new_zeros(*self._held.shape[:2], error.shape[-1])
        self._cross[..., :width] += error.mT @ x.to(self._dtype)
        self._cross[..., width:] += error.mT @ roots.to(self._dtype)
        self._held_errors[:, place] = error[:, source]

    def _errors(self, piece: _Piece, x: Tensor, norm_gain: Tensor | None) -> Tensor:
        """Rows of F - X or, where the weight is known, of the deficit."""
        assert piece.reference is not None
        error, stream_error = (piece.reference - x).to(self._dtype), piece.stream_error
        if self._weight is None:
            return error
        error = error @ self._weight.mT
        if stream_error is None:
            return error
        if norm_gain is None:
            return error.add_(stream_error)
        # The norm multiplies a change by its gain over the row's size.
        outputs = (x.to(self._dtype) @ self._weight.mT).float()
        size, squares = outputs.square().mean(-1, keepdim=True), norm_gain.square()
        error = error + stream_error * size.sqrt() * (norm_gain / (squares + _GAIN_RIDGE * positive_median(squares)))
        return error.to(self._dtype)

    def statistics(self) -> Statistics:
        scale = 1 / self._kept
        gram = self._gram.triu().add_(self._gram.triu(1).mT).mul_(scale)
        cross = None if self._cross is None else self._cross.mul_(scale)
        return Statistics(
            gram,
            float(self._mass) * scale,
            self._total * scale,
            drift=cross if self._weight is None else None,
            deficit=None if self._weight is None else cross,
            samples=self._rows,
            independent=self._worth,
            held_inputs=self._held.mul_(scale**0.5),
            held_errors=None if self._held_errors is None else self._held_errors.mul_(scale**0.5),
            patches=self._patches,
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


def _pieces(sample: Sample, index: Tensor | None, width: int, outputs: int) -> Iterator[_Piece]:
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
        yield _Piece(inputs, references, error, None if sample.importance is None else sample.importance[rows])


def _streams(sample: Sample, outputs: int) -> list[Tensor]:
    """The residual stream in the quantized and in the float model, if both are known."""
    streams = [use.residual for use in sample[:2] if use is not None and use.residual is not None]
    if len(streams) < 2 or streams[0].shape != streams[1].shape or not sample.use.count:
        return []
    return streams if streams[0].numel() == sample.use.count * outputs else []


def _reference_inputs(sample: Sample) -> Tensor | None:
    """F, row for row. A token that the float model routes elsewhere keeps the row that it has in X."""
    use, reference = sample[:2]
    if reference is None or (use.tokens is None) != (reference.tokens is None):
        return None
    if use.tokens is None or reference.tokens is None:
        return reference.inputs if reference.inputs.shape == use.inputs.shape else None
    return by_token(reference.inputs, reference.tokens, use.tokens, use.inputs)


def by_token(values: Tensor, tokens: Tensor, wanted: Tensor, others: Tensor) -> Tensor:
    """For each wanted token, the row of `values` that belongs to it, or else its own row of `others`."""
    if not len(tokens):
        return others
    tokens, order = tokens.sort()
    places = torch.searchsorted(tokens, wanted).clamp_max_(len(tokens) - 1)
    return values[order[places]].where((tokens[places] == wanted).unsqueeze(1), others)
