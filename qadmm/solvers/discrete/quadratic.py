"""A quadratic function, decomposed once so that its proximal step is two matrix products for any ρ."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Quadratic:
    """f(x) = ½(x - origin)ᵀQ(x - origin) + slopeᵀ(x - origin), with a point in each row of x.

    `matrix` is [..., d, d] and its eigenvalues, `values`, are [..., 1, d] in ascending order. `factors` are the
    eigenvectors and their transpose as `prox` multiplies by them. An `origin` or a `slope` of None is zero.
    """

    matrix: Tensor
    values: Tensor
    vectors: Tensor
    factors: tuple[Tensor, Tensor]
    origin: Tensor | None = None
    slope: Tensor | None = None

    @classmethod
    def of(cls, matrix: Tensor) -> "Quadratic":
        values, vectors = torch.linalg.eigh(matrix)
        return cls(matrix, values.unsqueeze(-2), vectors, (vectors, vectors.mT))

    def at(self, *, origin: Tensor | None = None, slope: Tensor | None = None) -> "Quadratic":
        """Another function with the same matrix."""
        return replace(self, origin=origin, slope=slope)

    def with_products_in(self, dtype: torch.dtype) -> "Quadratic":
        """Let `prox` multiply in a narrower dtype, whose kernels are slow on a transposed matrix."""
        narrow = self.vectors.to(dtype)
        return replace(self, factors=(narrow.contiguous(), narrow.mT.contiguous()))

    def shifted(self, amount: Tensor | float) -> "Quadratic":
        """Add a number, or one for each matrix as [..., 1, 1], to the diagonal."""
        matrix = self.matrix.clone()
        matrix.diagonal(dim1=-2, dim2=-1).unsqueeze(-2).add_(amount)
        return replace(self, matrix=matrix, values=self.values + amount)

    def __call__(self, x: Tensor) -> Tensor:
        offset = self._offset(x)
        half = offset @ self.matrix / 2
        return torch.linalg.vecdot(offset, half if self.slope is None else half + self.slope)

    def gradient(self, x: Tensor) -> Tensor:
        product = self._offset(x) @ self.matrix
        return product if self.slope is None else product + self.slope

    def prox(self, v: Tensor, rho: Tensor | float) -> Tensor:
        """argmin f(x) + (ρ/2)‖x - v‖². This overwrites v."""
        if self.origin is not None:
            v.sub_(self.origin)
        if self.slope is not None:
            v.sub_(self.slope / rho)
        forth, back = self.factors
        spectral = v.to(forth.dtype) @ forth
        v.copy_(spectral.mul_((rho / (self.values + rho)).to(spectral.dtype)) @ back)
        return v if self.origin is None else v.add_(self.origin)

    def _offset(self, x: Tensor) -> Tensor:
        return x if self.origin is None else x - self.origin


def unit_diagonal(matrix: Tensor) -> tuple[Quadratic, Tensor]:
    """The same form in the variables root * x, in which its diagonal is 1, and that root as [..., 1, d]."""
    root = matrix.diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-2)
    return Quadratic.of(matrix / root / root.mT), root
