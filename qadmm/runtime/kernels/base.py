"""What is asked of a kernel, and what every kernel offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.runtime.storage import Parts, Storage
from qadmm.weights import QuantizedWeight, Scheme

Use = Literal["whole", "slices", "reads"]
"""What a model does with a weight: multiply with all of it, with one expert at a time, or also read its values."""


@dataclass(frozen=True)
class Policy:
    """What limits a weight's kernel on any machine. It stays with the weight when that is moved or pickled."""

    obstacle: str | None = None
    """A reason to use no kernel, such as the kind of layer."""
    use: Use = "reads"
    kernel: str | None = None
    """The name of the only kernel that the user allows."""
    lean: bool = True
    """Whether the model is too small to repay onnxruntime's memory and its longer calls."""


@dataclass(frozen=True)
class Request:
    """A weight with codes from `low` to `high`, whose values were rounded to `dtype`, that is to run on `device`."""

    scheme: Scheme
    dtype: torch.dtype
    low: int
    high: int
    device: torch.device
    policy: Policy


@dataclass(frozen=True)
class Kernel(Storage, ABC):
    """A storage for evenly spaced levels whose `multiply` works on the codes."""

    name: ClassVar[str]
    """What users call it."""
    device_type: ClassVar[str] = "cpu"
    uses: ClassVar[tuple[Use, ...]] = ("whole", "slices", "reads")

    bits: int
    """The bits of a code in memory."""

    @classmethod
    @abstractmethod
    def offers(cls, request: Request) -> Sequence["Kernel"]:
        """The ways in which this kernel can hold the weight, the smallest first. Each is tried before it is taken."""

    def takes(self, weight: QuantizedWeight) -> bool:
        """Whether it can hold these very scales."""
        return True

    @abstractmethod
    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor: ...


@dataclass(frozen=True)
class PaddedKernel(Kernel, ABC):
    """A kernel of torch's, which holds code - `shift` with each group padded to `width`."""

    name: ClassVar[str] = "torch"

    shift: int
    width: int

    def _pad(self, matrix: Tensor) -> Tensor:
        """Fill up each group of a [rows, inputs] matrix with zeros."""
        if missing := -self.inputs % self.group:
            matrix = functional.pad(matrix, (0, missing))
        if self.group == self.width:
            return matrix
        return functional.pad(matrix.unflatten(1, (-1, self.group)), (0, self.width - self.group)).flatten(1)

    def _padded_codes(self, weight: QuantizedWeight) -> Tensor:
        return self._pad((weight.layout.to_matrix(weight.codes) - self.shift).to(torch.int8))

    def _plain_codes(self, padded: Tensor) -> Tensor:
        """The inverse of `_padded_codes`."""
        codes = padded.unflatten(1, (-1, self.width))[:, :, : self.group].flatten(1)[:, : self.inputs]
        codes = codes.to(self.scheme.grid.code_dtype)
        return codes + self.shift if self.shift else codes


def columns(product: Tensor, start: int, count: int) -> Tensor:
    """`count` columns from `start` on. Slicing takes as long as a small product, so it is skipped where it can be."""
    return product if product.shape[1] == count else product[:, start : start + count]


def finish(product: Tensor, factors: Tensor | None, bias: Tensor | None) -> Tensor:
    """product * factors + bias, in float32. It may overwrite `product`."""
    if factors is not None and bias is not None:
        return torch.addcmul(bias, product, factors)
    product = product.float()
    if factors is not None:
        return product.mul_(factors)
    return product if bias is None else product.add_(bias)


def group_sums(inputs: Tensor, group: int) -> Tensor:
    """The float32 sum of each group of [rows, inputs], of which the last may be short."""
    if missing := -inputs.shape[1] % group:
        inputs = functional.pad(inputs, (0, missing))
    return inputs.unflatten(1, (-1, group)).sum(2, dtype=torch.float32)
