"""Turns XᵀX into a positive definite form that is ready to be solved with."""

from functools import cache, cached_property

import torch
from torch import Tensor

from qadmm.solvers.discrete.annealing import Annealer, mean_pivot
from qadmm.solvers.discrete.quadratic import unit_diagonal

_DAMPING = 0.0025
_SHRINKAGE = 0.2


class Form:
    """A damped XᵀX of `count` samples, in the variables root * w, in which its diagonal is about 1.

    The damping follows the median input, since in language models a few huge ones make up most of the mean. With few
    samples for each input the smallest eigenvalues are small by chance, so all are raised by a share of the pivots
    that the samples do determine.
    """

    def __init__(self, gram: Tensor, count: int) -> None:
        gram = gram.clone()
        diagonal = gram.diagonal(dim1=1, dim2=2)
        typical = diagonal.where(diagonal > 0, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(1.0)
        diagonal += _DAMPING * (diagonal + typical)
        self.matrix, self.root = unit_diagonal(gram)
        known = max(count // 2, 1)
        pivot = mean_pivot(_cholesky(self.matrix[:, :known, :known].clone()))[:, 0]
        self.matrix.diagonal(dim1=1, dim2=2).add_(pivot, alpha=_SHRINKAGE * min(gram.shape[-1] / max(count, 1), 1))
        self._factor = _cholesky(self.matrix)

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply rows by the inverse of the damped XᵀX, in the weight's own variables."""
        return torch.cholesky_solve((rows / self.root).mT, self._factor).mT / self.root

    @cached_property
    def annealer(self) -> Annealer:
        """Its products multiply only rounding errors, for which three digits are enough."""
        narrow = self.matrix.shape[-1] >= 256 and _has_fast_bfloat16(self.matrix.device)
        return Annealer(self.matrix, self._factor, torch.bfloat16 if narrow else None)


def _cholesky(matrix: Tensor) -> Tensor:
    """Factor the matrices. Any that sums in float32 have left indefinite get more damping, in place."""
    for extra in (0.01, 0.1, 1.0):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return factor
        matrix.diagonal(dim1=1, dim2=2).add_(extra * (failed > 0).unsqueeze(1))
    return torch.linalg.cholesky(matrix)


@cache
def _has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
