"""GGUF's block types as grids: their levels, the groups that share a scale, and how the scales are stored."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from qadmm.grids.base import Grid
from qadmm.grids.block_fits import fit_mirrored, fit_with_offset
from qadmm.grids.codebook import Codebook
from qadmm.grids.scales import Scales
from qadmm.grids.uniform import Binary, Ternary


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
    """One of GGUF's block types. Levels that start at 0 come with an offset, and other uneven ones with a sign."""

    label: str
    unscaled: Grid = field(repr=False)
    """The levels."""
    bits: float = field(repr=False)
    """The bits that GGUF spends on a code."""
    group: int = field(repr=False)
    fallback: str | None = field(default=None, repr=False)
    """The type for rows that this one's blocks do not divide."""
    scale_type: Literal["float16", "power of two", "two-level"] = field(default="float16", repr=False)
    multiplier_bits: int = field(default=0, repr=False)
    """For two-level scales, the bits of the integer by which a group multiplies its block's float16 scale."""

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

    def for_rows(self, inputs: int) -> Grid | None:
        if inputs % self.block_size == 0:
            return self
        return None if self.fallback is None else BLOCK_GRIDS[self.fallback].for_rows(inputs)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "block", "name": self.label}

    def project_(self, z: Tensor) -> Tensor:
        return self.unscaled.project_(z)

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        return self.unscaled.soft_project_(z, softness, spare)

    def encode(self, z: Tensor) -> Tensor:
        return self.unscaled.encode(z)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.unscaled.decode(codes, dtype)

    def holds(self, codes: Tensor) -> Tensor:
        return self.unscaled.holds(codes)

    def fit(self, rows: Tensor, importance: Tensor | None = None) -> Scales:
        """The best scales in float32, which the scale format then rounds."""
        if isinstance(self.unscaled, Binary | Ternary):
            return self.unscaled.fit(rows, importance)
        return (fit_with_offset if self.has_offsets else fit_mirrored)(self, rows, importance)

    def __reduce__(self) -> tuple[Any, ...]:
        return block_grid, (self.label,)  # pickles hold only the name, so the fields are free to change


def block_grid(name: str) -> BlockGrid:
    return BLOCK_GRIDS[name]


_IQ4_NL = Codebook([-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113])
_E2M1 = Codebook(sign * level for sign in (1, -1) for level in (0, 0.5, 1, 1.5, 2, 3, 4, 6))

BLOCK_GRIDS = {
    grid.name: grid
    for grid in (
        BlockGrid("q1_0", Binary(), 1, 128, "q2_0"),
        BlockGrid("tq1_0", Ternary(), 1.625, 256, "q2_0"),
        BlockGrid("tq2_0", Ternary(), 2, 256, "q2_0"),
        BlockGrid("q2_0", _Integers(-1, 2), 2, 64, "q4_0"),
        BlockGrid("q2_k", _Integers(0, 3), 2, 16, "q4_0", "two-level", 4),
        BlockGrid("q3_k", _Integers(-4, 3), 3, 16, "q4_0", "two-level", 6),
        BlockGrid("mxfp4", _E2M1, 4, 32, scale_type="power of two"),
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
