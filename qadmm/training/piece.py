"""The part of a stack that one operator call works on: several small layers, or some rows of a large one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from qadmm.distributed import local
from qadmm.grids import Scales
from qadmm.training.grouping import Grouping
from qadmm.training.layer import Layer
from qadmm.training.workspace import Workspace

CPU_ELEMENTS = 1 << 20
"""The most weights in a piece. A step makes a dozen passes over it, which are cheap in the cache."""
DEVICE_ELEMENTS = 1 << 25
"""The same on other devices, where it only bounds the size of temporary tensors."""

_LEAST_KEPT_TILE, _MOST_KEPT_ELEMENTS = 16, 1 << 16
"""Scales that were repeated for tiles shorter than this would take much memory, and are kept only for small pieces."""

Source = Literal["data", "grad"]
T = TypeVar("T")


class Member(NamedTuple):
    layer: Layer
    position: int
    """The layer's position in the stack."""
    rows: slice
    """Rows of this process's part of the parameter."""


@dataclass(frozen=True, eq=False)
class _Placed(Scales):
    """Scales that stay the same for many steps, so that their inverse is worth keeping."""

    reciprocal: Tensor | None = None

    def inverse(self) -> Tensor:
        assert self.reciprocal is not None
        return self.reciprocal


class Piece:
    def __init__(
        self, members: Sequence[Member], grouping: Grouping, first_row: int, first_scales: list[int], space: Workspace
    ) -> None:
        """`first_row` counts in the stack's rows, and `first_scales` holds each layer's first row of the scales."""
        layer, layout = members[0].layer, members[0].layer.scheme.layout
        self.members, self.grouping, self._space = list(members), grouping, space
        self.dtype, self.device = layer.dtype, layer.parameter.device
        self._sizes, self._row_shape = [rows.stop - rows.start for _, _, rows in members], layout.shape[1:]
        self._is_plain = layer.shard.mesh is None and self._sizes[:1] == list(layout.shape[:1])
        """Whether the members are ordinary parameters, each as a whole."""
        self.rows = slice(first_row, first_row + sum(self._sizes))
        self.shape = grouping.view(torch.empty(sum(self._sizes), *self._row_shape, device="meta")).shape
        self._layer_of_block = self._positions([grouping.blocks(size) for size in self._sizes])
        self._layer_of_row = self._positions(self._sizes)
        self.scale_rows = self._layer_of_block if layout.group_size == "tensor" else self._find_scale_rows(first_scales)
        """The rows of the stack's scales that belong to the piece's channels, as a slice or as indices."""
        self._kept: dict[Any, tuple[Tensor, int, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def of(self, tensor: Tensor) -> Tensor:
        """A view of the piece's part of a tensor that is laid out like the stack's weights."""
        return tensor[self.rows].view(self.shape)

    def view_of(self, name: str, tensor: Tensor) -> Tensor:
        """`of`, kept under this name."""
        return self.kept(name, tensor, lambda _: self.of(tensor).detach(), is_view=True)

    def kept(self, name: str, source: Tensor, make: Callable[[Tensor], T], *, is_view: bool = False) -> T:
        """`make(source)`, made again only when `source` has changed. On small layers, each call saved counts."""
        known, version = self._kept.get(name), 0 if is_view else source._version
        if known is None or known[0] is not source or known[1] != version:
            with torch.inference_mode(False), torch.no_grad():
                known = self._kept[name] = source, version, make(source)
        return known[2]

    def as_rows(self, values: Tensor) -> Tensor:
        """The inverse of `of`'s reshape."""
        return values.view(-1, *self._row_shape)

    def place(self, scales: Scales) -> Scales:
        """The stack's scales, made to broadcast against the piece. Offsets change only together with the scales."""

        def placed(_: Tensor) -> Scales:
            spread = scales.map(lambda part: self.grouping.spread(part[self.scale_rows]).detach())
            return _Placed(spread.scale, spread.zero, spread.offset, spread.inverse())

        is_large = self.shape[2] < _LEAST_KEPT_TILE and self.shape.numel() > _MOST_KEPT_ELEMENTS
        return placed(scales.scale) if is_large else self.kept("scales", scales.scale, placed)

    def each(self, values: Tensor) -> Tensor:
        """One value for each of the stack's layers (the last axis), made to broadcast against the piece."""
        return self.grouping.per_block(values.index_select(-1, self._layer_of_block))

    def each_row(self, values: Tensor) -> Tensor:
        """The same as a column with an entry for each row."""
        return values.index_select(0, self._layer_of_row).unsqueeze(1)

    def spare(self, number: int) -> Tensor:
        """A temporary tensor of the piece's shape, which other pieces use too."""
        return self._space.tensor(number, self.shape, self.dtype, self.device)

    def read(self, source: Source = "data", *, briefly: bool = False) -> Tensor:
        """The parameters or their gradients, in the state's dtype. This may be their own memory, or a copy.

        With `briefly`, the copy is in `spare(0)`.
        """
        tensors = self._tensors(source)
        if self._is_direct(tensors):
            return tensors[0].view(self.shape)
        out = self.spare(0) if briefly else torch.empty(self.shape, dtype=self.dtype, device=self.device)
        if tensors[0].dtype == self.dtype:
            torch.cat(tensors, out=self.as_rows(out))
        else:
            torch._foreach_copy_(self.as_rows(out).split_with_sizes(self._sizes), tensors)
        return out

    def output(self) -> Tensor:
        """Where to compute what `write` is to get: the parameter's own memory if possible, else `spare(0)`."""
        tensors = self._tensors("data")
        return tensors[0].view(self.shape) if self._is_direct(tensors) else self.spare(0)

    def write(self, values: Tensor, source: Source = "data") -> None:
        """Set the parameters or their gradients."""
        tensors = self._tensors(source)
        if len(tensors) > 1:
            torch._foreach_copy_(tensors, self.as_rows(values).split_with_sizes(self._sizes))
        elif not torch._C._is_alias_of(values, tensors[0]):  # type: ignore[attr-defined]
            tensors[0].copy_(self.as_rows(values))

    def add_parameters(self, total: Tensor, factors: Tensor | None, sign: int) -> None:
        """Add the parameters to a tensor of the stack, times `sign` and each layer's factor, or 1 if that is more.

        A CPU is spared the copy that joins the parameters. On a GPU that would take a launch for each.
        """
        if factors is None:
            self.of(total).add_(self.read(briefly=True), alpha=sign)
        elif self.device.type == "cpu":
            parts = self.kept("parts", total, lambda _: self.as_rows(self.of(total)).split(self._sizes), is_view=True)
            each = self.kept("factors", factors, self._each_member)
            torch._foreach_addcmul_(parts, self._tensors("data"), each, sign)
        else:
            spread = self.kept("factors", factors, lambda _: self.each(factors.clamp_min(1)))
            self.of(total).addcmul_(self.read(briefly=True), spread, value=sign)

    def _each_member(self, factors: Tensor) -> list[Tensor]:
        values = factors.clamp_min(1).unbind()
        return [values[member.position] for member in self.members]

    def _is_direct(self, tensors: list[Tensor]) -> bool:
        return len(tensors) == 1 and tensors[0].dtype == self.dtype and tensors[0].is_contiguous()

    def _tensors(self, source: Source) -> list[Tensor]:
        tensors: list[Any] = [
            layer.parameter if source == "data" else layer.parameter.grad for layer, _, _ in self.members
        ]
        if self._is_plain:
            return tensors
        return [torch.atleast_1d(local(one))[member.rows] for member, one in zip(self.members, tensors, strict=True)]

    def _positions(self, counts: list[int]) -> Tensor:
        """Each member's position in the stack, as many times as `counts` says."""
        positions, repeats = torch.tensor([[member.position for member in self.members], counts], device="cpu")
        return positions.repeat_interleave(repeats, output_size=sum(counts)).to(self.device)

    def _find_scale_rows(self, first_scales: list[int]) -> slice | Tensor:
        spans = []
        for layer, position, rows in self.members:
            start, stop = 0, layer.scheme.layout.channels
            if not self.grouping.window:
                ends = (layer.shard.rows.start + row for row in (rows.start, rows.stop))
                start, stop = (self.grouping.blocks(row) * self.grouping.channels for row in ends)
            spans.append(range(first_scales[position] + start, first_scales[position] + stop))
        if sum(map(len, spans)) == spans[-1].stop - spans[0].start:
            return slice(spans[0].start, spans[-1].stop)
        return torch.cat([torch.arange(span.start, span.stop, device=self.device) for span in spans])


def cut_into_pieces(layers: Sequence[Layer], grouping: Grouping, space: Workspace) -> list[Piece]:
    on_cpu = layers[0].parameter.is_cpu
    elements = CPU_ELEMENTS if on_cpu else DEVICE_ELEMENTS
    capacity = max(elements // math.prod(layers[0].scheme.layout.shape[1:]), 1)
    groups: list[list[Member]] = []
    first_scales, room = [0], 0
    for position, layer in enumerate(layers):
        first_scales.append(first_scales[-1] + layer.scheme.layout.scale_shape[0])
        rows = layer.shard.rows.stop - layer.shard.rows.start
        if rows > capacity:
            groups += [[Member(layer, position, part)] for part in _cut(rows, capacity, grouping)]
            room = 0
        elif rows:
            if rows > room:
                groups.append([])
                room = capacity
            groups[-1].append(Member(layer, position, slice(0, rows)))
            room -= rows
    pieces: list[Piece] = []
    for members in groups:
        pieces.append(Piece(members, grouping, pieces[-1].rows.stop if pieces else 0, first_scales, space))
    return pieces


def _cut(rows: int, capacity: int, grouping: Grouping) -> list[slice]:
    """Parts of about equal size that hold whole blocks."""
    unit = rows if grouping.window else grouping.unit_rows
    step = math.ceil(rows / math.ceil(rows / capacity) / unit) * unit
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
