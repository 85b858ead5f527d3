"""torch's int4 kernel for CUDA, from compute capability 8.0."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from qadmm.formats.affine import centre
from qadmm.runtime.kernels.base import Request, Use
from qadmm.runtime.kernels.int4 import NibbleKernel
from qadmm.runtime.storage import Parts, Rows, digit_bits, pick
from qadmm.weights import QuantizedWeight

_TILE = 16  # NVIDIA's kernel takes 8 channels at a time, and AMD's 16
_READ = 1024  # inputs whose codes are read back at a time


@dataclass(frozen=True)
class CudaInt4Kernel(NibbleKernel):
    """torch arranges the nibbles on the GPU in a way that it does not document, so only a product reads them back."""

    device_type: ClassVar[str] = "cuda"
    uses: ClassVar[tuple[Use, ...]] = ("whole", "slices")

    @classmethod
    def offers(cls, request: Request) -> list["CudaInt4Kernel"]:
        """Unless the user names this kernel, it takes only what it need not widen: 4-bit codes, in whole spans."""
        layout, shift = request.scheme.layout, centre(request.low, request.high, 4)
        width, span = cls._width_and_span(layout)
        narrow = digit_bits(request.low, request.high, request.scheme.grid.code_stride, (3,)) is not None
        widens = narrow or 4 * width > 5 * layout.group
        if shift is None or (widens and request.policy.kernel is None) or not _has_kernel(request.device):
            return []
        return [cls(request.scheme, request.dtype, 4, shift, width, span, _TILE)]

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        nibbles = self._nibbles(weight)
        return {"codes": (nibbles[:, ::2] << 4 | nibbles[:, 1::2]).contiguous(), **self._tables(weight)}

    def deliver(self, parts: Parts, device: torch.device) -> Parts:
        parts = super().deliver(parts, device)
        inner_tiles = next(count for count in (8, 4, 2) if parts["codes"].shape[1] % (8 * count) == 0)  # of 16 inputs
        return parts | {"codes": torch._convert_weight_to_int4pack(parts["codes"], inner_tiles)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        """With scales of 1 the product with the identity is exact, since bfloat16 holds every nibble."""
        table = torch.zeros_like(parts["table"])
        table.select(2, 0).fill_(1)
        places = torch.arange(table.shape[0] * self.span, device=table.device)
        identity = ((some.unsqueeze(1) == places).bfloat16() for some in places.split(_READ))
        padded = torch.cat([self._run(piece, parts["codes"], table, None).to(torch.int8) for piece in identity])
        return self._plain_codes(pick(padded.T[: self.channels], rows))

    def _run(self, inputs: Tensor, data: Tensor, table: Tensor, tiles: slice | None) -> Tensor:
        if tiles is not None:
            rows_in_tile = data.shape[0] // -(-self.channels // self.tile)
            data = data.narrow(0, tiles.start * rows_in_tile, (tiles.stop - tiles.start) * rows_in_tile)
        if inputs.storage_offset():  # the kernel loads aligned words
            inputs = inputs.clone()
        return torch._weight_int4pack_mm(inputs, data, self.span, table)


def _has_kernel(device: torch.device) -> bool:
    return torch.cuda.is_available() and torch.cuda.get_device_capability(device) >= (8, 0)
