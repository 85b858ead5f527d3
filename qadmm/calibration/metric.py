"""Damps a Hessian, so that it also measures errors on inputs that it was not summed from."""

from functools import cache, cached_property

import torch
from torch import Tensor

from qadmm.solvers.discrete.annealing import Annealer, Spectrum, TwoSidedAnnealer, mean_pivot
from qadmm.solvers.discrete.quadratic import unit_diagonal

_ROUNDING = 0.0025  # of each diagonal entry, which keeps the matrix definite in bfloat16
_LEAST, _MOST, _STRIDE = 0.004, 1.0, 4.0  # dampings, in units of the median diagonal entry
_RIDGE = 0.05


class Metric:
    """A damped sum of outer products, [groups, d, d], in the variables root * w in which its diagonal is 1.

    This class damps an output sensitivity G. Damping follows the median diagonal entry, since in language models a few
    huge ones make up most of the mean.
    """

    def __init__(self, gram: Tensor, margin: float = 0.0) -> None:
        """`margin` allows for data of another kind than the matrix was summed from."""
        self.gram, self._margin = gram, margin

    @property
    def matrix(self) -> Tensor:
        return self._scaled[0]

    @property
    def root(self) -> Tensor:
        return self._scaled[1]

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply rows by the inverse of the damped matrix, in the weight's own variables."""
        return torch.cholesky_solve((rows / self.root).mT, self._factor).mT / self.root

    def undo_scaling(self) -> Tensor:
        """The damped matrix, in the weight's own variables."""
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
    def spread(self) -> float:
        """The mean eigenvalue over the geometric mean: the most by which a solver gains from off-diagonal entries."""
        return float(mean_pivot(self._factor).reciprocal().mean())

    def _damping(self, diagonal: Tensor) -> Tensor:
        """What to add to the diagonal."""
        median = positive_median(diagonal)
        return max(self._margin, _LEAST) * median * (diagonal / median).clamp_min(0.1).sqrt()

    @cached_property
    def _scaled(self) -> tuple[Tensor, Tensor]:
        return _damped(self.gram, self._damping(self.gram.diagonal(dim1=1, dim2=2).clamp_min(0)))

    @cached_property
    def _factor(self) -> Tensor:
        return _cholesky(self.matrix)

    @property
    def _product_dtype(self) -> torch.dtype:
        """bfloat16 is enough in the solver: the matrix multiplies the rounding error, not the weight."""
        is_worthwhile = self.matrix.shape[-1] >= 128 and has_fast_bfloat16(self.matrix.device)
        return torch.bfloat16 if is_worthwhile else torch.float32


class Ridge(Metric):
    """XᵀX of `count` independent samples, damped only as far as their number demands.

    `held_out` holds some of X's rows, as [groups, rows, d], for cross-validation.
    """

    def __init__(self, gram: Tensor, count: int, held_out: Tensor | None = None, margin: float = 0.0) -> None:
        super().__init__(gram, margin)
        self.count, self.held_out = count, held_out

    def predict_held_out(self, pull: Tensor, targets: Tensor) -> Tensor:
        """What a ridge regression on targets D would predict for the held-out rows, had it not seen them.

        `pull` is DᵀX over all rows, and `targets` are the held-out rows of D.
        """
        whitened, leverage, factor = self._held_out_parts
        return torch.cholesky_solve(whitened.mT @ self._whitened(pull) - leverage @ targets, factor)

    @cached_property
    def _held_out_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        assert self.held_out is not None
        whitened = self._whitened(self.held_out)
        leverage = whitened.mT @ whitened
        rest = torch.eye(leverage.shape[-1], device=leverage.device, dtype=leverage.dtype) * 1.001 - leverage
        return whitened, leverage, _cholesky(rest)

    def _whitened(self, rows: Tensor) -> Tensor:
        """As columns."""
        return torch.linalg.solve_triangular(self._factor, (rows / self.root).mT, upper=False)

    @property
    def _scarcity(self) -> float:
        return min(self.gram.shape[-1] / max(self.count, 1), 1.0)

    def _damping(self, diagonal: Tensor) -> Tensor:
        return max(_LEAST, _RIDGE * self._scarcity) * positive_median(diagonal)


class InputMetric(Ridge):
    """H = XᵀX plus a multiple of the identity, under which a solver's errors are small on new inputs too.

    A solver moves its error to the directions in which H is small, and with finitely many samples some are small by
    chance. The multiple is therefore chosen by cross-validation on the held-out rows. Data of another kind differ more
    than that shows, so `margin` times H's geometric mean eigenvalue is added on top. That costs little on the
    calibration data, however widely the eigenvalues spread.
    """

    @cached_property
    def light(self) -> Ridge:
        return Ridge(self.gram, self.count, self.held_out)

    def _damping(self, diagonal: Tensor) -> Tensor:
        median, is_live = positive_median(diagonal), diagonal > 0
        held_out = self.held_out
        rest = self.gram if held_out is None else self.gram.baddbmm(held_out.mT, held_out, alpha=-1)

        @cache
        def trial(damping: float) -> tuple[float, Tensor]:
            """The error that a solver would leave on the held-out rows, and the geometric mean pivot.

            Its errors have about the covariance det(M)^(1/d) M⁻¹ under a metric M.
            """
            matrix, root = _damped(rest, damping * median)
            factor = _cholesky(matrix)
            logs = (factor.diagonal(dim1=1, dim2=2) * root[:, 0]).log_().mul_(2).where(is_live, 0)
            pivot = logs.sum(1, keepdim=True).div_(is_live.sum(1, keepdim=True).clamp_min(1)).exp_()
            if held_out is None:
                return 0.0, pivot
            whitened = torch.linalg.solve_triangular(factor, (held_out / root).mT, upper=False)
            return float((whitened.square().sum((1, 2)) * pivot[:, 0]).sum()), pivot

        best = max(self._scarcity, _LEAST)
        for stride in (1 / _STRIDE, _STRIDE) if held_out is not None else ():
            while _LEAST <= best * stride <= _MOST and trial(best * stride)[0] < trial(best)[0]:
                best *= stride
        return best * median + self._margin * trial(best)[1]


def positive_median(rows: Tensor) -> Tensor:
    """The median of each row's positive entries, or 1 without any. CUDA's own median is not deterministic."""
    positives = (rows > 0).sum(-1, keepdim=True)
    middle = rows.sort(-1, descending=True).values.gather(-1, (positives // 2).clamp_max(rows.shape[-1] - 1))
    return middle.where(positives > 0, 1.0)


def _damped(gram: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    gram = gram.clone()
    gram.diagonal(dim1=1, dim2=2).clamp_min_(0).mul_(1 + _ROUNDING).add_(damping)
    return unit_diagonal(gram)


def _cholesky(matrix: Tensor) -> Tensor:
    """Factor the matrices. Any that sums in float32 have left indefinite get more damping, in place."""
    for extra in (0.01, 0.1, 1.0, 10.0):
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
