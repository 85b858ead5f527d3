"""Quadratic functions of a batch of points."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Quadratic:
    """f(x) = ½(x - origin)ᵀQ(x - origin), with a point in each row of x and a `matrix` Q of shape [..., d, d]."""

    matrix: Tensor
    origin: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x - self.origin, self.gradient(x)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return (x - self.origin) @ self.matrix


@dataclass(frozen=True, eq=False)
class Decomposed:
    """f(x) = ½xᵀQx + bᵀx for any symmetric Q, decomposed once so that a proximal step is cheap for any ρ."""

    matrix: Tensor
    b: Tensor
    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, matrix: Tensor, b: Tensor) -> Self:
        symmetric = (matrix + matrix.T) / 2
        return cls(symmetric, b, *torch.linalg.eigh(symmetric))

    def shifted(self, amount: float) -> Self:
        """Add `amount` to the diagonal."""
        matrix = self.matrix.clone()
        matrix.diagonal().add_(amount)
        return replace(self, matrix=matrix, values=self.values + amount)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x, x @ self.matrix / 2 + self.b)

    def gradient(self, x: Tensor) -> Tensor:
        return x @ self.matrix + self.b

    def prox(self, v: Tensor, rho: Tensor | float) -> Tensor:
        """argmin f(x) + (ρ/2)‖x - v‖²."""
        return ((rho * v).sub_(self.b) @ self.vectors).div_(self.values + rho) @ self.vectors.T


def unit_diagonal(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The same form in the variables root * x, in which its diagonal is 1, and that root as [..., 1, d]."""
    root = matrix.diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-2)
    return matrix / root / root.mT, root
