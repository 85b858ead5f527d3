"""Weights laid out for torch's int4 and int8 CPU kernels, which are private and check little of their input."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.formats.affine import affine_scales, centre
from qadmm.grids import Int
from qadmm.runtime.storage import BitStorage, Parts, Storage
from qadmm.weights import Layout, QuantizedWeight

_SMALLEST_GROUP = 16  # below this, padding would take more memory than the codes
_INT4_GROUPS = (256, 128, 64, 32)
_INT4_TILES = ((64, True), (32, True), (32, False), (64, False), (16, False))


@dataclass(frozen=True)
class KernelStorage(Storage):
    """A storage that multiplies without dequantizing. It holds code - `shift`, with each group padded to `width`."""

    shift: int
    width: int

    @abstractmethod
    def multiply(self, parts: Parts, inputs: Tensor) -> Tensor:
        """inputs @ matrixᵀ as a new float32 tensor, with the inputs rounded to bfloat16."""

    def _pad(self, matrix: Tensor) -> Tensor:
        """From [rows, inputs] to [rows, groups, width], filled up with zeros."""
        group = self.layout.group
        if missing := -self.layout.inputs % group:
            matrix = functional.pad(matrix, (0, missing))
        groups = matrix.unflatten(1, (-1, group))
        return groups if group == self.width else functional.pad(groups, (0, self.width - group))

    def _padded_codes(self, weight: QuantizedWeight) -> Tensor:
        return self._pad((self.layout.to_matrix(weight.codes) - self.shift).to(torch.int8))

    def _plain_codes(self, padded: Tensor) -> Tensor:
        """The inverse of `_padded_codes`."""
        codes = padded[:, :, : self.layout.group].flatten(1)[:, : self.layout.inputs].to(self.grid.code_dtype)
        return codes + self.shift if self.shift else codes


@dataclass(frozen=True)
class Int4Storage(KernelStorage):
    """For `_weight_int4pack_mm_for_cpu`, where a weight is (nibble - 8) * scale + offset for each `span` inputs.

    The nibbles lie in tiles of `tile` channels, input by input. A byte pairs a channel with the one half a tile on if
    `halves` is set, else with its neighbour. Both depend on the CPU.
    """

    path: ClassVar[str] = "int4"

    span: int
    tile: int
    halves: bool

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        nibbles = (self._padded_codes(weight).flatten(1) + 8).view(torch.uint8)
        nibbles = functional.pad(nibbles, (0, 0, 0, -len(nibbles) % self.tile))
        tiles = nibbles.unflatten(0, (-1, self.tile))
        low, high = tiles.chunk(2, 1) if self.halves else (tiles[:, ::2], tiles[:, 1::2])
        return {"codes": (low | high << 4).transpose(1, 2).contiguous(), **self._tables(weight, len(nibbles))}

    def _tables(self, weight: QuantizedWeight, rows: int) -> Parts:
        """The kernel takes scales in bfloat16, so one that holds for a whole channel is applied afterwards instead."""
        scale, zero = affine_scales(weight, self.shift)
        outer = {}
        if scale.shape[1] == 1:
            outer, scale = {"factors": scale.view(-1)}, torch.ones_like(scale)
        table = torch.stack([scale, torch.zeros_like(scale) if zero is None else -zero * scale], 2).bfloat16()
        table = table.expand(self.layout.channels, -1, -1).repeat_interleave(self.width // self.span, 1)
        return {"table": functional.pad(table.transpose(0, 1), (0, 0, 0, rows - len(table))).contiguous(), **outer}

    def _unpack_codes(self, data: Tensor, rows: Tensor | None) -> Tensor:
        half = self.tile // 2
        if rows is None:
            pairs = data.transpose(1, 2).contiguous()
            nibbles = torch.stack([pairs & 15, pairs >> 4], 1 if self.halves else 2).flatten(0, 2)
            nibbles = nibbles[: self.layout.channels]
        else:
            place = rows % self.tile
            byte, side = (place % half, place // half) if self.halves else (place // 2, place % 2)
            nibbles = (data[rows // self.tile, :, byte] >> (4 * side).to(torch.uint8).unsqueeze(1)) & 15
        return self._plain_codes((nibbles.to(torch.int8) - 8).unflatten(1, (-1, self.width)))

    def multiply(self, parts: Parts, inputs: Tensor) -> Tensor:
        padded = self._pad(inputs.bfloat16()).flatten(1).contiguous()
        data = parts["codes"].view(-1, padded.shape[1] // 2)
        product = torch.ops.aten._weight_int4pack_mm_for_cpu(padded, data, self.span, parts["table"])
        product = product[:, : self.layout.channels].float()
        return product.mul_(parts["factors"]) if "factors" in parts else product


@dataclass(frozen=True)
class Int8Storage(KernelStorage):
    """For `_weight_int8pack_mm`. It knows neither groups nor zero points, so it runs once a group, with scales of 1.

    The kernel crashes unless every row of its arguments is aligned. So `width` divides by 16, and inputs are copied.
    """

    path: ClassVar[str] = "int8"

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        scale, zero = affine_scales(weight, self.shift)
        parts = {"codes": self._padded_codes(weight).transpose(0, 1).contiguous(), "factors": scale.T.contiguous()}
        if zero is None:
            return parts
        lengths = self._pad(scale.new_ones(1, self.layout.inputs)).sum(2)
        sums = (parts["codes"].sum(2, dtype=torch.int32).T - zero * lengths) * scale
        return parts | {"offsets": (-zero * scale).T.contiguous(), "sums": sums.sum(1)}

    def _unpack_codes(self, data: Tensor, rows: Tensor | None) -> Tensor:
        return self._plain_codes((data if rows is None else data.index_select(1, rows)).transpose(0, 1))

    def multiply(self, parts: Parts, inputs: Tensor) -> Tensor:
        total = inputs.new_zeros((inputs.shape[0], self.layout.channels), dtype=torch.float32)
        if "offsets" in parts:
            # Inputs with a mean, as after a ReLU, make the zero points' share large, and its rounding with it.
            mean = inputs.mean(1, keepdim=True, dtype=torch.float32)
            inputs = inputs - mean
            total += mean * parts["sums"]
        groups = self._pad(inputs).transpose(0, 1).bfloat16()
        for group, codes, factors in zip(groups, parts["codes"], parts["factors"], strict=True):
            total.addcmul_(torch.ops.qadmm.int8_product(group, codes), factors)
        if "offsets" in parts:
            total += groups.sum(2, dtype=torch.float32).T @ parts["offsets"]
        return total


def _int8_product(inputs: Tensor, codes: Tensor) -> Tensor:
    aligned = inputs.clone(memory_format=torch.contiguous_format)
    return torch.ops.aten._weight_int8pack_mm(aligned, codes, inputs.new_ones(len(codes)))


# An operator of its own, because torch.compile would drop the copy that aligns the inputs.
_LIBRARY = torch.library.Library("qadmm", "FRAGMENT")
_LIBRARY.define("int8_product(Tensor inputs, Tensor codes) -> Tensor")
_LIBRARY.impl("int8_product", _int8_product, "CPU")
_LIBRARY.impl("int8_product", lambda inputs, codes: inputs.new_empty(inputs.shape[0], codes.shape[0]), "Meta")


def choose_storage(weight: QuantizedWeight, dtype: torch.dtype, obstacle: str | None) -> Storage:
    """The fastest storage for a weight. `obstacle` is a reason, if the caller has one, to use no kernel."""
    layout, (low, high) = weight.layout, weight.scheme.code_range(weight.codes)
    if obstacle is not None:
        reason = obstacle
    elif weight.grid.affine is None:
        reason = "no kernel takes a codebook"
    elif layout.group < min(_SMALLEST_GROUP, layout.inputs):
        reason = f"groups of fewer than {_SMALLEST_GROUP} inputs"
    elif (shift := centre(low, high, 4)) is not None:
        if tiling := _int4_tiling():
            span = min(_INT4_GROUPS, key=lambda span: -(-layout.group // span) * (span // 2 + 4))  # bytes per group
            return Int4Storage(weight.grid, layout, dtype, shift, _round_up(layout.group, span), span, *tiling)
        reason = "this torch has no int4 kernel"
    elif (shift := centre(low, high, 8)) is not None:
        if _works(Int8Storage(_PROBE_GRID, _PROBE_LAYOUT, torch.float32, 0, 32)):
            return Int8Storage(weight.grid, layout, dtype, shift, _round_up(layout.group, 16))
        reason = "this torch has no int8 kernel"
    else:
        reason = "codes of more than 8 bits"
    return BitStorage.of(weight, dtype, reason)


_PROBE_GRID, _PROBE_LAYOUT = Int(4), Layout((128, 32))


def _int4_tiling() -> tuple[int, bool] | None:
    """Find the tiling that this CPU's kernel reads, by trying each."""
    for tiling in _INT4_TILES:
        if _works(Int4Storage(_PROBE_GRID, _PROBE_LAYOUT, torch.float32, 0, 32, 32, *tiling)):
            return tiling
    return None


def _works(storage: KernelStorage) -> bool:
    """Whether the kernel exists and gives a small matrix back when it is multiplied with the identity."""
    generator = torch.Generator().manual_seed(0)
    codes = torch.randint(-8, 8, storage.layout.shape, generator=generator, dtype=torch.int8, device="cpu")
    scales = codes.new_ones(storage.layout.scale_shape, dtype=torch.float32)
    parts = storage.pack(QuantizedWeight(codes, scales, storage.grid, storage.layout))
    try:
        product = storage.multiply(parts, torch.eye(storage.layout.inputs, device="cpu"))
    except (AttributeError, RuntimeError):
        return False
    return torch.equal(product, codes.T.float())


def _round_up(number: int, multiple: int) -> int:
    return number + -number % multiple
