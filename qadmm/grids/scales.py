"""Where a grid's levels lie among the values of a weight."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

TINY = torch.finfo(torch.float32).tiny


@dataclass(frozen=True, eq=False)
class Scales:
    """value = scale * (level - zero) + offset. A zero or an offset of None is 0, and a scale may be negative."""

    scale: Tensor
    zero: Tensor | None = None
    offset: Tensor | None = None

    def __iter__(self) -> Iterator[Tensor]:
        """Unpacks as `scale, zero`. Code that does so would drop an offset, so that is an error."""
        if self.offset is not None:
            raise TypeError("These scales have offsets, so they are more than a scale and a zero point.")
        return iter((self.scale, self.zero))  # type: ignore[arg-type]

    def __getitem__(self, index: int) -> Tensor:
        return tuple(self)[index]

    @property
    def parts(self) -> tuple[Tensor | None, ...]:
        return self.scale, self.zero, self.offset

    def map(self, function: Callable[..., Tensor], *others: "Scales") -> "Scales":
        """Apply `function` to each part that is present, with the same part of `others` as further arguments."""
        columns = zip(self.parts, *(other.parts for other in others), strict=True)
        return Scales(*(None if column[0] is None else function(*column) for column in columns))  # type: ignore[arg-type]

    @staticmethod
    def join(pieces: Sequence["Scales"], dim: int = 0) -> "Scales":
        return pieces[0].map(lambda *parts: torch.cat(parts, dim), *pieces[1:])

    def inverse(self) -> Tensor:
        """1 / scale, which is large but finite for a scale of 0, as in an all-zero channel."""
        return self.scale.abs().clamp_min_(TINY).reciprocal_().copysign_(self.scale)

    def to_levels(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """Express values in the units of the levels."""
        if self.offset is not None:
            values = torch.sub(values, self.offset, out=out)
        units = torch.mul(values, self.inverse(), out=out)
        return units if self.zero is None else units.add_(self.zero)

    def to_values(self, levels: Tensor, out: Tensor | None = None) -> Tensor:
        """The inverse of `to_levels`."""
        if self.zero is not None:
            levels = torch.sub(levels, self.zero, out=out)
        values = torch.mul(levels, self.scale, out=out)
        return values if self.offset is None else values.add_(self.offset)
