"""GGUF's block types and NVFP4 as grids: their levels, the groups that share a scale, and how the scales are stored."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from qadmm.grids.base import Grid
from qadmm.grids.block_fits import fit_mirrored, fit_vectors, fit_with_offset
from qadmm.grids.codebook import Codebook
from qadmm.grids.scales import Scales
from qadmm.grids.uniform import Binary, Ternary
from qadmm.grids.vectors import VectorCodebook


@dataclass(frozen=True)
class _Integers(Grid):
    """The integers from `low` to `high`."""

    low: int
    high: int

    @property
    def name(self) -> str:
        return f"{self.low}..{self.high}"

    @property
    def bounds(self) -> tuple[float, float]:
        return float(self.low), float(self.high)

    @property
    def code_range(self) -> tuple[int, int]:
        return self.low, self.high

    def to_json(self) -> dict[str, Any]:
        raise NotImplementedError("Files name the block grid that has these levels.")

    def project_(self, z: Tensor) -> Tensor:
        return z.clamp_(self.low, self.high).round_()

    def holds(self, codes: Tensor) -> Tensor:
        return (codes >= self.low) & (codes <= self.high)


@dataclass(frozen=True)
class BlockGrid(Grid):
    """A block type. Levels that start at 0 come with an offset, and other uneven ones with a sign."""

    label: str
    unscaled: Grid = field(repr=False)
    """The levels."""
    bits: float = field(repr=False)
    """The bits that GGUF spends on a code."""
    group: int = field(repr=False)
    fallback: str | None = field(default=None, repr=False)
    """The type for rows that this one's blocks do not divide."""
    scale_type: Literal["float16", "power of two", "e4m3", "two-level"] = field(default="float16", repr=False)
    multiplier_bits: int = field(default=0, repr=False)
    """For two-level scales, the bits of the integer by which a group multiplies its block's float16 scale."""
    odd_multipliers: bool = field(default=False, repr=False)

    @property
    def name(self) -> str:
        return self.label

    @property
    def bounds(self) -> tuple[float, float]:
        return self.unscaled.bounds

    @property
    def spacing(self) -> float:
        return self.unscaled.spacing

    @property
    def code_stride(self) -> int:
        return self.unscaled.code_stride

    @property
    def code_range(self) -> tuple[int, int] | None:
        return self.unscaled.code_range

    @property
    def code_bits(self) -> float:
        return self.bits

    @property
    def affine(self) -> tuple[float, float] | None:
        return self.unscaled.affine

    @property
    def has_offsets(self) -> bool:
        return self.bounds[0] == 0

    @property
    def signed_scales(self) -> bool:
        low, high = self.bounds
        return low not in (0, -high)

    @property
    def group_size(self) -> int:
        return self.group

    @property
    def block_size(self) -> int:
        return 256 if self.scale_type == "two-level" else self.group

    @property
    def vector_size(self) -> int:
        return self.unscaled.vector_size

    @property
    def scalar(self) -> Grid:
        return self.unscaled.scalar

    def for_rows(self, inputs: int) -> Grid | None:
        if inputs % self.block_size == 0:
            return self
        return None if self.fallback is None else BLOCK_GRIDS[self.fallback].for_rows(inputs)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "block", "name": self.label}

    def project_(self, z: Tensor) -> Tensor:
        return self.unscaled.project_(z)

    def project_weighted_(self, z: Tensor, importance: Tensor | None) -> Tensor:
        return self.unscaled.project_weighted_(z, importance)

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        return self.unscaled.soft_project_(z, softness, spare)

    def encode(self, z: Tensor) -> Tensor:
        return self.unscaled.encode(z)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.unscaled.decode(codes, dtype)

    def to_words(self, codes: Tensor) -> Tensor:
        return self.unscaled.to_words(codes)

    def from_words(self, words: Tensor) -> Tensor:
        return self.unscaled.from_words(words)

    def holds(self, codes: Tensor) -> Tensor:
        return self.unscaled.holds(codes)

    def fit(self, rows: Tensor, importance: Tensor | None = None) -> Scales:
        """The best scales in float32, which the scale format then rounds."""
        if isinstance(self.unscaled, Binary | Ternary):
            return self.unscaled.fit(rows, importance)
        if self.vector_size > 1:
            return fit_vectors(self, rows, importance)
        return (fit_with_offset if self.has_offsets else fit_mirrored)(self, rows, importance)

    def __reduce__(self) -> tuple[Any, ...]:
        return block_grid, (self.label,)  # pickles hold only the name, so the fields are free to change


