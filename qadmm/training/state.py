"""The tensors that every method keeps. Each method derives its own state from `State`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from typing import Any, NamedTuple, Self, TypeVar

from torch import Tensor

from qadmm.grids import Scales
from qadmm.weights import QuantizedWeight


class Extent(Enum):
    """What axis 0 of a state's tensor runs along. The states of several layers are joined along it."""

    WEIGHT = "the parameter's axis 0, or this process's part of it"
    GROUP = "the rows of the scales, which are whole on every process"
    LAYER = "the layers"


class Slot(NamedTuple):
    """Where a field of a state is stored."""

    key: str
    """Its name in a checkpoint. This never changes."""
    extent: Extent
    in_record: bool = False
    """Whether a checkpoint holds it as numbers in its record and not as a tensor. See `checkpoint.format`."""


def slot(key: str, extent: Extent, *, optional: bool = False, in_record: bool = False) -> Any:
    """Declare a field of a state."""
    metadata = {"slot": Slot(key, extent, in_record)}
    return field(default=None, metadata=metadata) if optional else field(metadata=metadata)


@dataclass(kw_only=True, eq=False)
class State:
    """The grid point y of one layer or of a stack of layers."""

    codes: Tensor = slot("codes", Extent.WEIGHT)
    scale: Tensor = slot("scales", Extent.GROUP)
    zero: Tensor | None = slot("zero_points", Extent.GROUP, optional=True)
    offset: Tensor | None = slot("offsets", Extent.GROUP, optional=True)
    change: Tensor = slot("change", Extent.LAYER)
    """For each layer, ‖Δy‖² from flips and the number of flips, at the last update of y."""
    pruned: Tensor | None = slot("pruned", Extent.WEIGHT, optional=True)
    """The weights that must stay zero."""

    @classmethod
    def at(cls, weight: QuantizedWeight, **own: Tensor | None) -> Self:
        """The state of one layer whose y is `weight`. `own` are the fields that a method adds."""
        scale, zero, offset = weight.placement.parts
        assert scale is not None
        return cls(codes=weight.codes, scale=scale, zero=zero, offset=offset, change=scale.new_zeros(1, 2), **own)

    @property
    def scales(self) -> Scales:
        return Scales(self.scale, self.zero, self.offset)

    def set_scales(self, scales: Scales) -> None:
        self.scales.map(Tensor.copy_, scales)

    def tensors(self) -> Iterator[tuple[Slot, Tensor]]:
        """The fields that are present."""
        return ((place, tensor) for name, place in _slots(type(self)) if (tensor := getattr(self, name)) is not None)

    def map(self, function: Callable[[Slot, Tensor], Tensor]) -> Self:
        """A state of the same type, with `function` applied to each field that is present."""
        present = ((name, place) for name, place in _slots(type(self)) if getattr(self, name) is not None)
        return replace(self, **{name: function(place, getattr(self, name)) for name, place in present})


S = TypeVar("S", bound=State)


def _slots(kind: type[State]) -> list[tuple[str, Slot]]:
    return [(one.name, one.metadata["slot"]) for one in fields(kind)]
