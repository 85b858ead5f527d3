"""One layer's least-squares objective, as a weighted distance from the best float values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.metric import InputMetric, Metric, Ridge, positive_median
from qadmm.calibration.statistics import Statistics
from qadmm.grids import Scales
from qadmm.weights import Scheme

_BIAS_PRIOR = 8  # the samples for which an unchanged bias counts
_FEWEST_HELD_OUT = 16
_PIECE_ROWS, _VALIDATED_OUTPUTS = 4096, 256
_LEAST_SPREAD = 1.04  # of G, below which solving the rows separately is as good, and faster
_SCARCE = 2  # samples for each input
_MOST_CHANGE = 3.0  # of W, relative to its size, over the relative error of a typical row
_MOST_STRETCH = 0.6


class Margins(NamedTuple):
    """How far a solve allows for data of another kind than it has seen."""

    inputs: float
    outputs: float
    light_error: float
    """A lightly damped correction is taken if it leaves less than this share of the damped one's error."""


WIDE = Margins(0.7, 0.7, 0.9)
_NARROW = Margins(0.1, 0.2, 1.0)  # a convolution's patches differ far less between kinds of image than tokens do


@dataclass(frozen=True, eq=False)
class LayerProblem:
    """Minimise tr(EᵀGEH) over the matrices Ŵ that the scheme can hold, with the error E = Ŵ - centre."""

    scheme: Scheme
    weight: Tensor
    centre: Tensor
    columns: Metric
    """H, or one for each group of rows."""
    rows: list[Metric] | None = None
    """The blocks on the diagonal of G. Without them the rows are separate problems."""
    zeros: Tensor | None = None
    """True for the entries that must be 0."""
    scales: Scales | None = None
    """Given if they are not free, because other rows share them."""

    @property
    def has_few_samples(self) -> bool:
        groups, _, inputs = self.columns.gram.shape
        return groups == 1 and isinstance(self.columns, InputMetric) and self.columns.count < _SCARCE * inputs

    def for_unseen_outputs(self) -> "LayerProblem":
        """Without G if there are fewer samples than outputs. It would move errors to the classes that none has."""
        assert isinstance(self.columns, InputMetric)
        return replace(self, rows=None) if self.columns.count < len(self.centre) else self

    def unshrunk(self, solved: Tensor) -> "LayerProblem":
        """The problem whose solution is as long as the centre, given this one's solution.

        A solver moves its error to the directions that few samples have seen, and shrinks each row there. New inputs
        do have those directions, so their outputs all come out too small. The centre is stretched there to match.
        """
        assert isinstance(self.columns, InputMetric)
        unseen = self.centre - self.columns.light.solve(self.centre @ self.columns.gram)[0]
        lost, whole = (torch.linalg.vecdot(self.centre, other) for other in (self.centre - solved, unseen))
        stretch = (lost / (whole - lost).clamp_min(1e-30)).clamp(0, _MOST_STRETCH)
        return replace(self, centre=self.centre + stretch.unsqueeze(1) * unseen)


