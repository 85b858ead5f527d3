"""torch's matrix products with a packed weight. Each gives None to have the whole weight dequantized instead.

That includes arguments that do not fit, so that torch reports them as it does for a float weight.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.runtime import traced
from qadmm.runtime.base import Packed, ReadOnly

aten = torch.ops.aten


def fits(other: Tensor, weight: Packed) -> bool:
    """Whether `other` is a dense tensor with values that a product can join with the weight."""
    if isinstance(other, ReadOnly) or other.is_nested or other.layout != torch.strided or other.is_meta:
        return False
    return other.dtype == weight.dtype and other.device == weight.device and 0 not in other.shape


def _columns(weight: Packed, index: int = 0) -> range | None:
    """The channels that are the columns of a matrix, or of the matrix `index` in a stack."""
    shape, strides = weight.shape, weight.stride()
    offset = int(weight.storage_offset()) + index * int(strides[0])
    return weight.channels_at((shape[-1], shape[-2]), (strides[-1], strides[-2]), offset)


def _product(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    if not isinstance(weight, Packed) or not inputs.dim() == weight.dim() == 2 or not fits(inputs, weight):
        return None
    if inputs.shape[1] != weight.shape[0] or (channels := _columns(weight)) is None:
        return None
    if bias is not None and (bias.shape != (len(channels),) or not fits(bias, weight)):
        return None
    return traced.multiply(weight.packing, weight.parts, inputs, channels, bias)


def _either_side(product: Callable[[Tensor, Tensor], Tensor | None]) -> Callable[[Tensor, Tensor], Tensor | None]:
    """Also take the weight as the left factor."""

    def run(left: Tensor, right: Tensor) -> Tensor | None:
        if isinstance(right, Packed) or right.is_nested or min(left.dim(), right.dim()) < 2:
            return product(left, right)
        transposed = product(right.transpose(-1, -2), left.transpose(-1, -2))
        return None if transposed is None else transposed.transpose(-1, -2).contiguous()

    return run


def _addmm(bias: Tensor, inputs: Tensor, weight: Tensor, beta: float = 1, alpha: float = 1) -> Tensor | None:
    return _product(inputs, weight, bias) if beta == alpha == 1 else None


def _addmm_activation(*args: Any, use_gelu: bool = False, **factors: Any) -> Tensor | None:
    product = _addmm(*args, **factors)
    return None if product is None else functional.gelu(product) if use_gelu else product.relu_()


def _stack(inputs: Tensor, weight: Tensor) -> list[range] | None:
    """The channels of each matrix in a stack that `inputs` can be multiplied with."""
    if not isinstance(weight, Packed) or weight.dim() != 3 or not fits(inputs, weight):
        return None
    count = int(weight.shape[0]) if weight.stride(0) else 1
    found = [channels for index in range(count) if (channels := _columns(weight, index)) is not None]
    return found if 0 < len(found) == count and inputs.shape[-1] == weight.shape[1] else None


def _bmm(inputs: Tensor, weight: Any) -> Tensor | None:
    if inputs.dim() != 3 or (stack := _stack(inputs, weight)) is None or inputs.shape[0] != weight.shape[0]:
        return None
    if len(stack) == 1:  # one matrix for the whole batch
        product = traced.multiply(weight.packing, weight.parts, inputs.flatten(0, 1), stack[0], None)
        return product.view(*inputs.shape[:2], -1)
    pairs = zip(inputs.unbind(), stack, strict=True)
    return torch.stack([traced.multiply(weight.packing, weight.parts, rows, own, None) for rows, own in pairs])


def _grouped_mm(inputs: Tensor, weight: Any, offs: Any = None, bias: Any = None, out_dtype: Any = None) -> Any:
    """The rows up to each of `offs` go through one expert. Experts without rows are not touched."""
    if bias is not None or out_dtype not in (None, inputs.dtype):
        return None
    if offs is None:
        return _bmm(inputs, weight)
    if inputs.dim() != 2 or type(offs) is not Tensor or (stack := _stack(inputs, weight)) is None:
        return None
    if offs.shape != (len(stack),):
        return None
    product, ends = inputs.new_zeros(inputs.shape[0], weight.shape[2]), offs.tolist()
    for start, stop, channels in zip([0, *ends], ends, stack, strict=False):
        if len(rows := inputs[start:stop]):
            product[start:stop] = traced.multiply(weight.packing, weight.parts, rows, channels, None)
    return product


PRODUCTS: dict[Any, Callable[..., Tensor | None]] = {
    aten.mm.default: _either_side(_product),
    aten.bmm.default: _either_side(_bmm),
    aten.addmm.default: _addmm,
    aten._addmm_activation.default: _addmm_activation,
    aten._grouped_mm.default: _grouped_mm,
}
