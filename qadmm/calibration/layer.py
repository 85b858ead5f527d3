"""Quantizes one weight from the statistics of its inputs, with the annealed ADMM of `solvers.discrete`."""

import torch
from torch import Tensor

from qadmm.calibration.form import Form
from qadmm.calibration.statistics import Statistics
from qadmm.grids import Grid, Scales
from qadmm.model import Target
from qadmm.solvers.discrete.descent import descend
from qadmm.solvers.discrete.quadratic import Quadratic
from qadmm.weights import Layout, QuantizedWeight, Scheme

_ITERATIONS = 48, 160  # for large layers, and for those so small that iterations cost next to nothing
_WORK = 2**30  # multiplications in all iterations' products, below which a layer counts as small
_REFIT_EVERY = 5
_MOVES = 24
_PIECE_ELEMENTS = 1 << 18


def continuous_solution(target: Target, statistics: Statistics) -> Tensor:
    """The [channels, inputs] matrix V that minimises ‖FWᵀ - XVᵀ‖², damped toward the weight W.

    With few samples for each input most of V - W would fit noise, so it is shrunk.
    """
    matrix = target.layout.to_matrix(target.parameter.detach()).float()
    if statistics.drift is None:
        return matrix.clone()
    pull = matrix.unflatten(0, (len(statistics.drift), -1)) @ statistics.drift
    trust = statistics.count / (statistics.count + target.layout.inputs)
    return matrix + trust * statistics.form.solve(pull).flatten(0, 1)


def solve_layer(target: Target, statistics: Statistics) -> QuantizedWeight:
    """Minimise ‖X(V - Ŵ)ᵀ‖² over the codes and the scales of Ŵ, where V is the continuous solution."""
    grid, layout = target.grid, target.layout
    centre = continuous_solution(target, statistics)
    fewest, most = _ITERATIONS
    iterations = min(max(_WORK // (centre.numel() * layout.inputs), fewest), most)
    # Rows that share no scale are separate problems, and on a CPU a few hundred at a time stay in the cache.
    separate = centre.is_cpu and len(statistics.gram) == 1 and layout.group_size != "tensor"
    pieces = centre.tensor_split(-(-len(centre) // max(128, _PIECE_ELEMENTS // layout.inputs)) if separate else 1)
    solved = [_Rows(grid, layout, piece, statistics.form).solve(iterations) for piece in pieces]
    levels, scales = torch.cat([levels for levels, _ in solved]), [scales for _, scales in solved]
    zeros = [part.zero for part in scales if part.zero is not None]
    joined = Scales(torch.cat([part.scale for part in scales]), torch.cat(zeros) if zeros else None)
    return QuantizedWeight.from_matrix(grid.encode(levels), joined, grid, layout)


class _Rows:
    """Some output channels, as [groups, channels, inputs] in the variables in which the form has a unit diagonal."""

    def __init__(self, grid: Grid, layout: Layout, centre: Tensor, form: Form) -> None:
        self.grid, self.layout, self.root, self.annealer = grid, layout, form.root, form.annealer
        self.scheme = Scheme(grid, layout)
        self.shape = len(self.root), len(centre) // len(self.root), layout.inputs
        self.origin = centre.reshape(self.shape) * self.root
        self.f = Quadratic(form.matrix, self.origin)
        self.levels = torch.empty_like(self.origin)
        self._place(self.scheme.fit(centre))

    def solve(self, iterations: int) -> tuple[Tensor, Scales]:
        """Return [channels, inputs] levels and their scales. Where rounding is better, they are rounding's."""
        rounding_error = self.f(self._project(self.origin.clone()))
        rounded, first_scales = self.levels.clone(), self.scales
        for index, _ in enumerate(self.annealer.run(self.origin, self.origin, self._project, iterations)):
            self._refitting = self.grid.scaled and index % _REFIT_EVERY == 0
        gradient = self.f.gradient(self.steps.to_values(self.levels))
        self.levels = descend(self.f.matrix, self.grid, self.levels, self.steps.scale, gradient, _MOVES)
        excess = (self.f(self.steps.to_values(self.levels)) - rounding_error).reshape(-1, 1)
        better = (excess.sum() if self.layout.group_size == "tensor" else excess) < 0
        levels = self.levels.flatten(0, 1).where(better, rounded.flatten(0, 1))
        return levels, Scales(self.scales.scale.where(better, first_scales.scale), first_scales.zero)

    def _place(self, scales: Scales) -> None:
        self.scales, self._refitting = scales, False
        scale, zero = self.layout.expand(scales)
        self.steps = Scales(self._grouped(scale) * self.root, None if zero is None else self._grouped(zero))
        self._inverse = self.steps.scale.clamp_min(torch.finfo(torch.float32).tiny).reciprocal_()

    def _grouped(self, values: Tensor) -> Tensor:
        return values.expand(self.shape[0] * self.shape[1], -1).unflatten(0, self.shape[:2])

    def _project(self, z: Tensor) -> Tensor:
        """The y-update: the nearest levels and, now and then, the scales that bring those levels nearest to z."""
        torch.mul(z, self._inverse, out=self.levels)
        zero = self.steps.zero
        self.grid.project_(self.levels if zero is None else self.levels.add_(zero))
        if self._refitting:
            unscaled = (self.levels if zero is None else self.levels - zero) * self.root
            self._place(self.scheme.refit(self.scheme.sums(z.flatten(0, 1), unscaled.flatten(0, 1)), self.scales))
        return self.steps.to_values(self.levels, out=z)
