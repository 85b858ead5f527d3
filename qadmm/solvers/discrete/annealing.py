"""ADMM-Q with a rising penalty: the solver behind both the default method and calibration."""

from collections.abc import Iterator

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.solvers.discrete.splitting import Projection, Splitting

# In units of the geometric mean of the eigenvalues. Far below it y is noise, and far above it y no longer moves.
_SCHEDULE = Geometric(0.3, 3.0)
_ANCHORS = 0.7, 2.0
_REACH = 1.5  # an anchor serves each ρ up to this multiple of itself; from 2 on the step would be unstable


class Annealer:
    """Minimises ½(x - origin)ᵀQ(x - origin) over a discrete set, for one Q of shape [..., d, d] and any origins.

    The x-update is a proximal one, with the weight σ - ρ for a fixed anchor σ near ρ:

        x = origin + (Q + σI)⁻¹(ρ(y - u) + (σ - ρ)x - σ·origin)

    So two inverses serve the whole schedule, and an iteration is a single matrix product, which runs in `dtype`.
    """

    def __init__(self, matrix: Tensor, factor: Tensor, dtype: torch.dtype | None = None) -> None:
        """`factor` is the matrix's Cholesky factor."""
        unit = mean_pivot(factor)
        self._filters = []
        for anchor in _ANCHORS:
            shifted = matrix / (anchor * unit)
            shifted.diagonal(dim1=-2, dim2=-1).add_(1)
            self._filters.append(torch.cholesky_inverse(torch.linalg.cholesky(shifted)).to(dtype).contiguous())

    def run(self, origin: Tensor, start: Tensor, project: Projection, iterations: int) -> Iterator[Tensor]:
        """Yield y after each iteration."""
        state = Splitting(start, start, torch.zeros_like(start), _SCHEDULE.start)

        def prox(v: Tensor, rho: Tensor | float) -> Tensor:
            stage = int(rho > _REACH * _ANCHORS[0])
            inverse = self._filters[stage]
            pull = torch.lerp(state.x, v, float(rho) / _ANCHORS[stage], out=v).sub_(origin)
            return v.copy_(pull.to(inverse.dtype) @ inverse).add_(origin)

        for index in range(iterations):
            state.set_penalty(_SCHEDULE(index / max(iterations - 1, 1)))
            state.step(project, prox)
            yield state.y


def mean_pivot(factor: Tensor) -> Tensor:
    """The geometric mean of a matrix's eigenvalues, as [..., 1, 1], from its Cholesky factor."""
    return factor.diagonal(dim1=-2, dim2=-1).log().mean(-1).mul(2).exp()[..., None, None]
