"""Solves one weight's problem, with the annealed ADMM of `solvers.discrete`."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.metric import Metric
from qadmm.calibration.problem import Problem
from qadmm.grids import Scales
from qadmm.solvers.discrete.descent import descend, descend_coupled
from qadmm.weights.fitting import first_scales, newton_step, search_ratios

_PIECE_ELEMENTS = 1 << 18
_SHORT_ROW = 32
_START_ELEMENTS = 1 << 20
_SCALE_RATIOS = 0.85, 1.12, 1.4


class Solution(NamedTuple):
    """[channels, inputs] codes, and their scales."""

    codes: Tensor
    scales: Scales


@dataclass(frozen=True)
class LayerSolver:
    """Chooses codes and scales together.

    Attributes:
        iterations: ADMM's iterations for a large layer.
        most_iterations: Those for a layer so small that they cost next to nothing.
        work: The multiplications in all iterations' products, below which a layer counts as small.
        refit_every: How often a projection refits the scales as well as the codes.
        moves: The most codes in a row that coordinate descent changes at the end.
        scale_steps: The steps of conjugate gradients that then fit the scales under the whole metric.
        starts: The scales that are tried for a short row.
    """

    iterations: int = 18
    most_iterations: int = 96
    work: int = 2**29
    refit_every: int = 2
    moves: int = 10
    scale_steps: int = 4
    starts: int = 12

    def __call__(self, problem: Problem) -> Solution:
        centre = problem.centre
        iterations = min(max(self.work // (centre.numel() * centre.shape[1]), self.iterations), self.most_iterations)
        starts = min(self.starts, _START_ELEMENTS // centre.numel())
        if starts > 1 and _has_short_rows(problem):
            return self._best_of_scales(problem, starts)
        shared = problem.scales
        if shared is None and problem.scheme.layout.group_size == "tensor" and len(problem.rows or ()) > 1:
            shared = problem.scheme.fit(centre)
        pieces = [_Rows(problem, *piece, shared).solve(self, iterations) for piece in _pieces(problem)]
        scales = shared or Scales.join([piece.scales for piece in pieces])
        return Solution(torch.cat([piece.codes for piece in pieces]), scales)

    def _best_of_scales(self, problem: Problem, starts: int) -> Solution:
        """A row of few weights lies much nearer to the grid under some scales than under others, so try many."""
        (rows, _), scheme = problem.centre.shape, problem.scheme

        def repeated(values: Tensor) -> Tensor:
            return values.repeat_interleave(starts, 0)

        fitted = scheme.fit(problem.centre if problem.zeros is None else problem.centre * ~problem.zeros).map(repeated)
        ratios = torch.linspace(0.8, 1.3, starts, device=problem.centre.device).repeat(rows).unsqueeze(1)
        scales = scheme.scale_format.nearest(replace(fitted, scale=fitted.scale * ratios))
        zeros = None if problem.zeros is None else repeated(problem.zeros)
        copies = _Rows(replace(problem, centre=repeated(problem.centre), zeros=zeros), slice(None), None, None, scales)
        codes, scales = copies.solve(replace(self, refit_every=0, scale_steps=1), self.iterations)
        best = copies.errors().view(rows, starts).argmin(1) + starts * torch.arange(rows, device=codes.device)
        return Solution(codes[best], scales.map(lambda part: part[best]))


def _has_short_rows(problem: Problem) -> bool:
    """Whether the rows are separate problems, each of few weights and one free scale."""
    layout = problem.scheme.layout
    is_free = problem.scheme.grid.scaled and layout.group_size != "tensor" and layout.group == layout.inputs
    return is_free and layout.inputs <= _SHORT_ROW and problem.rows is None


def _pieces(problem: Problem) -> list[tuple[slice, Metric | None]]:
    """Rows that share nothing are separate problems, and on a CPU a few hundred at a time stay in the cache."""
    (rows, inputs), metrics = problem.centre.shape, problem.rows
    if metrics is not None:
        sizes = [metric.matrix.shape[-1] for metric in metrics]
        return [(slice(sum(sizes[:i]), sum(sizes[: i + 1])), metric) for i, metric in enumerate(metrics)]
    separate = problem.centre.is_cpu and len(problem.columns.matrix) == 1
    separate &= problem.scheme.layout.group_size != "tensor"
    count = -(-rows // max(128, _PIECE_ELEMENTS // inputs)) if separate else 1
    return [(slice(rows * i // count, rows * (i + 1) // count), None) for i in range(count)]


class _Rows:
    """Some output channels, as [groups, channels, inputs] in the variables in which the metrics have unit diagonals."""

    def __init__(
        self, problem: Problem, rows: slice, metric: Metric | None, shared: Scales | None, start: Scales | None = None
    ) -> None:
        self.scheme, self.grid = problem.scheme, problem.scheme.grid
        self.columns, self.rows = problem.columns, metric
        centre, groups = problem.centre[rows], len(self.columns.matrix)
        self.shape = groups, len(centre) // groups, centre.shape[1]
        self.root = self.columns.root if metric is None else self.columns.root * metric.root.mT
        self.free = None if problem.zeros is None else self._grouped(~problem.zeros[rows]).to(centre.dtype)
        self.origin = self._grouped(centre) * self.root
        self.levels = torch.empty_like(self.origin)
        self._importance = (self.root.square() * (1 if self.free is None else self.free)).expand(self.shape)
        self._importance = (self._importance / self._importance.amax().clamp_min(1e-30)).flatten(0, 1)
        self._is_refitted = self.grid.scaled and shared is None
        kept = centre if self.free is None else centre * self.free.flatten(0, 1)
        self._place(shared or start or first_scales(self.scheme, kept))

    def solve(self, settings: LayerSolver, iterations: int) -> Solution:
        """Where rounding does better, the result is rounding's."""
        rounding_errors = self._errors(self._gradient(self._project(self.origin.clone())))
        rounded, first_scales = self.levels.clone(), self.scales
        if self._is_refitted and settings.refit_every:
            self._search_scales()
        annealer = self.columns.annealer_with(self.rows)
        for index, _ in enumerate(annealer.run(self.origin, self.origin, self._project, iterations)):
            self._refitting = self._is_refitted and settings.refit_every > 0 and index % settings.refit_every == 0
        gradient = self._descend(settings.moves)
        errors = self._errors(gradient)
        if self._is_refitted and settings.scale_steps:
            errors = self._refit_exactly(gradient, errors, settings.scale_steps)
        better = self._is_below(errors, rounding_errors)
        self.levels = self.levels.flatten(0, 1).where(better, rounded.flatten(0, 1)).view(self.shape)
        self._place(self.scales.map(lambda a, b: a.where(better, b), first_scales))
        return Solution(self.grid.encode(self.levels.flatten(0, 1)), self.scales)

    def errors(self) -> Tensor:
        return self._errors(self._gradient(self._values()))

    def _search_scales(self) -> None:
        """Try other scales with each entry weighed by its importance. The plain fit may clip one that matters most."""

        def errors(scales: Scales) -> Tensor:
            self._place(scales)
            squares = self._project(self.origin.clone()).sub_(self.origin).square_()
            return self.scheme.layout.sum_groups((squares if self.free is None else squares * self.free).flatten(0, 1))

        self._place(self.scheme.scale_format.nearest(search_ratios(self.scales, _SCALE_RATIOS, errors)[0]))

    def _descend(self, moves: int) -> Tensor:
        """Coordinate descent. Return the gradient where it ends."""
        steps = (self._steps.scale if self.free is None else self._steps.scale * self.free).expand(self.shape)
        gradient, matrix = self._gradient(self._values()), self.columns.matrix
        if self.rows is None:
            self.levels = descend(matrix, self.grid, self.levels, steps, gradient, moves)
            return self._gradient(self._values())
        descend_coupled(self.rows.multiplier[0], matrix[0], self.grid, self.levels[0], steps[0], gradient[0], moves)
        return gradient

    def _refit_exactly(self, gradient: Tensor, errors: Tensor, steps: int) -> Tensor:
        """Conjugate gradients on the scales under the whole metric, kept where they help. Return the new errors."""
        layout, old, zero = self.scheme.layout, self.scales, self._steps.zero
        basis = (self.levels if zero is None else self.levels - zero) * self.root
        basis = basis if self.free is None else basis.mul_(self.free)

        def reduced(values: Tensor) -> Tensor:
            return layout.sum_groups((values * basis).flatten(0, 1))

        def curved(direction: Tensor) -> Tensor:
            return reduced(self._weighed(basis * self._grouped(layout.expand(Scales(direction)).scale)))

        scale = old.scale + newton_step(reduced(gradient), reduced(basis), curved, steps, not self._are_coupled)
        new = Scales(scale.where(scale * old.scale.sign() > 0, old.scale), old.zero, old.offset)
        self._place(new := self.scheme.scale_format.nearest(new))
        new_errors = self.errors()
        better = self._is_below(new_errors, errors)
        self._place(new.map(lambda a, b: a.where(better, b), old))
        return new_errors.where(better, errors)

    @property
    def _are_coupled(self) -> bool:
        return self.rows is not None or self.scheme.layout.group_size == "tensor"

    def _is_below(self, errors: Tensor, others: Tensor) -> Tensor:
        """For each row, or for all together if they are coupled."""
        excess = errors - others
        return (excess.sum() if self._are_coupled else excess) < 0

    def _gradient(self, y: Tensor) -> Tensor:
        return self._weighed(y - self.origin)

    def _weighed(self, error: Tensor) -> Tensor:
        product = error.to(self.columns.multiplier.dtype) @ self.columns.multiplier
        if self.rows is not None:
            product = self.rows.multiplier @ product.to(self.rows.multiplier.dtype)
        return product.to(error.dtype)

    def _errors(self, gradient: Tensor) -> Tensor:
        """Each row's share of the objective, as a column, from the gradient at the present values."""
        return torch.linalg.vecdot(self._values().sub_(self.origin), gradient).reshape(-1, 1)

    def _grouped(self, values: Tensor) -> Tensor:
        return values.expand(self.shape[0] * self.shape[1], -1).unflatten(0, self.shape[:2])

    def _place(self, scales: Scales) -> None:
        self.scales, self._refitting = scales, False
        own = self.scheme.layout.expand(scales).map(self._grouped)
        self._steps = Scales(own.scale * self.root, own.zero, None if own.offset is None else own.offset * self.root)
        self._inverse = self._steps.inverse()

    def _values(self, out: Tensor | None = None) -> Tensor:
        values = self._steps.to_values(self.levels, out=out)
        return values if self.free is None else values.mul_(self.free)

    def _project(self, z: Tensor) -> Tensor:
        """The y-update: the nearest levels and, now and then, the scales that bring those levels nearest to z."""
        zero, offset = self._steps.zero, self._steps.offset
        z = z if self.free is None else z.mul_(self.free)
        torch.mul(z if offset is None else z - offset, self._inverse, out=self.levels)
        self.grid.project_(self.levels if zero is None else self.levels.add_(zero))
        if self._refitting:
            levels = (self.levels if zero is None else self.levels - zero).flatten(0, 1)
            sums = self.scheme.sums(z.div_(self.root).flatten(0, 1), levels, self._importance)
            self._place(self.scheme.refit(sums, self.scales))
        return self._values(out=z)
