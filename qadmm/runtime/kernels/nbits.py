"""onnxruntime's MatMulNBits as a kernel for torch. It is fast on any CPU, and rounds its inputs to int8 in blocks."""

import secrets
import weakref
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.errors import QadmmError
from qadmm.formats.affine import affine_scales, centre, intercepts, onnxruntime_block
from qadmm.grids import Scales
from qadmm.runtime.kernels.base import Kernel, Request, Use, group_sums
from qadmm.runtime.kernels.outliers import guarded_product
from qadmm.runtime.kernels.session import Session, libraries
from qadmm.runtime.storage import Parts, Rows, pack_neighbours, pick, round_up, to_digits
from qadmm.weights import Layout, QuantizedWeight

_SMALLEST_WEIGHT = 1 << 17  # a session takes 20 kB, which for fewer weights would be a third of their size
_WIDEST_SLAB = 2048  # inputs in a session. Reading its codes back takes a product with as many rows
_SMALLEST_SCALE = 2.0**-100  # below this a product could underflow, and the codes could not be read back


class _Slabs(list[Session]):
    """The sessions of one weight, each for some of its inputs."""

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if len(self) == 1:
            return self[0](rows)
        width = self[0].inputs
        result = self[0](rows[:, :width])
        for index in range(1, len(self)):
            result += self[index](rows[:, index * width : (index + 1) * width])
        return result


_SLABS: weakref.WeakValueDictionary[int, _Slabs] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class NBitsKernel(Kernel):
    """It holds code - `shift`, with a scale for each `block` of inputs.

    The part "codes" is a handle: a number in `_SLABS`, in a tensor that keeps those sessions alive.
    """

    name: ClassVar[str] = "onnxruntime"
    uses: ClassVar[tuple[Use, ...]] = ("whole",)

    shift: int
    block: int

    @classmethod
    def offers(cls, request: Request) -> list["NBitsKernel"]:
        """Codes of 2 bits are also offered in 4, for which more CPUs have a fast kernel."""
        layout, asked = request.scheme.layout, request.policy.kernel == cls.name
        if (request.policy.lean or layout.channels * layout.inputs < _SMALLEST_WEIGHT) and not asked:
            return []
        shifts = {bits: centre(request.low, request.high, bits) for bits in (2, 4, 8)}
        widths = (2, 4) if shifts[4] is not None else (8,)
        found = [
            cls(request.scheme, request.dtype, bits, shift, block)
            for bits in widths
            if (shift := shifts[bits]) is not None and (block := _block(layout, bits))
        ]
        return found if found and libraries() else []

    def takes(self, weight: QuantizedWeight) -> bool:
        sizes = affine_scales(weight).scale.abs()
        return bool(((sizes == 0) | ((sizes > _SMALLEST_SCALE) & (sizes < 1 / _SMALLEST_SCALE))).all())

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        scales, blocks = affine_scales(weight, self.shift), -(-self.inputs // self.block)
        first, zeros = self.shift - 2 ** (self.bits - 1), None
        if weight.zero_points is not None:  # onnxruntime takes integer zero points itself
            scales, zeros = Scales(scales.scale), self._by_block(to_digits(weight.zero_points, first))
        digits = to_digits(weight.layout.to_matrix(weight.codes), first)
        digits = functional.pad(digits, (0, -self.inputs % self.block, 0, self._added_channels))
        data, factors = pack_neighbours(digits, self.bits).unflatten(1, (blocks, -1)), self._by_block(scales.scale)
        slabs, step = _Slabs(), round_up(-(-blocks // -(-self.inputs // _WIDEST_SLAB)), 4)
        for start in range(0, blocks, step):
            some, inputs = slice(start, start + step), min(step * self.block, self.inputs - start * self.block)
            own_zeros = None if zeros is None else zeros[:, some]
            slabs.append(Session(data[:, some], factors[:, some], own_zeros, self.bits, inputs))
        parts = {"codes": _handle(slabs)}
        if len(slabs) == 1 and torch.equal(factors, weight.scales):
            parts["scales"] = torch.from_numpy(slabs[0].scales)
        if (offsets := intercepts(scales)) is not None:
            parts["intercepts"] = offsets.T.contiguous()
        return parts

    @property
    def _added_channels(self) -> int:
        """onnxruntime 1.32 computes wrong products with 2-bit weights unless the channels divide by 4."""
        return -self.channels % 4 if self.bits == 2 else 0

    def _by_block(self, by_group: Tensor) -> Tensor:
        repeated = by_group.expand(self.channels, -1).repeat_interleave(-(-self.group // self.block), 1)
        return functional.pad(repeated[:, : -(-self.inputs // self.block)], (0, 0, 0, self._added_channels))

    def nbytes(self, parts: Parts) -> int:
        if parts["codes"].is_meta:
            return super().nbytes(parts)
        slabs, shared = _slabs(parts), parts["scales"].data_ptr()
        held = sum(slab.nbytes + slab.scales.nbytes * (slab.scales.ctypes.data != shared) for slab in slabs)
        return super().nbytes(parts) + held

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        grid = self.scheme.grid
        levels = torch.cat([slab.levels(self.block) for slab in _slabs(parts)], 1)[: self.channels]
        zero = self.scheme.layout.expand(self.scales(parts, None)).zero
        codes = pick(levels + (self.shift if zero is None else zero), rows).contiguous().to(grid.code_dtype)
        if grid.code_stride == 2:  # a binary grid has no code 0
            codes.masked_fill_(codes == 0, 1)
        return codes

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        """It takes any number of axes, and reshapes in numpy, whose calls cost a fraction of torch's."""
        array = inputs.float().numpy(force=True)
        rows = array.reshape(-1, self.inputs)
        result = guarded_product(_slabs(parts), rows, self.block, self.bits)
        if "intercepts" in parts:
            sums = group_sums(torch.from_numpy(rows), self.group)
            torch.from_numpy(result[:, : self.channels]).add_(sums @ parts["intercepts"])
        product = torch.from_numpy(result[:, channels.start : channels.stop].reshape(*array.shape[:-1], -1))
        return product if bias is None else product.add_(bias)

    multiply_batches = multiply


def _block(layout: Layout, bits: int) -> int | None:
    """Long groups take blocks of 256 where that saves memory. A block costs 12 bytes beside its codes."""
    block = onnxruntime_block(layout, bits)
    if block is None or bits == 2 or (layout.group < layout.inputs and layout.group % 256):
        return block
    return min(block, 256, key=lambda size: -(-layout.inputs // size) * (size * bits // 8 + 12))


def _handle(slabs: _Slabs) -> Tensor:
    key = secrets.randbits(63)
    handle: Any = torch.tensor([key], device="cpu")
    handle.slabs = _SLABS[key] = slabs
    return handle


def _slabs(parts: Parts) -> _Slabs:
    handle = parts["codes"]
    slabs = getattr(handle, "slabs", None) or _SLABS.get(int(handle))
    if slabs is None:
        raise QadmmError(
            "This weight's codes were in an onnxruntime session that no longer exists, as in a program that another "
            "process exported. For that, load the model with kernel='torch'."
        )
    return slabs
