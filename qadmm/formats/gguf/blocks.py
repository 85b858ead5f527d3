"""Arranges codes and scales as the bytes of ggml's blocks. The layouts are those of ggml-common.h."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.grids import BlockGrid
from qadmm.grids.vectors import VectorCodebook
from qadmm.weights import QuantizedWeight
from qadmm.weights.block_scales import TwoLevel
from qadmm.weights.floats import sign_and_magnitude


class _Blocks(NamedTuple):
    """Tensors with a row for each block, under ggml's names. All are uint8 but the last two, which are int32."""

    q: Tensor
    """The codes, counted from the lowest."""
    d: Tensor
    """The bytes of the scale."""
    m: Tensor
    """The bytes of the offset, or of the offsets' unit."""
    sc: Tensor
    """The groups' scale multipliers, counted from the lowest."""
    mn: Tensor
    """The groups' offset multipliers."""
    entries: Tensor
    """The indices into a codebook of vectors."""
    signs: Tensor
    """Each vector's bits of minus signs."""


def block_bytes(weight: QuantizedWeight) -> Tensor:
    """The weight as [channels, bytes] of its block type, on the CPU."""
    fields = _LAYOUTS[weight.grid.name](_blocks(weight))
    return torch.cat(fields, 1).view(weight.layout.channels, -1)


def _blocks(weight: QuantizedWeight) -> _Blocks:
    grid, scheme, scales = weight.grid, weight.scheme, weight.placement.map(Tensor.cpu)
    codes = weight.layout.to_matrix(weight.codes.cpu()).reshape(-1, grid.block_size)
    q = (codes - scheme.code_range(codes)[0]).view(torch.uint8) // grid.code_stride
    parts, scale_format, none = scheme.pack_scales(scales), scheme.scale_format, q[:, :0]

    def stored(*keys: str) -> Tensor:
        return next((parts[key].reshape(len(q), 1).view(torch.uint8) for key in keys if key in parts), none)

    sc = mn = none
    if isinstance(scale_format, TwoLevel):
        sc = scale_format.multiples.digits(scales.scale)[1]
        mn = none if scales.offset is None else scale_format.multiples.digits(-scales.offset)[1]
    vectors = none, none
    if isinstance(grid, BlockGrid) and isinstance(grid.unscaled, VectorCodebook):
        vectors = grid.unscaled.indices_and_signs(codes)
    return _Blocks(q, stored("scales", "exponents", "scale_units"), stored("offsets", "offset_units"), sc, mn, *vectors)


