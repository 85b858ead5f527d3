"""Turns a sum of outer products into a positive definite matrix that measures errors."""

from functools import cache, cached_property

import torch
from torch import Tensor

from qadmm.solvers.discrete.annealing import Annealer, Spectrum, TwoSidedAnnealer, mean_pivot
from qadmm.solvers.discrete.quadratic import unit_diagonal

_DAMPING = 0.0025
_SHRINKAGE = 0.5
_RARE_INPUTS = 0.05


class Metric:
    """A damped XᵀX of `count` independent samples, in the variables root * w in which its diagonal is about 1.

    The damping follows the median input, since in language models a few huge ones make up most of the mean. With few
    samples for each input the smallest eigenvalues are small by chance, so all are raised by a share of the pivots
    that the samples do determine, and inputs that were seldom active count for more. `floor` raises all further.
    """

    def __init__(self, gram: Tensor, count: int | None, floor: float = 0.0) -> None:
        self.gram, self.count, self._floor = gram, count, floor

    @property
    def matrix(self) -> Tensor:
        return self._scaled[0]

    @property
    def root(self) -> Tensor:
        return self._scaled[1]

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply rows by the inverse of the damped XᵀX, in the weight's own variables."""
        return torch.cholesky_solve((rows / self.root).mT, self._factor).mT / self.root

    def undo_scaling(self) -> Tensor:
        """The damped XᵀX, in the weight's own variables."""
        return self.matrix * self.root * self.root.mT

    @cached_property
    def multiplier(self) -> Tensor:
        """The matrix in the dtype in which it multiplies rounding errors."""
        return self.matrix.to(self._product_dtype)

    @cached_property
    def annealer(self) -> Annealer:
        return Annealer(self.matrix, self._factor, self._product_dtype)

    def annealer_with(self, rows: "Metric | None") -> Annealer | TwoSidedAnnealer:
        """The solver for errors under this metric on their inputs and, if given, another on their outputs."""
        return self.annealer if rows is None else TwoSidedAnnealer(rows.spectrum, self.annealer)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.matrix, self._product_dtype)

    @cached_property
    def _scaled(self) -> tuple[Tensor, Tensor]:
        gram = self.gram.clone()
        diagonal = gram.diagonal(dim1=1, dim2=2).clamp_min_(0)
        scarcity = 0.0 if self.count is None else min(gram.shape[-1] / max(self.count, 1), 1)
        diagonal += (
            max(_DAMPING, self._floor / 4, _RARE_INPUTS * scarcity) * positive_median(diagonal) + _DAMPING * diagonal
        )
        matrix, root = unit_diagonal(gram)
        lift: Tensor | float = self._floor
        if self.count is not None:
            known = max(self.count // 2, 1)
            pivot = mean_pivot(_cholesky(matrix[:, :known, :known].clone()))[:, 0]
            lift = pivot * (_SHRINKAGE * scarcity) + lift
        matrix.diagonal(dim1=1, dim2=2).add_(lift)
        return matrix, root

    @cached_property
    def _factor(self) -> Tensor:
        return _cholesky(self.matrix)

    @property
    def _product_dtype(self) -> torch.dtype:
        """bfloat16 is enough in the solver: the matrix multiplies the rounding error, not the weight."""
        is_worthwhile = self.matrix.shape[-1] >= 128 and has_fast_bfloat16(self.matrix.device)
        return torch.bfloat16 if is_worthwhile else torch.float32


def positive_median(rows: Tensor) -> Tensor:
    """The median of each row's positive entries, or 1 without any. CUDA's own median is not deterministic."""
    positives = (rows > 0).sum(-1, keepdim=True)
    middle = rows.sort(-1, descending=True).values.gather(-1, (positives // 2).clamp_max(rows.shape[-1] - 1))
    return middle.where(positives > 0, 1.0)


def _cholesky(matrix: Tensor) -> Tensor:
    """Factor the matrices. Any that sums in float32 have left indefinite get more damping, in place."""
    for extra in (0.01, 0.1, 1.0):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return factor
        matrix.diagonal(dim1=1, dim2=2).add_(extra * (failed > 0).unsqueeze(1))
    return torch.linalg.cholesky(matrix)


@cache
def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    is_allowed = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return device.type == "cpu" and is_allowed and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
