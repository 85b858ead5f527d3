"""Grids with evenly spaced levels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.grids.base import CLIP_RATIOS, Grid, shrink_
from qadmm.grids.scales import TINY, Scales


@dataclass(frozen=True)
class Binary(Grid):
    """-s and +s. Zero goes to +s."""

    @property
    def name(self) -> str:
        return "binary"

    @property
    def bounds(self) -> tuple[float, float]:
        return -1.0, 1.0

    @property
    def spacing(self) -> float:
        return 2.0

    @property
    def code_stride(self) -> int:
        return 2

    @property
    def code_range(self) -> tuple[int, int]:
        return -1, 1

    def to_json(self) -> dict[str, Any]:
        return {"kind": "binary"}

    def project_(self, z: Tensor) -> Tensor:
        return z.ge_(0).mul_(2).sub_(1)

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        return z.mul_(1 / softness).clamp_(-1, 1)

    def holds(self, codes: Tensor) -> Tensor:
        return codes.abs() == 1

    def fit(self, rows: Tensor, importance: Tensor | None = None) -> Scales:
        """The best scale is the mean magnitude."""
        if not self.scaled:
            return super().fit(rows)
        if importance is None:
            return Scales(rows.abs().mean(-1, keepdim=True))
        return Scales((rows.abs() * importance).sum(-1, True) / importance.sum(-1, True).clamp_min(TINY))


@dataclass(frozen=True)
class Sign(Binary):
    """Exactly -1 and +1, as in Huang et al."""

    scaled: ClassVar[bool] = False
    dwarfs_weights: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "sign"

    def to_json(self) -> dict[str, Any]:
        return {"kind": "sign"}


@dataclass(frozen=True)
class Ternary(Grid):
    """-s, 0 and +s."""

    @property
    def name(self) -> str:
        return "ternary"

    @property
    def bounds(self) -> tuple[float, float]:
        return -1.0, 1.0

    @property
    def code_range(self) -> tuple[int, int]:
        return -1, 1

    def to_json(self) -> dict[str, Any]:
        return {"kind": "ternary"}

    def project_(self, z: Tensor) -> Tensor:
        return z.clamp_(-1, 1).round_()

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        return shrink_(z, (1 - softness) / 2).mul_(1 / softness).clamp_(-1, 1)

    def holds(self, codes: Tensor) -> Tensor:
        return (codes >= -1) & (codes <= 1)

    def fit(self, rows: Tensor, importance: Tensor | None = None) -> Scales:
        """Exact: the support is the k largest magnitudes, for the k that maximises (their sum)² / k."""
        sizes, order = rows.abs().sort(-1, descending=True)
        weights = torch.ones_like(sizes) if importance is None else importance.expand_as(rows).gather(-1, order)
        sums, counts = sizes.mul_(weights).cumsum(-1), weights.cumsum(-1).clamp_min_(TINY)
        best = (sums / counts.sqrt()).argmax(-1, keepdim=True)
        return Scales(sums.gather(-1, best) / counts.gather(-1, best))


@dataclass(frozen=True)
class Int(Grid):
    """2ᵏ evenly spaced levels, with the codes -2ᵏ⁻¹ … 2ᵏ⁻¹ - 1.

    With `zero_point`, each scale comes with a fitted integer that is subtracted from the codes. Without one the levels
    are the codes, except at 2 bits: there they are ±½ and ±1½, because -2 … 1 would leave one sign a single level.
    `positive_scales` only limits the search for scales, so it is no part of the name, of comparisons or of files.
    """

    bits: int
    zero_point: bool = False
    positive_scales: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.bits, int) or not 2 <= self.bits <= 8:
            raise QadmmError(f"An integer grid has 2 to 8 bits, not {self.bits!r}. For 1 bit use 'binary'.")

    @property
    def name(self) -> str:
        return f"int{self.bits}" + ("-zp" if self.zero_point else "")

    @property
    def offset(self) -> float:
        """level = code + offset."""
        return 0.5 if self.bits == 2 and not self.zero_point else 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        half = 2 ** (self.bits - 1)
        return -half + self.offset, half - 1 + self.offset

    @property
    def code_range(self) -> tuple[int, int]:
        return -(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1

    @property
    def affine(self) -> tuple[float, float]:
        return 1.0, self.offset

    @property
    def has_zero_points(self) -> bool:
        return self.zero_point

    @property
    def mirrors_groups(self) -> bool:
        return 3 <= self.bits <= 6 and not (self.zero_point or self.positive_scales)

    def with_positive_scales(self) -> "Int":
        return replace(self, positive_scales=True)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "int", "bits": self.bits, "zero_point": self.zero_point}

    def project_(self, z: Tensor) -> Tensor:
        z.clamp_(*self.bounds)
        return z.floor_().add_(self.offset) if self.offset else z.round_()

    def encode(self, z: Tensor) -> Tensor:
        return self.project(z).floor_().to(self.code_dtype)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return codes.to(dtype) + self.offset if self.offset else codes.to(dtype)

    def holds(self, codes: Tensor) -> Tensor:
        half = 2 ** (self.bits - 1)
        return (codes >= -half) & (codes <= half - 1)

    def _candidates(self, rows: Tensor) -> Iterable[Scales]:
        if not self.zero_point:
            yield from super()._candidates(rows)
            return
        low, high = self.bounds
        least, most = rows.amin(-1, keepdim=True).clamp_max(0), rows.amax(-1, keepdim=True).clamp_min(0)
        widest = (most - least) / (high - low)
        zero = low - least / widest.clamp_min(TINY)
        for ratio in CLIP_RATIOS:
            yield Scales(widest * ratio, zero.floor().clamp(low, high))
            yield Scales(widest * ratio, zero.ceil().clamp(low, high))


@dataclass(frozen=True)
class Lattice(Grid):
    """The multiples of `step` between `low` and `high`. A bound of None leaves that side open.

    No scale is fitted, so the weights take exactly these values.

    Args:
        step: The distance between neighbouring values.
        low: No value lies below it.
        high: No value lies above it.

    Raises:
        QadmmError: If `step` is not positive, or no multiple of it lies between the bounds.

    Example:
        >>> Lattice(0.25, low=-1, high=1).project(torch.tensor([-3.0, 0.3, 0.7])).tolist()
        [-1.0, 0.25, 0.75]
    """

    step: float
    low: float | None = None
    high: float | None = None
    scaled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (math.isfinite(self.step) and self.step > 0):
            raise QadmmError(f"A lattice's step must be positive and finite, not {self.step!r}.")
        for name, open_end in (("step", None), ("low", -math.inf), ("high", math.inf)):
            value = getattr(self, name)
            object.__setattr__(self, name, None if value is None or value == open_end else float(value))
        finite = all(bound is None or math.isfinite(bound) for bound in (self.low, self.high))
        if not finite or self.code_bounds[0] > self.code_bounds[1]:
            raise QadmmError(f"No multiple of {self.step} lies between {self.low} and {self.high}.")

    @property
    def name(self) -> str:
        return f"lattice({self.step:g})"

    @property
    def code_bounds(self) -> tuple[float, float]:
        """The lowest and the highest multiple, which may be infinite."""
        slack = 1e-9  # 0.3 / 0.1 falls just short of 3
        return (
            -math.inf if self.low is None else math.ceil(self.low / self.step - slack),
            math.inf if self.high is None else math.floor(self.high / self.step + slack),
        )

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.code_bounds
        return low * self.step, high * self.step

    @property
    def spacing(self) -> float:
        return self.step

    @property
    def code_dtype(self) -> torch.dtype:
        low, high = self.code_bounds
        return torch.int8 if low >= -128 and high <= 127 else torch.int32

    @property
    def affine(self) -> tuple[float, float]:
        return self.step, 0.0

    def to_json(self) -> dict[str, Any]:
        return {"kind": "lattice", "step": self.step, "low": self.low, "high": self.high}

    def project_(self, z: Tensor) -> Tensor:
        return z.div_(self.step).round_().clamp_(*self.code_bounds).mul_(self.step)

    def encode(self, z: Tensor) -> Tensor:
        return (z / self.step).round_().clamp_(*self.code_bounds).to(self.code_dtype)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return codes.to(dtype) * self.step

    def holds(self, codes: Tensor) -> Tensor:
        low, high = self.code_bounds
        return (codes >= low) & (codes <= high)
