"""ggml's types of tensor: their numbers and sizes, their values, and the grids that are among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.errors import QadmmError, require
from qadmm.grids import BLOCK_NAMES, Grid, as_grid


class TensorType(NamedTuple):
    number: int
    file_type: int
    """llama.cpp's number for a file that is mostly of this type."""
    block_size: int
    block_bytes: int

    @property
    def bits(self) -> float:
        return 8 * self.block_bytes / self.block_size


# They are listed here because the gguf package lags behind the newest types.
PLAIN_TYPES = {
    "float32": TensorType(0, 0, 1, 4),
    "float16": TensorType(1, 1, 1, 2),
    "bfloat16": TensorType(30, 32, 1, 2),
    "int32": TensorType(26, 0, 1, 4),
}
TYPES = PLAIN_TYPES | {
    "q4_0": TensorType(2, 2, 32, 18),
    "q4_1": TensorType(3, 3, 32, 20),
    "q5_0": TensorType(6, 8, 32, 22),
    "q5_1": TensorType(7, 9, 32, 24),
    "q8_0": TensorType(8, 7, 32, 34),
    "q2_k": TensorType(10, 10, 256, 84),
    "q3_k": TensorType(11, 11, 256, 110),
    "q4_k": TensorType(12, 14, 256, 144),
    "q5_k": TensorType(13, 16, 256, 176),
    "q6_k": TensorType(14, 18, 256, 210),
    "iq2_xxs": TensorType(16, 19, 256, 66),
    "iq2_xs": TensorType(17, 20, 256, 74),
    "iq3_xxs": TensorType(18, 23, 256, 98),
    "iq1_s": TensorType(19, 24, 256, 50),
    "iq4_nl": TensorType(20, 25, 32, 18),
    "iq3_s": TensorType(21, 26, 256, 110),
    "iq2_s": TensorType(22, 29, 256, 82),
    "iq4_xs": TensorType(23, 30, 256, 136),
    "iq1_m": TensorType(29, 31, 256, 56),
    "tq1_0": TensorType(34, 36, 256, 54),
    "tq2_0": TensorType(35, 37, 256, 66),
    "mxfp4": TensorType(39, 38, 32, 17),
    "q1_0": TensorType(41, 40, 128, 18),
    "q2_0": TensorType(42, 41, 64, 18),
}
TYPE_IDS = {name: kind.number for name, kind in TYPES.items()}

_NEAREST = {1: "q1_0", 1.6: "tq2_0", 2: "q2_0", 3: "q3_k", 4: "q4_0", 5: "q5_0", 6: "q6_k"}
_NEAREST_WITH_ZERO_POINTS = {2: "q2_k", 4: "q4_1", 5: "q5_1"}
_NEWER_THAN_THE_PACKAGE = {"q1_0": (-1.0, 1.0), "q2_0": (-1.0, 0.0, 1.0, 2.0)}


def check_grid(grid: str | Grid, subject: str = "") -> None:
    """Raise a QadmmError that names the nearest block type, unless the grid is one."""
    grid = as_grid(grid)
    if grid.name in BLOCK_NAMES and grid.name in TYPES:
        return
    nearest = _NEAREST.get(grid.code_bits, "q8_0")
    if grid.has_zero_points:
        nearest = _NEAREST_WITH_ZERO_POINTS.get(int(grid.code_bits), nearest)
    elif grid.affine is None and grid.code_bits == 4:
        nearest = "iq4_nl"
    advice = " 'q2_k' runs faster, and in more builds of llama.cpp." * (nearest == "q2_0")
    raise QadmmError(
        f"GGUF cannot hold the grid {grid.name!r}{subject}. The nearest that it can is {nearest!r}.{advice}"
    )


def byte_count(type_name: str, shape: tuple[int, ...]) -> int:
    return math.prod(shape) // TYPES[type_name].block_size * TYPES[type_name].block_bytes


def decode(data: Tensor, type_name: str, shape: tuple[int, ...]) -> Tensor:
    """The values that a tensor's bytes stand for: float32 for a block type, else in their own dtype."""
    data = data.contiguous().view(-1).view(torch.uint8)
    if type_name in PLAIN_TYPES:
        return data.view(getattr(torch, type_name)).view(shape)
    blocks = data.view(-1, TYPES[type_name].block_bytes)
    if levels := _NEWER_THAN_THE_PACKAGE.get(type_name):
        shifts = torch.arange(0, 8, len(levels) // 2, dtype=torch.uint8, device="cpu")
        codes = (blocks[:, 2:, None] >> shifts).flatten(1) & (len(levels) - 1)
        values = torch.tensor(levels, device="cpu")[codes.int()] * blocks[:, :2].contiguous().view(torch.float16)
        return values.view(shape)
    gguf = require("gguf", "language")
    return torch.from_numpy(gguf.dequantize(blocks.numpy(), gguf.GGMLQuantizationType(TYPE_IDS[type_name]))).view(shape)
