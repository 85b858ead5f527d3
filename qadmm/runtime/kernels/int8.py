"""torch's int8 kernel for the CPU, which is private and checks little of its input."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.formats.affine import affine_scales, centre, intercepts
from qadmm.runtime.kernels.base import PaddedKernel, Request, finish, group_sums
from qadmm.runtime.kernels.outliers import outlier_rows
from qadmm.runtime.storage import Parts, Rows, Storage, pick, round_up
from qadmm.weights import QuantizedWeight


@dataclass(frozen=True)
class Int8Kernel(PaddedKernel):
    """It knows neither groups nor zero points, so it runs once a group, with scales of 1. It rounds to bfloat16.

    The kernel crashes unless every row of its arguments is aligned. So `width` divides by 16, and inputs are copied.
    """

    @classmethod
    def offers(cls, request: Request) -> list["Int8Kernel"]:
        shift = centre(request.low, request.high, 8)
        if shift is None or centre(request.low, request.high, 4) is not None:
            return []
        return [cls(request.scheme, request.dtype, 8, shift, round_up(request.scheme.layout.group, 16))]

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        scales = affine_scales(weight, self.shift)
        codes = self._padded_codes(weight).unflatten(1, (-1, self.width))
        parts = {"codes": codes.transpose(0, 1).contiguous(), "factors": scales.scale.T.contiguous()}
        if (offsets := intercepts(scales)) is None:
            return parts
        lengths = group_sums(offsets.new_ones(1, self.inputs), self.group)
        sums = codes.sum(2, dtype=torch.int32) * scales.scale + lengths * offsets
        return parts | {"intercepts": offsets.T.contiguous(), "sums": sums.sum(1)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        return self._plain_codes(pick(parts["codes"].transpose(0, 1), rows).flatten(1))

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        """The zero points' share is rounded with the product and then subtracted, so outliers avoid the kernel."""
        product = self._on_kernel(parts, inputs, channels)
        if "intercepts" in parts and len(rows := outlier_rows(inputs)):
            product[rows] = Storage.multiply(self, parts, inputs[rows].float(), channels, None)
        return finish(product, None, bias)

    def _on_kernel(self, parts: Parts, inputs: Tensor, channels: range) -> Tensor:
        def own(name: str) -> Tensor:
            part = parts[name]
            return part if part.shape[1] in (1, len(channels)) else part[:, channels.start : channels.stop]

        total = inputs.new_zeros((inputs.shape[0], len(channels)), dtype=torch.float32)
        if "intercepts" in parts:
            # Inputs with a mean, as after a ReLU, make the zero points' share large, and its rounding with it.
            mean = inputs.mean(1, keepdim=True, dtype=torch.float32)
            inputs = (inputs - mean).bfloat16()
            total += mean * parts["sums"][channels.start : channels.stop]
            total += group_sums(inputs, self.group) @ own("intercepts")
        groups = self._pad(inputs.bfloat16()).split(self.width, 1)
        ones = groups[0].new_ones(len(channels))
        for group, codes, factors in zip(groups, own("codes"), own("factors"), strict=True):
            aligned = group.clone(memory_format=torch.contiguous_format)
            total.addcmul_(torch._weight_int8pack_mm(aligned, codes, ones), factors)
        return total