def _interleave(digits: Tensor, bits: int, stride: int) -> Tensor:
    """Pack the low `bits` of each digit. A byte holds digits that lie `stride` apart, the first in its lowest bits."""
    runs = (digits & (2**bits - 1)).reshape(len(digits), -1, 8 // bits, stride)
    packed = runs[:, :, 0].clone()
    for index in range(1, 8 // bits):
        packed |= runs[:, :, index] << (index * bits)
    return packed.flatten(1)


def _trits(digits: Tensor, stride: int) -> Tensor:
    """Up to five trits that lie `stride` apart, as a base-3 fraction that is rounded up to 256ths."""
    runs = digits.reshape(len(digits), -1, stride).int()
    number = (runs * torch.tensor([81, 27, 9, 3, 1], device="cpu")[: runs.shape[1], None]).sum(1)
    return ((number * 256 + 242) // 243).to(torch.uint8)


def _six_bit_pairs(b: _Blocks) -> Tensor:
    """Q4_K's and Q5_K's 12 bytes: the first four groups whole, with the top bits of the last four above them."""
    first = [part[:, :4] | (part[:, 4:] >> 4 << 6) for part in (b.sc, b.mn)]
    return torch.cat([*first, (b.sc[:, 4:] & 15) | (b.mn[:, 4:] << 4)], 1)


def _q3_k(b: _Blocks) -> list[Tensor]:
    scales = _interleave(b.sc, 4, 8), _interleave(b.sc >> 4, 2, 4)
    return [_interleave(b.q >> 2, 1, 32), _interleave(b.q, 2, 32), *scales, b.d]


def _four_bits(b: _Blocks) -> list[Tensor]:
    return [b.d, b.m, _interleave(b.q, 4, 16)]


def _five_bits(b: _Blocks) -> list[Tensor]:
    return [b.d, b.m, _interleave(b.q >> 4, 1, 1), _interleave(b.q, 4, 16)]


def _bytes(numbers: Tensor, count: int = 1) -> Tensor:
    """The lowest `count` bytes of each number, the lowest first."""
    return torch.stack([(numbers >> 8 * place & 255).to(torch.uint8) for place in range(count)], 2).flatten(1)


def _signs_and_scales(b: _Blocks) -> Tensor:
    """Four bytes for each group: seven signs for each of its four vectors, and its multiplier above them."""
    fields = [*b.signs.long().unflatten(1, (-1, 4)).unbind(2), b.sc.long()]
    return _bytes(torch.stack([field << 7 * place for place, field in enumerate(fields)]).sum(0), 4)


def _iq2_xxs(b: _Blocks) -> list[Tensor]:
    groups = [part.unflatten(1, (-1, 4)) for part in (_bytes(b.entries), _signs_and_scales(b))]
    return [b.d, torch.cat(groups, 2).flatten(1)]


def _iq2_s(b: _Blocks) -> list[Tensor]:
    return [b.d, _bytes(b.entries), _bytes(b.signs), _interleave(_bytes(b.entries >> 8), 2, 1), _interleave(b.sc, 4, 1)]


def _iq3_s(b: _Blocks) -> list[Tensor]:
    return [b.d, _bytes(b.entries), _interleave(_bytes(b.entries >> 8), 1, 1), _bytes(b.signs), _interleave(b.sc, 4, 1)]


_LAYOUTS: dict[str, Callable[[_Blocks], list[Tensor]]] = {
    "q1_0": lambda b: [b.d, _interleave(b.q, 1, 1)],
    "q2_0": lambda b: [b.d, _interleave(b.q, 2, 1)],
    "q4_0": _four_bits,
    "q4_1": _four_bits,
    "iq4_nl": _four_bits,
    "q5_0": _five_bits,
    "q5_1": _five_bits,
    "q8_0": lambda b: [b.d, b.q - 127],
    "mxfp4": lambda b: [b.d, _interleave(sign_and_magnitude(b.q), 4, 16)],
    "tq1_0": lambda b: [_trits(b.q[:, :160], 32), _trits(b.q[:, 160:240], 16), _trits(b.q[:, 240:], 4), b.d],
    "tq2_0": lambda b: [_interleave(b.q, 2, 32), b.d],
    "q2_k": lambda b: [b.sc | (b.mn << 4), _interleave(b.q, 2, 32), b.d, b.m],
    "q3_k": _q3_k,
    "q4_k": lambda b: [b.d, b.m, _six_bit_pairs(b), _interleave(b.q, 4, 32)],
    "q5_k": lambda b: [b.d, b.m, _six_bit_pairs(b), _interleave(b.q >> 4, 1, 32), _interleave(b.q, 4, 32)],
    "q6_k": lambda b: [_interleave(b.q, 4, 64), _interleave(b.q >> 4, 2, 32), b.sc - 128, b.d],
    "iq2_xxs": _iq2_xxs,
    "iq2_xs": lambda b: [b.d, _bytes(b.entries | b.signs << 9, 2), _interleave(b.sc, 4, 1)],
    "iq2_s": _iq2_s,
    "iq3_xxs": lambda b: [b.d, _bytes(b.entries), _signs_and_scales(b)],
    "iq3_s": _iq3_s,
    "iq4_xs": lambda b: [b.d, _interleave(b.sc >> 4, 2, 1), _interleave(b.sc, 4, 1), _interleave(b.q, 4, 16)],
}
