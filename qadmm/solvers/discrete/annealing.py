"""ADMM-Q with a rising penalty: the solver behind both the default method and calibration."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.solvers.discrete.splitting import Projection, Splitting

# In units of the geometric mean of the eigenvalues. Far below it y is noise, and far above it y no longer moves.
_SCHEDULE = Geometric(0.3, 3.0)
_TWO_SIDED_START, _TWO_SIDED_END, _HIGHEST_END = 0.35, 1.5, 6.0
_SHIFTS = 0.7, 2.0
_ONLY_SHIFT, _FEW_ITERATIONS = 1.0, 4  # so few x-updates all lie within the reach of one shift
_TWO_SIDED_SHIFTS = 0.026, 0.078, 0.23, *_SHIFTS, 6.0, 18.0, 54.0
_WIDE = 1024  # inputs, from which the inverses for further shifts cost more than they gain
_REACH = 1.5  # a shift serves each ρ up to this multiple of itself; from 2 on the step would be unstable


class Annealer:
    """Minimises ½(x - origin)ᵀQ(x - origin) over a discrete set, for one Q of shape [..., d, d] and any origins.

    The x-update is a proximal one, with the weight σ - ρ for a fixed shift σ near ρ:

        x = origin + (Q + σI)⁻¹(ρ(y - u) + (σ - ρ)x - σ·origin)

    So two inverses serve the whole schedule, and an iteration is a single matrix product, which runs in `dtype`.
    """

    def __init__(self, matrix: Tensor, factor: Tensor, dtype: torch.dtype | None = None) -> None:
        """`factor` is the matrix's Cholesky factor."""
        self._matrix, self._unit, self._dtype = matrix, mean_pivot(factor), dtype
        self.width = matrix.shape[-1]
        self._filters: dict[float, Tensor] = {}

    @property
    def spread(self) -> float:
        """The arithmetic mean of the eigenvalues over their geometric mean."""
        return float((self._matrix.diagonal(dim1=-2, dim2=-1) / self._unit[..., 0]).mean())

    def run(self, origin: Tensor, start: Tensor, project: Projection, iterations: int) -> Iterator[Tensor]:
        """Yield y after each iteration."""
        state = Splitting(start, start, torch.zeros_like(start), _SCHEDULE.start)

        def prox(v: Tensor, rho: Tensor | float) -> Tensor:
            shift = _ONLY_SHIFT if iterations <= _FEW_ITERATIONS else _SHIFTS[int(rho > _REACH * _SHIFTS[0])]
            pull = torch.lerp(state.x, v, float(rho) / shift, out=v).sub_(origin)
            return v.copy_(self.filtered(pull, shift)).add_(origin)

        return _anneal(state, _SCHEDULE, project, prox, iterations)

    def filtered(self, rows: Tensor, shift: float) -> Tensor:
        """Multiply rows by σ(Q + σI)⁻¹."""
        if shift not in self._filters:
            shifted = self._matrix / (shift * self._unit)
            shifted.diagonal(dim1=-2, dim2=-1).add_(1)
            shifted = torch.linalg.cholesky(shifted)
            # The inverse is symmetric and comes column by column, so its transpose saves a copy.
            self._filters[shift] = torch.cholesky_inverse(shifted).mT.to(self._dtype).contiguous()
        return rows.to(self._filters[shift].dtype) @ self._filters[shift]


class Spectrum(NamedTuple):
    """A positive definite matrix's eigenvectors, and its rising eigenvalues in units of their geometric mean."""

    values: Tensor
    vectors: Tensor
    transposed: Tensor

    @classmethod
    def of(cls, matrix: Tensor, dtype: torch.dtype) -> "Spectrum":
        """`dtype` is that of the products with the vectors."""
        parts = torch.linalg.eigh(matrix.cpu() if matrix.device.type == "mps" else matrix)  # MPS has no kernel for it
        values, vectors = (part.to(matrix.device) for part in parts)
        values = values.clamp_min(1e-4)
        values /= values.log().mean(-1, keepdim=True).exp()
        return cls(values, vectors.to(dtype).contiguous(), vectors.mT.to(dtype).contiguous())


class TwoSidedAnnealer:
    """Minimises ½tr(EᵀGEH) with E = x - origin over a discrete set of matrices x, for a small G and a wide H.

    In G's eigenvectors the rows are separate: one with the eigenvalue g has `Annealer`'s x-update, with ρ/g for ρ. So H
    needs a few inverses and no eigenvectors. The further the eigenvalues spread, the higher ρ must rise before y stops.
    """

    def __init__(self, rows: Spectrum, columns: Annealer) -> None:
        self._rows, self._columns = rows, columns
        self._values = rows.values.flatten().cpu()
        self._shifts = _TWO_SIDED_SHIFTS if columns.width < _WIDE else _SHIFTS

    def run(self, origin: Tensor, start: Tensor, project: Projection, iterations: int) -> Iterator[Tensor]:
        """Yield y after each iteration."""
        rows, dtype = self._rows, self._rows.vectors.dtype
        error = (rows.transposed @ (start - origin).to(dtype)).to(origin.dtype)  # that of x, in G's eigenvectors

        def prox(v: Tensor, rho: Tensor | float) -> Tensor:
            pull = (rows.transposed @ v.sub_(origin).to(dtype)).to(error.dtype)
            for band, shift in self._bands(float(rho)):
                weights = (rho / shift / rows.values[..., band, None]).clamp_max_(_REACH)
                error[..., band, :] = self._columns.filtered(
                    error[..., band, :].lerp(pull[..., band, :], weights), shift
                )
            return v.copy_(rows.vectors @ error.to(dtype)).add_(origin)

        spread = float(self._values.mean()) * self._columns.spread
        schedule = Geometric(_TWO_SIDED_START, min(_TWO_SIDED_END * spread**0.5, _HIGHEST_END))
        state = Splitting(start, start, torch.zeros_like(start), schedule.start)
        return _anneal(state, schedule, project, prox, iterations)

    def _bands(self, rho: float) -> Iterator[tuple[slice, float]]:
        """The rows that each shift serves."""
        stop = len(self._values)
        for shift in self._shifts:
            start = 0 if shift == self._shifts[-1] else int((self._values * (_REACH * shift) < rho).sum())
            if start < stop:
                yield slice(start, stop), shift
            stop = start


def _anneal(
    state: Splitting,
    schedule: Geometric,
    project: Projection,
    prox: Callable[[Tensor, Tensor | float], Tensor],
    iterations: int,
) -> Iterator[Tensor]:
    for index in range(iterations):
        state.set_penalty(schedule(index / max(iterations - 1, 1)))
        if index == iterations - 1:  # no y follows from the last x-update
            yield project(state.x + state.u)
        else:
            state.step(project, prox)
            yield state.y


def mean_pivot(factor: Tensor) -> Tensor:
    """The geometric mean of a matrix's eigenvalues, as [..., 1, 1], from its Cholesky factor."""
    return factor.diagonal(dim1=-2, dim2=-1).log().mean(-1).mul(2).exp()[..., None, None]
