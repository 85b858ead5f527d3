"""Follows a model's tensors through views, casts and rescalings, to know which weight a matmul really uses."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from qadmm.calibration.capture.uses import Part
from qadmm.model import Target

Note = TypeVar("Note")


class Notes(Generic[Note]):
    """Something known about each of some tensors, for as long as they live."""

    def __init__(self) -> None:
        self._notes: dict[int, tuple[weakref.ref[Tensor], Note]] = {}

    def __setitem__(self, tensor: Tensor, note: Note) -> None:
        key, notes = id(tensor), self._notes
        notes[key] = weakref.ref(tensor, lambda _: notes.pop(key, None)), note

    def get(self, tensor: object) -> Note | None:
        entry = self._notes.get(id(tensor))
        return None if entry is None else entry[1]

    def tensors(self) -> list[Tensor]:
        return [tensor for reference, _ in list(self._notes.values()) if (tensor := reference()) is not None]

    def __bool__(self) -> bool:
        return bool(self._notes)


class Strides(NamedTuple):
    """Where a tensor's elements lie in its storage."""

    shape: tuple[int, ...]
    steps: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, tensor: Tensor) -> "Strides":
        return cls(tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))

    def address(self, index: Sequence[int]) -> int:
        return self.offset + sum(i * step for i, step in zip(index, self.steps, strict=True))

    def position(self, address: int) -> list[int]:
        """The inverse of `address`, if no two elements share one."""
        index, rest = [0] * len(self.shape), address - self.offset
        for axis in sorted(range(len(index)), key=self.steps.__getitem__, reverse=True):
            if self.shape[axis] > 1 and self.steps[axis]:
                index[axis], rest = divmod(rest, self.steps[axis])
        return index

    def view(self, whole: "Strides", values: Tensor) -> Tensor:
        """These elements of `values`, which stand for a tensor that lies as `whole` does."""
        if values.stride() != whole.steps:
            values = values.new_empty_strided(whole.shape, whole.steps).copy_(values)
        if self == whole:
            return values
        return values.as_strided(self.shape, self.steps, self.offset - whole.offset + values.storage_offset())


@dataclass(frozen=True, eq=False)
class Derivation:
    """A tensor that is another one times a `factor`, element by element, as a cast, a mask or weight_norm gives it."""

    source: "Origin"
    redo: Callable[[Tensor], Tensor]
    """Computes it from other values of the source."""
    factor: Tensor | float | None
    version: int
    """Changes if the model writes to the derived tensor."""


class Origin(NamedTuple):
    """A tensor as a `view` of a `whole`, which is the model's `tensor` itself or is derived from it."""

    tensor: Tensor
    whole: Strides
    view: Strides
    derivation: Derivation | None = None

    @classmethod
    def of(cls, tensor: Tensor) -> "Origin":
        return cls(tensor, Strides.of(tensor), Strides.of(tensor))

    def seen_as(self, view: Tensor) -> "Origin":
        return self._replace(view=Strides.of(view))

    def evaluate(self, values: Tensor) -> Tensor:
        """What this would be if the model's tensor had these values."""
        if (derivation := self.derivation) is not None:
            values = derivation.redo(derivation.source.evaluate(values))
        return self.view.view(self.whole, values)

    @property
    def is_rescaled(self) -> bool:
        return self.derivation is not None and (
            self.derivation.factor is not None or self.derivation.source.is_rescaled
        )

    def factors(self, device: torch.device) -> Tensor:
        """The number by which each element has been multiplied."""
        if (derivation := self.derivation) is None:
            return torch.ones(self.view.shape, device=device)
        factors = derivation.source.factors(device)
        return self.view.view(self.whole, factors if derivation.factor is None else factors * derivation.factor)

    def source_index(self, index: Sequence[int]) -> list[int]:
        """Which element of the model's tensor an element of this one comes from."""
        index = self.whole.position(self.view.address(index))
        return index if self.derivation is None else self.derivation.source.source_index(index)

    def part(self, target: Target, channel_axis: int) -> Part | None:
        """The rows of the target's matrix that this is, if it is whole rows, or a matrix of them transposed."""
        shape, layout = self.view.shape, target.layout
        if len(shape) < 2 or len(layout.shape) < 2 or 0 in shape:
            return None
        if channel_axis and len(shape) > 2:  # a transposed convolution
            is_whole = shape == layout.shape and self._corners(target, 1) == self.of(self.tensor)._corners(target, 1)
            return Part(target.name, 0, layout.channels) if is_whole and layout.axis == 1 else None
        for axis in (0, 1) if len(shape) == 2 else (0,):
            corners, rows = self._corners(target, axis), shape[axis]
            start, last = corners[0][0], layout.inputs - 1
            expected = [(start, 0), (start, min(1, last)), (start, last), (start + rows - 1, last)]
            if corners == expected and torch.Size(shape).numel() == rows * layout.inputs:
                return Part(target.name, start, start + rows, transposed=axis == 1)
        return None

    def _corners(self, target: Target, axis: int) -> list[tuple[int, int]]:
        """Where the first channel's first, second and last inputs, and the last element, lie in the target's matrix."""
        shape = self.view.shape
        first, last = [0] * len(shape), [size - 1 for size in shape]
        second, row_end = first.copy(), last.copy()
        row_end[axis] = 0
        if longer := [other for other, size in enumerate(shape) if other != axis and size > 1]:
            second[longer[-1]] = 1
        return [_in_matrix(target, self.source_index(index)) for index in (first, second, row_end, last)]


def _in_matrix(target: Target, index: list[int]) -> tuple[int, int]:
    """The row and the column that `Layout.to_matrix` gives an element."""
    layout = target.layout
    block, index[0] = divmod(index[0], layout.shape[0] // layout.blocks)
    channels, *sizes = layout.block_shape
    row, column = block * channels + index.pop(layout.axis), 0
    for position, size in zip(index, sizes, strict=True):
        column = column * size + position
    return row, column
