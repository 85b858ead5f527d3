"""What every grid offers: a projection, integer codes, and a least-squares fit of its scale."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from qadmm.grids.scales import TINY, Scales


class Grid(ABC):
    """A set of levels, or of vectors of them. Grids are immutable, hold no tensors and work on any device."""

    scaled: ClassVar[bool] = True
    """Whether the levels are multiplied by a fitted scale."""
    dwarfs_weights: ClassVar[bool] = False
    """Whether the levels are fixed far beyond the size of a usual float weight."""

    @property
    @abstractmethod
    def name(self) -> str:
        """A short label for people."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest level."""

    @property
    def spacing(self) -> float:
        """The least distance between two levels."""
        return 1.0

    @property
    def code_dtype(self) -> torch.dtype:
        return torch.int8

    @property
    def code_stride(self) -> int:
        """The difference between neighbouring codes."""
        return 1

    @property
    def code_range(self) -> tuple[int, int] | None:
        """The lowest and the highest code, or None where a weight may use a small part of a wide range."""
        return None

    @property
    def code_bits(self) -> float:
        """The bits that a code takes in a packed file, at most. Three levels are stored five to a byte."""
        low, high = self.code_range or (torch.iinfo(self.code_dtype).min, torch.iinfo(self.code_dtype).max)
        count = (high - low) // self.code_stride + 1
        return 1.6 if count == 3 else (count - 1).bit_length()

    @property
    def affine(self) -> tuple[float, float] | None:
        """(step, shift) such that level = step * (code + shift), or None if the levels are unevenly spaced."""
        return 1.0, 0.0

    @property
    def has_zero_points(self) -> bool:
        """Whether each scale comes with an integer that is subtracted from the levels."""
        return False

    @property
    def has_offsets(self) -> bool:
        """Whether each scale comes with a real number that is added to the values."""
        return False

    @property
    def signed_scales(self) -> bool:
        """Whether `fit` may give a negative scale, which mirrors levels that are not symmetric."""
        return False

    @property
    def mirrors_groups(self) -> bool:
        """Whether calibration gives a negative scale to the groups that gain by it, although `fit` does not."""
        return False

    def with_positive_scales(self) -> "Grid":
        """The same levels, never mirrored by calibration. A block type whose format has signed scales keeps them."""
        return self

    @property
    def group_size(self) -> int | None:
        """The inputs that share a scale, or None where the user chooses."""
        return None

    @property
    def block_size(self) -> int:
        """The length of a row must be a multiple of this."""
        return 1

    @property
    def vector_size(self) -> int:
        """How many neighbours along the last axis are projected together, because only some of their levels combine."""
        return 1

    @property
    def scalar(self) -> "Grid":
        """The grid in which each weight takes the same levels and codes, with no regard to its neighbours."""
        return self

    def for_rows(self, inputs: int) -> "Grid | None":
        """This grid if it fits rows of that length, else the next larger type that does, else None."""
        return self

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """The grid as files store it. Optimizer states hold a checksum of these values, in this order."""

    @abstractmethod
    def project_(self, z: Tensor) -> Tensor:
        """Overwrite z with argmin |a - z| over the levels a."""

    def project_weighted_(self, z: Tensor, importance: Tensor | None) -> Tensor:
        """`project_` under a weight for each squared error, which matters only within a vector."""
        return self.project_(z)

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        """Overwrite z with a piecewise linear step toward its projection: the proximal map of PARQ (Jin et al.).

        It is flat at each level, and a ramp covers the middle `softness` of each gap. At 1 it only clips.
        A number as the softness takes fewer passes than a tensor. `spare` is memory of z's shape to overwrite.
        """
        low, high = self.bounds
        spacing = self.spacing
        first_gap = (low if math.isfinite(low) else 0.0) + spacing / 2
        z.clamp_(low, high)
        if spacing == 1 and first_gap % 1 == 0.5:  # the levels are integers
            nearest = torch.round(z, out=spare)
            shrink_(z.sub_(nearest), (1 - softness) / 2)
            if isinstance(softness, Tensor):
                return z.mul_(1 / softness).add_(nearest)
            return torch.add(nearest, z, alpha=1 / softness, out=z)
        shift = first_gap % spacing  # the middles of the gaps are multiples of the spacing, plus this
        z = z.sub_(shift) if shift else z
        gap = torch.round(z, out=spare) if spacing == 1 else torch.div(z, spacing, out=spare).round_().mul_(spacing)
        z.sub_(gap).mul_(1 / softness).clamp_(-spacing / 2, spacing / 2).add_(gap)
        return z.add_(shift) if shift else z

    def project(self, z: Tensor) -> Tensor:
        """Return argmin |a - z| over the levels a, for each element."""
        return self.project_(z.clone())

    def encode(self, z: Tensor) -> Tensor:
        """Return the integer code of the level nearest to each element."""
        return self.project(z).to(self.code_dtype)

    def decode(self, codes: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return the level of each code."""
        return codes.to(dtype)

    def to_words(self, codes: Tensor) -> Tensor:
        """One integer for each vector in [rows, inputs] codes, which is what a file stores."""
        return codes

    def from_words(self, words: Tensor) -> Tensor:
        return words

    @abstractmethod
    def holds(self, codes: Tensor) -> Tensor:
        """Tell for each integer whether it is a code of this grid."""

    def quantize(self, values: Tensor, scales: Scales) -> Tensor:
        """Project onto the levels as `scales` places them."""
        levels = self.project_(scales.to_levels(values))
        return scales.to_values(levels, out=levels)

    def fit(self, rows: Tensor, importance: Tensor | None = None) -> Scales:
        """Minimise ‖row - quantize(row)‖² over the scale of each row (the last axis, which is kept with size 1).

        `importance` weighs each squared error. The error is not convex in the scale, so this searches clipping ratios
        and refines the best.
        """
        if not self.scaled:
            return Scales(rows.new_ones((*rows.shape[:-1], 1)))
        best = self.best_scales(rows, self._candidates(rows), importance)
        for _ in range(4):
            levels = self.project_weighted_(best.to_levels(rows), importance)
            centred = levels if best.zero is None else levels.sub_(best.zero)
            weighted = centred if importance is None else centred * importance
            overlap, energy = (rows * weighted).sum(-1, keepdim=True), (centred * weighted).sum(-1, keepdim=True)
            best = Scales(least_squares_scale(overlap, energy, best.scale), best.zero)
        return best

    def _candidates(self, rows: Tensor) -> Iterable[Scales]:
        low, high = self.bounds
        widest = torch.zeros_like(rows[..., :1])
        if high > 0:
            widest = widest.maximum(rows.amax(-1, keepdim=True) / high)
        if low < 0:
            widest = widest.maximum(rows.amin(-1, keepdim=True) / low)
        return (Scales(widest * ratio) for ratio in CLIP_RATIOS)

    def best_scales(self, rows: Tensor, candidates: Iterable[Scales], importance: Tensor | None = None) -> Scales:
        """For each row, the first of the candidates under which rounding changes it least."""
        spare, root = rows.new_empty(rows.shape), None if importance is None else importance.sqrt()

        def error(scales: Scales) -> Tensor:
            levels = self.project_weighted_(scales.to_levels(rows, out=spare), importance)
            errors = scales.to_values(levels, out=levels).sub_(rows)
            return torch.linalg.vector_norm(errors if root is None else errors.mul_(root), dim=-1, keepdim=True)

        others = iter(candidates)
        best = next(others)
        least = error(best)
        for scales in others:
            current = error(scales)
            better = current < least
            least = least.minimum(current)
            best = scales.map(lambda new, old, better=better: new.where(better, old), best)
        return best


# Fine near 1, where many-level grids have their optimum, and coarse below, where few-level grids have theirs.
CLIP_RATIOS = (1.0, 1.2, 1.1, 1.05, 0.975, 0.95, 0.925, 0.9, 0.86, 0.82, 0.78, 0.73, 0.68, 0.62, 0.55, 0.47, 0.38, 0.25)


def shrink_(z: Tensor, amount: Tensor | float) -> Tensor:
    """Move each value toward zero by `amount`, and no further."""
    if isinstance(amount, Tensor):
        return torch.copysign(z.abs().sub_(amount).relu_(), z, out=z)
    return torch.ops.aten.softshrink.out(z, amount, out=z)


def least_squares_scale(overlap: Tensor, energy: Tensor, fallback: Tensor) -> Tensor:
    """argmin ‖z - s·q‖² is ⟨z, q⟩ / ⟨q, q⟩. Where that lacks the sign of `fallback`, as when q = 0, keep `fallback`."""
    return torch.where(torch.where(fallback < 0, overlap < 0, overlap > 0), overlap / energy.clamp_min(TINY), fallback)
