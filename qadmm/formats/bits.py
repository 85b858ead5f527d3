"""Packs small non-negative integers into bytes."""

import numpy as np
import torch
from torch import Tensor

_TRIT_WEIGHTS = np.array([1, 3, 9, 27, 81], dtype=np.uint8)
_TRITS_OF_BYTE = (np.arange(256)[:, None] // _TRIT_WEIGHTS % 3).astype(np.uint8)
_PIECE = 1 << 20  # a multiple of 8, so each piece ends on a byte


def packed_size(count: int, radix: int) -> int:
    """Bytes that `count` digits below `radix` take."""
    return -(-count // 5) if radix == 3 else -(-count * _width(radix) // 8)


def pack(digits: Tensor, radix: int) -> Tensor:
    """Pack digits below `radix`: five to a byte in radix 3, else as a bit stream. The first digit is the lowest."""
    values = digits.flatten().cpu().numpy()
    if radix == 3:
        padded = np.pad(values.astype(np.uint8), (0, -len(values) % 5))
        return torch.from_numpy((padded.reshape(-1, 5) * _TRIT_WEIGHTS).sum(1, dtype=np.uint8))
    shifts = np.arange(_width(radix), dtype=values.dtype)
    pieces = [
        np.packbits((values[start : start + _PIECE, None] >> shifts).astype(np.uint8) & 1, bitorder="little")
        for start in range(0, len(values), _PIECE)
    ]
    return torch.from_numpy(np.concatenate(pieces))


def unpack(data: Tensor, radix: int, count: int) -> Tensor:
    """The inverse of `pack`: uint8 digits up to radix 256, int64 beyond."""
    raw = data.numpy()
    if radix == 3:
        return torch.from_numpy(_TRITS_OF_BYTE[raw].reshape(-1)[:count])
    width = _width(radix)
    digits = np.zeros(count, dtype=np.uint8 if width <= 8 else np.int64)
    for start in range(0, count, _PIECE):
        piece = digits[start : start + _PIECE]
        bits = np.unpackbits(raw[start * width // 8 :], count=len(piece) * width, bitorder="little")
        for shift in range(width):
            np.bitwise_or(piece, bits[shift::width].astype(digits.dtype) << shift, out=piece)
    return torch.from_numpy(digits)


def _width(radix: int) -> int:
    return max(1, (radix - 1).bit_length())