class Regression:
    """The least-squares problem of a matmul: X Ŵᵀ should give X Wᵀ plus the deficit, up to a shift if `has_shift`.

    A shift is free where a bias will be refitted or a BatchNorm follows. The model may multiply W by `factors` first,
    as weight_norm does. Those that are 0 mask it, and the others are taken for a row's gain times a column's.
    """

    def __init__(self, weight: Tensor, statistics: Statistics, factors: Tensor | None, has_shift: bool) -> None:
        self.weight, self._statistics, self._factors = weight, statistics, factors
        samples, self._margins = statistics.samples, _NARROW if statistics.patches else WIDE
        self._share = min(samples / (samples + _BIAS_PRIOR), 0.999) if has_shift else 0.0
        self._cross = statistics.deficit if statistics.drift is None else statistics.drift
        self._total_deficit = None if self._cross is None else self._at_outputs(self._cross[..., -1:])

    def problem(self, scheme: Scheme, curvature: list[Tensor] | None, transposed: bool) -> LayerProblem:
        """`curvature` holds the blocks of G. If `transposed`, the scheme's rows are the matmul's inputs."""
        statistics, (row_gains, column_gains) = self._statistics, self._gains()
        gram = statistics.gram
        if self._share and statistics.total is not None:
            gram = gram.baddbmm(statistics.total.mT, statistics.total, alpha=-self._share / statistics.count)
        if column_gains is not None:
            gram = gram * column_gains * column_gains.mT
        metrics = statistics.metrics if column_gains is None else {}
        if self._share not in metrics:
            held_out = self._held_inputs(column_gains)
            metrics[self._share] = InputMetric(gram, int(statistics.independent), held_out, self._margins.inputs)
        inputs = metrics[self._share]
        weight = self.weight if self._factors is None else self.weight * (self._factors != 0)
        change = self._correction(inputs, row_gains, column_gains)
        centre = weight if change is None else change.add_(weight)
        outputs = output_metrics(curvature, row_gains, self._margins) if curvature and len(gram) == 1 else None
        if transposed:
            identity = Metric(torch.eye(len(weight), device=weight.device, dtype=weight.dtype)[None])
            columns = outputs[0] if outputs and len(outputs) == 1 else identity
            return LayerProblem(scheme, weight.T, centre.T.contiguous(), columns, [inputs])
        if outputs and scheme.layout.group_size != "tensor" and all(one.spread < _LEAST_SPREAD for one in outputs):
            outputs = None
        return LayerProblem(scheme, weight, centre, inputs, outputs)

    def shift(self, quantized: Tensor) -> Tensor:
        """What to add to the bias once the weight is quantized."""
        statistics = self._statistics
        assert statistics.total is not None
        missing = self._grouped(self._applied(self.weight - quantized)) @ statistics.total.mT
        missing = missing if self._total_deficit is None else missing + self._total_deficit
        return missing.flatten() * (self._share / statistics.count)

    def _correction(self, inputs: InputMetric, row_gains: Tensor | None, column_gains: Tensor | None) -> Tensor | None:
        """The change of W that makes up for the deficit, as far as that carries over to held-out rows.

        The damped Hessian gives a change that suits other kinds of data too. A lightly damped one is taken where it
        does clearly better, as it does when an earlier layer's error is linear in this layer's inputs.
        """
        statistics = self._statistics
        if self._cross is None or statistics.total is None:
            return None
        mean = statistics.total * (self._share / statistics.count)
        pull = self._at_outputs(self._cross[..., :-1].addcmul(self._cross[..., -1:], mean, value=-1))
        ridge, share = self._validated(inputs, pull if column_gains is None else pull.mul_(column_gains))
        for rows in pull.split(_PIECE_ROWS, 1):
            rows.copy_(ridge.solve(rows).mul_(share))
        return self._bounded(pull.flatten(0, 1) if row_gains is None else pull.flatten(0, 1).div_(row_gains))

    def _at_outputs(self, sums: Tensor) -> Tensor:
        """Sums of the deficit, from those that the statistics hold."""
        return sums if self._statistics.drift is None else self._grouped(self._applied(self.weight)) @ sums

    def _bounded(self, change: Tensor) -> Tensor:
        """Shrink a change of W that is out of proportion to a typical row's error.

        Cross-validation lets such a change pass if a few rows have huge errors, or if most rows are alike, as the
        silence that pads a short recording is. Other inputs then suffer far more than they would from rounding.
        """
        outputs, inputs = self._some_outputs, self._statistics.held_inputs
        if inputs is None or (errors := self._held_errors) is None:
            return change
        wanted = inputs[..., :-1] @ self._grouped(self._applied(self.weight))[:, outputs].mT
        typical, size = (positive_median(torch.linalg.vector_norm(one, dim=(0, 2))) for one in (errors, wanted))
        most = _MOST_CHANGE * typical / size * torch.linalg.vector_norm(self.weight)
        return change.mul_((most / torch.linalg.vector_norm(change)).nan_to_num(1.0).clamp_max(1))

    @property
    def _some_outputs(self) -> slice:
        """Those of each group that stand for all of a large layer."""
        return slice(None, None, -(-len(self.weight) // len(self._statistics.gram) // _VALIDATED_OUTPUTS))

    @cached_property
    def _held_errors(self) -> Tensor | None:
        """The deficit in the held-out rows, for some outputs."""
        if (rows := self._statistics.held_errors) is None:
            return None
        if self._statistics.drift is None:
            return rows[..., self._some_outputs]
        return rows @ self._grouped(self._applied(self.weight))[:, self._some_outputs].mT

    def _validated(self, inputs: InputMetric, pull: Tensor) -> tuple[Ridge, float]:
        """The damping of the correction, and the share of it to apply."""
        statistics, outputs = self._statistics, self._some_outputs
        if inputs.held_out is None or (rows := self._held_errors) is None or self._total_deficit is None:
            return inputs.light, statistics.samples / (statistics.samples + self.weight.shape[1])
        targets = self._centred(rows, self._total_deficit[:, outputs].mT)
        (share, error), (light_share, light_error) = (
            _held_out_fit(ridge, pull[:, outputs], targets) for ridge in (inputs, inputs.light)
        )
        return (inputs.light, light_share) if light_error < self._margins.light_error * error else (inputs, share)

    def _held_inputs(self, column_gains: Tensor | None) -> Tensor | None:
        held, total = self._statistics.held_inputs, self._statistics.total
        if held is None or total is None or int(held[0, :, -1].count_nonzero()) < _FEWEST_HELD_OUT:
            return None
        return self._centred(held[..., :-1], total) * (1 if column_gains is None else column_gains)

    def _centred(self, rows: Tensor, total: Tensor) -> Tensor:
        """The held-out rows that are filled, less their mean over all rows if a shift is free."""
        assert self._statistics.held_inputs is not None
        roots = self._statistics.held_inputs[..., -1:]
        rows = rows - roots * total / self._statistics.count if self._share else rows
        return rows[:, roots[0, :, 0] > 0]

    def _gains(self) -> tuple[Tensor | None, Tensor | None]:
        """[outputs, 1] and [1, 1, inputs], whose product gives the factors that are not 0."""
        if (factors := self._factors) is None:
            return None, None
        rows = factors.gather(1, factors.abs().argmax(1, keepdim=True))
        rows = rows.where(rows != 0, 1.0)
        relative = factors / rows
        columns = relative.gather(0, relative.abs().argmax(0, keepdim=True))
        return rows, columns.where(columns != 0, 1.0).unsqueeze(0)

    def _applied(self, weight: Tensor) -> Tensor:
        return weight if self._factors is None else weight * self._factors

    def _grouped(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(0, (len(self._statistics.gram), -1))


def _held_out_fit(ridge: Ridge, pull: Tensor, targets: Tensor) -> tuple[float, float]:
    """The share of a ridge regression that is best for the held-out rows, had it not seen them, and its error there."""
    predicted = ridge.predict_held_out(pull, targets)
    share = ((predicted * targets).sum() / predicted.square().sum()).nan_to_num(0).clamp(0, 1)
    return float(share), float((predicted * share - targets).square().sum())


def output_metrics(blocks: list[Tensor], gains: Tensor | None = None, margins: Margins = WIDE) -> list[Metric]:
    """The blocks of G, damped, for a weight whose rows are multiplied by `gains`."""
    if gains is not None:
        parts = gains.split([len(block) for block in blocks])
        blocks = [block * part * part.T for block, part in zip(blocks, parts, strict=True)]
    return [Metric(block.unsqueeze(0), margins.outputs) for block in blocks]