def block_grid(name: str) -> BlockGrid:
    return BLOCK_GRIDS[name]


def _vector_type(levels: VectorCodebook, group: int) -> BlockGrid:
    return BlockGrid(levels.name, levels, levels.code_bits, group, "iq4_nl", "two-level", 4, odd_multipliers=True)


# ggml multiplies by d(s + ½)/4 or d(s + ½)/2. Here the levels take that power of two, and the multiplier is 2s + 1.
_IQ2 = 8 / 8, 25 / 8, 43 / 8
_IQ3_XXS = 1, 3, 5, 7, 9, 11, 13, 62 / 4
_IQ3_S = 1, 3, 5, 7, 9, 11, 13, 15
_IQ4_NL = Codebook([-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113])
_E2M1 = Codebook(sign * level for sign in (1, -1) for level in (0, 0.5, 1, 1.5, 2, 3, 4, 6))

BLOCK_GRIDS = {
    grid.name: grid
    for grid in (
        BlockGrid("q1_0", Binary(), 1, 128, "q2_0"),
        BlockGrid("tq1_0", Ternary(), 1.625, 256, "q2_0"),
        BlockGrid("tq2_0", Ternary(), 2, 256, "q2_0"),
        _vector_type(VectorCodebook("IQ2_XXS", _IQ2, entry_size=8, index_bits=8, sign_bits=7), 32),
        BlockGrid("q2_0", _Integers(-1, 2), 2, 64, "q4_0"),
        _vector_type(VectorCodebook("IQ2_XS", _IQ2, entry_size=8, index_bits=9, sign_bits=7), 16),
        _vector_type(VectorCodebook("IQ2_S", _IQ2, entry_size=8, index_bits=10, sign_bits=8), 16),
        BlockGrid("q2_k", _Integers(0, 3), 2, 16, "q4_0", "two-level", 4),
        _vector_type(VectorCodebook("IQ3_XXS", _IQ3_XXS, entry_size=4, index_bits=8, sign_bits=7), 32),
        _vector_type(VectorCodebook("IQ3_S", _IQ3_S, entry_size=4, index_bits=9, sign_bits=8), 32),
        BlockGrid("q3_k", _Integers(-4, 3), 3, 16, "q4_0", "two-level", 6),
        BlockGrid("mxfp4", _E2M1, 4, 32, scale_type="power of two"),
        BlockGrid("iq4_xs", _IQ4_NL, 4, 32, "iq4_nl", "two-level", 6),
        BlockGrid("nvfp4", _E2M1, 4, 16, scale_type="e4m3"),
        BlockGrid("q4_0", _Integers(-8, 7), 4, 32),
        BlockGrid("iq4_nl", _IQ4_NL, 4, 32),
        BlockGrid("q4_k", _Integers(0, 15), 4, 32, "q5_0", "two-level", 6),
        BlockGrid("q4_1", _Integers(0, 15), 4, 32),
        BlockGrid("q5_0", _Integers(-16, 15), 5, 32),
        BlockGrid("q5_k", _Integers(0, 31), 5, 32, "q5_1", "two-level", 6),
        BlockGrid("q5_1", _Integers(0, 31), 5, 32),
        BlockGrid("q6_k", _Integers(-32, 31), 6, 16, "q8_0", "two-level", 8),
        # ggml never writes the code -128, whose negation would overflow in kernels that move signs between operands.
        BlockGrid("q8_0", _Integers(-127, 127), 8, 32),
    )
}
