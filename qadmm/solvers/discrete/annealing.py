"""ADMM-Q with a rising penalty: the solver behind both the default method and calibration."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.solvers.discrete.splitting import Projection, Splitting

# In units of the geometric mean of the eigenvalues. Far below it y is noise, and far above it y no longer moves.
_SCHEDULE = Geometric(0.3, 3.0)
_TWO_SIDED_START, _TWO_SIDED_END, _HIGHEST_END = 0.25, 1.5, 6.0
_SHIFTS = 0.7, 2.0
_REACH = 1.5  # a shift serves each ρ up to this multiple of itself; from 2 on the step would be unstable


class Annealer:
    """Minimises ½(x - origin)ᵀQ(x - origin) over a discrete set, for one Q of shape [..., d, d] and any origins.

    The x-update is a proximal one, with the weight σ - ρ for a fixed shift σ near ρ:

        x = origin + (Q + σI)⁻¹(ρ(y - u) + (σ - ρ)x - σ·origin)

    So two inverses serve the whole schedule, and an iteration is a single matrix product, which runs in `dtype`.
    """

    def __init__(self, matrix: Tensor, factor: Tensor, dtype: torch.dtype | None = None) -> None:
        """`factor` is the matrix's Cholesky factor."""
        unit = mean_pivot(factor)
        self._filters = []
        for shift in _SHIFTS:
            shifted = matrix / (shift * unit)
            shifted.diagonal(dim1=-2, dim2=-1).add_(1)
            self._filters.append(torch.cholesky_inverse(torch.linalg.cholesky(shifted)).to(dtype).contiguous())

    def run(self, origin: Tensor, start: Tensor, project: Projection, iterations: int) -> Iterator[Tensor]:
        """Yield y after each iteration."""
        state = Splitting(start, start, torch.zeros_like(start), _SCHEDULE.start)

        def prox(v: Tensor, rho: Tensor | float) -> Tensor:
            stage = int(rho > _REACH * _SHIFTS[0])
            inverse = self._filters[stage]
            pull = torch.lerp(state.x, v, float(rho) / _SHIFTS[stage], out=v).sub_(origin)
            return v.copy_(pull.to(inverse.dtype) @ inverse).add_(origin)

        return _anneal(state, _SCHEDULE, project, prox, iterations)


class Spectrum(NamedTuple):
    """A positive definite matrix's eigenvectors, and its eigenvalues in units of their geometric mean."""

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
    """Minimises ½tr(EᵀGEH) with E = x - origin over a discrete set of matrices x.

    In the eigenvectors of G and of H the x-update is a division, so an iteration is four matrix products.
    The further the eigenvalues spread, the higher ρ must rise before y settles.
    """

    def __init__(self, rows: Spectrum, columns: Spectrum) -> None:
        self._rows, self._columns = rows, columns
        self._curvature = rows.values.unsqueeze(-1) * columns.values.unsqueeze(-2)
        self._spread = float(rows.values.mean() * columns.values.mean())  # over the geometric mean, which is 1

    def run(self, origin: Tensor, start: Tensor, project: Projection, iterations: int) -> Iterator[Tensor]:
        """Yield y after each iteration."""
        rows, columns = self._rows, self._columns
        curvature = self._curvature.to(columns.vectors.dtype)

        def prox(v: Tensor, rho: Tensor | float) -> Tensor:
            turned = rows.transposed @ v.sub_(origin).to(rows.vectors.dtype)
            turned = (turned.to(curvature.dtype) @ columns.vectors).div_((curvature / rho).add_(1))
            turned = rows.vectors @ (turned @ columns.transposed).to(rows.vectors.dtype)
            return v.copy_(turned).add_(origin)

        schedule = Geometric(_TWO_SIDED_START, min(_TWO_SIDED_END * self._spread**0.5, _HIGHEST_END))
        state = Splitting(start, start, torch.zeros_like(start), schedule.start)
        return _anneal(state, schedule, project, prox, iterations)


def _anneal(
    state: Splitting,
    schedule: Geometric,
    project: Projection,
    prox: Callable[[Tensor, Tensor | float], Tensor],
    iterations: int,
) -> Iterator[Tensor]:
    for index in range(iterations):
        state.set_penalty(schedule(index / max(iterations - 1, 1)))
        state.step(project, prox)
        yield state.y


def mean_pivot(factor: Tensor) -> Tensor:
    """The geometric mean of a matrix's eigenvalues, as [..., 1, 1], from its Cholesky factor."""
    return factor.diagonal(dim1=-2, dim2=-1).log().mean(-1).mul(2).exp()[..., None, None]
