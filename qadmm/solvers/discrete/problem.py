"""Checks a discrete quadratic problem and puts it into float64 tensors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.grids import Grid, as_grid
from qadmm.solvers.discrete.quadratic import Decomposed
from qadmm.solvers.discrete.splitting import Splitting

_EPSILON = torch.finfo(torch.float64).eps


@dataclass(frozen=True, eq=False)
class Problem:
    """min f(x) on a grid, for a batch of right-hand sides. Points are [problems, starts, d]."""

    f: Decomposed
    grid: Grid
    batched: bool = True
    dtype: torch.dtype | None = None
    """That of the caller's tensors, or None if the caller gave none."""
    precision: float = _EPSILON
    """The relative rounding error in the caller's Q and b."""

    @classmethod
    def read(cls, Q: Any, b: Any, grid: str | Grid) -> "Problem":
        tensors = [item for item in (Q, b) if isinstance(item, Tensor)]
        if len({tensor.device for tensor in tensors}) > 1:
            raise QadmmError(f"Q is on {Q.device} and b is on {b.device}. Put them on one device.")
        device = tensors[0].device if tensors else None
        matrix, vectors = as_tensor("Q", Q, device), as_tensor("b", b, device)
        if matrix.dim() != 2 or matrix.shape[0] != matrix.shape[1] or not len(matrix):
            raise QadmmError(
                f"Q must be a square matrix with at least one row, but its shape is {tuple(matrix.shape)}."
            )
        size = len(matrix)
        if vectors.dim() not in (1, 2) or vectors.shape[-1] != size or not len(vectors):
            raise QadmmError(f"b must have the shape ({size},) or (problems, {size}), not {tuple(vectors.shape)}.")
        floats = [item.dtype for item in (matrix, vectors) if item.is_floating_point()] or [torch.float64]
        precision = max(torch.finfo(kind).eps for kind in floats)
        # Half precision cannot hold every level of a lattice.
        dtype = (torch.float64 if torch.float64 in floats else torch.float32) if tensors else None
        matrix, slope = matrix.double(), vectors.double().reshape(-1, 1, size)
        f = Decomposed.of(matrix, slope)
        return cls(f, as_grid(grid), vectors.dim() == 2, dtype, precision)

    @property
    def b(self) -> Tensor:
        """[problems, 1, d]"""
        return self.f.b

    @cached_property
    def lipschitz(self) -> float:
        """The largest magnitude of an eigenvalue, or 1 if Q is zero."""
        return float(self.f.values.abs().max()) or 1.0

    @cached_property
    def lowest(self) -> float:
        """The smallest eigenvalue."""
        return float(self.f.values.min())

    @property
    def definite(self) -> bool:
        return self.lowest > 4 * self.b.shape[-1] * _EPSILON * self.lipschitz

    @property
    def convex(self) -> bool:
        return self.lowest >= -self._noise

    @property
    def bounded_grid(self) -> bool:
        return all(map(math.isfinite, self.grid.bounds))

    @property
    def _noise(self) -> float:
        """Eigenvalues up to this size count as zero, once Q is known not to be definite."""
        return 4 * max(self.precision, self.b.shape[-1] * _EPSILON) * self.lipschitz

    @cached_property
    def _flat(self) -> Tensor:
        return self.f.values.abs() <= (0.0 if self.definite else self._noise)

    @cached_property
    def centre(self) -> Tensor:
        """-Q⁺b, which is the minimiser without a grid if there is one."""
        return (self.b @ self.f.vectors / -self.f.values).masked_fill(self._flat, 0) @ self.f.vectors.T

    def falls_forever(self, low: float = -math.inf, high: float = math.inf) -> bool:
        """For a convex f, tell whether a direction v with Qv = 0, bᵀv < 0 and low ≤ v ≤ high exists."""
        if not self._flat.any():
            return False
        null = self.f.vectors[:, self._flat]
        ray = -self.b @ null @ null.T
        if math.isfinite(low) or math.isfinite(high):  # project -b onto that cone
            state = Splitting(ray, ray, torch.zeros_like(ray), 1.0)
            for _ in range(2000):
                state.step(lambda z: z.clamp_(low, high), lambda v, _: (v - self.b) / 2 @ null @ null.T)
            ray = state.y
        return bool((ray.norm(dim=-1) > math.sqrt(self.precision) * self.b.norm(dim=-1)).any())

    def check_bounded(self) -> None:
        if self.bounded_grid or self.definite:
            return
        low, high = (side if math.isinf(side) else 0.0 for side in self.grid.bounds)
        remedy = "Give the lattice both `low` and `high`."
        if not self.convex:
            verdict = "is" if low == -high else "may be"
            raise QadmmError(
                f"The problem {verdict} unbounded on its lattice: Q has the eigenvalue {self.lowest:.3g}. {remedy}"
            )
        if self.falls_forever(low, high):
            raise QadmmError(
                f"The problem is unbounded on its lattice: Q is singular, and bᵀx falls along its null space. {remedy}"
            )

    def points(self, name: str, given: Any) -> Tensor:
        """Read one point, several, or several for each problem, as [problems, points, d]."""
        points = as_tensor(name, given, self.b.device).double()
        problems, _, size = self.b.shape
        shape = points.shape
        if not 1 <= len(shape) <= 3 or shape[-1] != size or shape[:-2] not in ((), (problems,)) or 0 in shape:
            raise QadmmError(
                f"{name} must have the shape ({size},), (n, {size}) or ({problems}, n, {size}), not {tuple(shape)}."
            )
        return torch.atleast_2d(points).expand(problems, -1, -1).contiguous()

    def answer(self, values: Tensor) -> Any:
        """Turn a result with a leading axis of problems into the caller's kind of array, or into a number."""
        values = values if self.batched else values[0]
        if values.dim() == 0:
            return values.item()
        if self.dtype is None:
            return values.numpy()
        return values.to(self.dtype) if values.is_floating_point() else values


def as_tensor(name: str, array: Any, device: torch.device | None) -> Tensor:
    """A dense, real and finite tensor from a tensor, a NumPy or SciPy array, or nested lists."""
    if not isinstance(array, Tensor):
        try:
            array = torch.from_numpy(np.array(array.toarray() if hasattr(array, "toarray") else array, order="C"))
        except (TypeError, ValueError) as error:
            raise QadmmError(f"{name} must be an array of numbers.") from error
    tensor = array.detach().to_dense().to(device)
    if tensor.is_complex():
        raise QadmmError(f"{name} must be real, not complex.")
    if not tensor.isfinite().all():
        raise QadmmError(f"Non-finite values (NaN or infinity) in {name}.")
    return tensor
