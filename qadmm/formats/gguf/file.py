"""Writes metadata and tensors through the gguf package, one tensor in memory at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qadmm.errors import require
from qadmm.files import PathLike, atomic_write

# ggml's number for a tensor of each type, and llama.cpp's for a file that is mostly of it. They are listed here
# because the gguf package lags behind the newest types.
_FLOAT_TYPES = {"float32": (0, 0), "float16": (1, 1), "bfloat16": (30, 32)}
_TYPES = _FLOAT_TYPES | {
    "q4_0": (2, 2),
    "q4_1": (3, 3),
    "q5_0": (6, 8),
    "q5_1": (7, 9),
    "q8_0": (8, 7),
    "q2_k": (10, 10),
    "q3_k": (11, 11),
    "q4_k": (12, 14),
    "q5_k": (13, 16),
    "q6_k": (14, 18),
    "iq4_nl": (20, 25),
    "tq1_0": (34, 36),
    "tq2_0": (35, 37),
    "mxfp4": (39, 38),
    "q1_0": (41, 40),
    "q2_0": (42, 41),
}
TYPE_IDS = {name: numbers[0] for name, numbers in _TYPES.items()}


@dataclass(frozen=True)
class Entry:
    """A tensor of the file."""

    name: str
    shape: tuple[int, ...]
    type_name: str
    """A block grid's name, or a float dtype's."""
    bits: float
    data: Callable[[], Tensor]
    """Makes a CPU tensor that holds its bytes."""

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def is_quantized(self) -> bool:
        return self.type_name not in _FLOAT_TYPES

    @property
    def file_type(self) -> int:
        return _TYPES[self.type_name][1]


@dataclass(frozen=True)
class Contents:
    architecture: str
    metadata: dict[str, Any]
    """An int is stored as uint32, a float as float32, and a `gguf.GGUFValue` as it says."""
    entries: list[Entry]


def write(contents: Contents, path: PathLike) -> None:
    gguf = require("gguf", "language")
    writer = gguf.GGUFWriter(None, contents.architecture)
    for key, value in contents.metadata.items():
        if isinstance(value, gguf.GGUFValue):
            writer.add_key_value(key, value.value, value.type, value.sub_type)
        elif type(value) is int:
            writer.add_uint32(key, value)
        else:
            writer.add_key_value(key, value, gguf.GGUFValueType.get_type(value))
    for entry in contents.entries:
        # Given uint8, the writer would take the shape for one of bytes, and look the type up in its own table.
        size = round(entry.count * entry.bits / 8)
        writer.add_tensor_info(entry.name, entry.shape, np.dtype(np.int8), size, TYPE_IDS[entry.type_name])
    with atomic_write(path) as partial:
        try:
            writer.write_header_to_file(partial)
            writer.write_kv_data_to_file()
            writer.write_ti_data_to_file()
            for entry in contents.entries:
                writer.write_tensor_data(entry.data().contiguous().view(torch.uint8).numpy())
        finally:
            writer.close()
