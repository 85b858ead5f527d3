"""Solves one weight's problem, with the annealed ADMM of `solvers.discrete`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.metric import Metric
from qadmm.calibration.problem import LayerProblem
from qadmm.grids import Scales
from qadmm.solvers.discrete.descent import descend, descend_coupled
from qadmm.weights.fitting import first_scales, newton_step
from qadmm.weights.projection import Projector

_PIECE_ELEMENTS, _LEAST_ROWS = 1 << 18, 128
_LARGEST_PIECE, _DEVICE_PIECES = 1 << 24, 8
_SHORT_ROW, _LONG_ROW = 32, 2048
_CLEAR_LEAD = 0.95
_START_ELEMENTS = 1 << 20
_REFITS = 32  # about the most in a solve; many more make the model worse
_RELAXED_SHARE = 0.6  # of the iterations, in which the scales are not yet rounded to their format


class LayerSolution(NamedTuple):
    """[channels, inputs] codes, and their scales."""

    codes: Tensor
    scales: Scales


def is_huge(rows: int, inputs: int) -> bool:
    """Whether an iteration costs at least what it does for 2,048 by 2,048 weights."""
    return rows * inputs**2 >= 2048**3


def _in_turn(solve: Callable[[int], LayerSolution], pieces: int) -> list[LayerSolution]:
    return [solve(index) for index in range(pieces)]


@dataclass(frozen=True)
class LayerSolver:
    """Chooses codes and scales together.

    Attributes:
        iterations: ADMM's iterations for a large layer. A huge one gets two thirds of them.
        most_iterations: Those for a layer so small that they cost next to nothing.
        work: The multiplications in all iterations' products, below which a layer counts as small.
        refit_every: How often a projection refits the scales as well as the codes.
        moves: The most codes in a row of up to 512 that coordinate descent changes at the end. A longer row gets up to
            twice as many.
        scale_steps: The steps of conjugate gradients that then fit a small layer's scales under the whole metric.
            A large layer would gain less than by as many iterations.
        starts: The scales that are tried for a short row.
        map_pieces: Solves the independent pieces of rows, given a function of a piece's index and their number.
    """

    iterations: int = 12
    most_iterations: int = 96
    work: int = 2**29
    refit_every: int = 1
    moves: int = 20
    scale_steps: int = 4
    starts: int = 12
    map_pieces: Callable[[Callable[[int], LayerSolution], int], list[LayerSolution]] = field(
        default=_in_turn, repr=False
    )

    def __call__(self, problem: LayerProblem) -> LayerSolution:
        centre = problem.centre
        least = -(-2 * self.iterations // 3) if is_huge(*centre.shape) else self.iterations
        iterations = min(max(self.work // (centre.numel() * centre.shape[1]), least), self.most_iterations)
        starts = min(self.starts, _START_ELEMENTS // centre.numel())
        if starts > 1 and _has_short_rows(problem):
            return self._best_of_scales(problem, starts)
        shared, parts = problem.scales, _pieces(problem)
        if shared is None and problem.scheme.layout.group_size == "tensor" and len(parts) > 1:
            shared = problem.scheme.fit(centre)
        settings = self if iterations > self.iterations else replace(self, scale_steps=0)
        pieces = self.map_pieces(lambda i: _Rows(problem, *parts[i], shared).solve(settings, iterations), len(parts))
        scales = shared or Scales.join([piece.scales for piece in pieces])
        return LayerSolution(torch.cat([piece.codes for piece in pieces]), scales)

    def _best_of_scales(self, problem: LayerProblem, starts: int) -> LayerSolution:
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
        return LayerSolution(codes[best], scales.map(lambda part: part[best]))


def _has_short_rows(problem: LayerProblem) -> bool:
    """Whether the rows are separate problems, each of few weights and one free scale."""
    layout = problem.scheme.layout
    is_free = problem.scheme.grid.scaled and layout.group_size != "tensor" and layout.group == layout.inputs
    return is_free and layout.inputs <= _SHORT_ROW and problem.rows is None


def _pieces(problem: LayerProblem) -> list[tuple[slice, Metric | None]]:
    """Rows that share nothing are separate problems. A CPU takes as many as stay in its cache.

    Other devices take more, to launch fewer kernels, but the solver needs a dozen tensors of a piece's size.
    """
    (rows, inputs), metrics = problem.centre.shape, problem.rows
    if metrics is not None:
        sizes = [metric.matrix.shape[-1] for metric in metrics]
        return [(slice(sum(sizes[:i]), sum(sizes[: i + 1])), metric) for i, metric in enumerate(metrics)]
    elements = _PIECE_ELEMENTS
    if problem.scheme.layout.group_size == "tensor":  # pieces cannot refit the scale that they share
        elements = _LARGEST_PIECE
    elif not problem.centre.is_cpu:
        elements = min(max(rows * inputs // _DEVICE_PIECES, elements), _LARGEST_PIECE)
    number = -(-rows // max(_LEAST_ROWS, elements // inputs)) if len(problem.columns.matrix) == 1 else 1
    return [(slice(rows * i // number, rows * (i + 1) // number), None) for i in range(number)]


class _Rows:
    """Some output channels, as [groups, channels, inputs] in the variables in which the metrics have unit diagonals.

    The projector sees them as [channels, inputs] in the weight's own variables.
    """

    def __init__(
        self,
        problem: LayerProblem,
        rows: slice,
        metric: Metric | None,
        shared: Scales | None,
        start: Scales | None = None,
    ) -> None:
        self.scheme, self.grid = problem.scheme, problem.scheme.grid
        self.columns, self.rows = problem.columns, metric
        centre, groups = problem.centre[rows].contiguous(), len(self.columns.matrix)
        self.shape = groups, len(centre) // groups, centre.shape[1]
        self.root = self.columns.root if metric is None else self.columns.root * metric.root.mT
        self.origin = centre.view(self.shape) * self.root
        self.free = None if problem.zeros is None else (~problem.zeros[rows]).to(centre.dtype).reshape(self.shape)
        self._is_refitted = self.grid.scaled and shared is None
        self._kept = centre if self.free is None else centre * self.free.flatten(0, 1)
        importance, given = self._importance(), shared or start
        scales = given or first_scales(self.scheme, self._kept, importance, relaxed=True)
        self.projector = Projector(self.scheme, scales, importance, centre, is_relaxed=given is None)

    def solve(self, settings: LayerSolver, iterations: int) -> LayerSolution:
        projector = self.projector
        first_scales = self.scheme.scale_format.nearest(projector.scales)
        period = settings.refit_every * max(1, iterations // _REFITS)
        self._anneal(iterations, period if self._is_refitted else 0)
        gradient = self._keep_better(first_scales)
        if settings.moves and self.grid.vector_size == 1:
            self._descend(gradient, int(settings.moves * min(max(self.shape[2] / 512, 1) ** 0.5, 2)))
        if self._is_refitted and settings.scale_steps:
            self._refit_exactly(settings.scale_steps)
        return LayerSolution(self.grid.scalar.encode(projector.levels), projector.scales)

    def errors(self) -> Tensor:
        return self._measure()[0]

    def _importance(self) -> Tensor:
        """The metric's diagonal. A row's own factor matters only where the rows share a scale."""
        squares = (self.root if self.scheme.layout.group_size == "tensor" else self.columns.root).square()
        squares = squares / squares.amax().clamp_min(1e-30)
        if self.free is not None:
            squares = squares * self.free
        return (squares if len(squares) == 1 else squares.expand(self.shape)).flatten(0, 1)

    def _anneal(self, iterations: int, refit_every: int) -> None:
        projector, indices = self.projector, count()

        def project(z: Tensor) -> Tensor:
            """The y-update: the nearest levels, and the scales that bring those levels nearest to z."""
            index, values = next(indices), z.div_(self.root).view_as(projector.levels)
            if self.free is not None:
                z.mul_(self.free)
            if index == int(iterations * _RELAXED_SHARE):
                projector.fix_format()
            projector.round(values)
            if index and refit_every and (index - 1) % refit_every == 0:
                projector.refit(values)
            return self._values(z)

        for _ in self.columns.annealer_with(self.rows).run(self.origin, self.origin, project, iterations):
            pass

    def _keep_better(self, first_scales: Scales) -> Tensor:
        """Go back to round-to-nearest under the first scales where that does better. Return the gradient."""
        projector, (errors, gradient) = self.projector, self._measure()
        levels, scales = projector.levels.clone(), projector.scales
        projector.scales = first_scales
        projector.round(self._kept)
        # Rounding's errors are about uncorrelated, so a long row needs no product to show that it is far behind.
        if self.shape[2] >= _LONG_ROW and errors.sum() < _CLEAR_LEAD * self._error().square_().sum():
            projector.levels, projector.scales = levels, scales
            return gradient
        rounding_errors, rounding_gradient = self._measure()
        better = self._is_below(errors, rounding_errors)
        torch.where(better, levels, projector.levels, out=projector.levels)
        projector.scales = scales.map(lambda a, b: a.where(better, b), first_scales)
        return gradient.flatten(0, 1).where(better, rounding_gradient.flatten(0, 1)).view(self.shape)

    def _descend(self, gradient: Tensor, moves: int) -> None:
        steps, matrix = self._weighted(self._spread(self.projector.scales.scale)), self.columns.matrix
        levels = self.projector.levels.view(self.shape)
        if self.rows is None:
            levels.copy_(descend(matrix, self.grid, levels, steps, gradient, moves))
        else:
            descend_coupled(self.rows.multiplier[0], matrix[0], self.grid, levels[0], steps[0], gradient[0], moves)

    def _refit_exactly(self, steps: int) -> None:
        """Conjugate gradients on the scales under the whole metric, kept where they help."""
        projector, (errors, gradient) = self.projector, self._measure()
        old, basis = projector.scales, self._weighted(projector.centred().view(self.shape))

        def reduced(values: Tensor) -> Tensor:
            return self.scheme.layout.sum_groups((values * basis).flatten(0, 1))

        def curved(direction: Tensor) -> Tensor:
            return reduced(self._times_metric(basis * self._spread(direction)))

        scale = old.scale + newton_step(reduced(gradient), reduced(basis), curved, steps, not self._are_coupled)
        scale = scale.where(scale * old.scale.sign() > 0, old.scale)
        projector.scales = self.scheme.scale_format.nearest(replace(old, scale=scale))
        better = self._is_below(self.errors(), errors)
        projector.scales = projector.scales.map(lambda a, b: a.where(better, b), old)

    @property
    def _are_coupled(self) -> bool:
        return self.rows is not None or self.scheme.layout.group_size == "tensor"

    def _is_below(self, errors: Tensor, others: Tensor) -> Tensor:
        """For each row, or for all together if they are coupled."""
        excess = errors - others
        return (excess.sum() if self._are_coupled else excess) < 0

    def _measure(self) -> tuple[Tensor, Tensor]:
        """Each row's share of the objective, as a column, and the gradient."""
        gradient = self._times_metric(error := self._error())
        return error.mul_(gradient).sum(2).view(-1, 1), gradient

    def _error(self) -> Tensor:
        return self._values(self.origin.new_empty(self.shape)).sub_(self.origin)

    def _times_metric(self, error: Tensor) -> Tensor:
        product = error.to(self.columns.multiplier.dtype) @ self.columns.multiplier
        if self.rows is not None:
            product = self.rows.multiplier @ product.to(self.rows.multiplier.dtype)
        return product.to(error.dtype)

    def _spread(self, by_group: Tensor) -> Tensor:
        """One value for each entry."""
        return self.scheme.layout.expand(Scales(by_group)).scale.expand_as(self.projector.levels).reshape(self.shape)

    def _weighted(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """From the weight's variables to the metric's, with the pruned entries at 0."""
        values = torch.mul(values, self.root, out=out)
        return values if self.free is None else values.mul_(self.free)

    def _values(self, out: Tensor) -> Tensor:
        self.projector.values(out.view_as(self.projector.levels))
        return self._weighted(out, out)
