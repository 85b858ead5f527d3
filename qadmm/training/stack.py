"""Layers of one kind, whose states are joined so that one operator call serves them all.

On a GPU each call is a kernel launch, and on a CPU a few microseconds. A step that went through a deep model layer by
layer would spend most of its time on that.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, Generic

import torch
from torch import Tensor

from qadmm.training.grouping import Grouping
from qadmm.training.layer import Layer
from qadmm.training.piece import Piece, cut_into_pieces
from qadmm.training.state import Extent, S, Slot, State
from qadmm.training.workspace import Workspace
from qadmm.weights import QuantizedWeight


class Stack(Generic[S]):
    """Layers whose weights differ only in the length of axis 0, with one state that is joined along that axis."""

    state: S

    def __init__(self, layers: Sequence[Layer], state_of: Callable[[Layer], S], space: Workspace) -> None:
        """`state_of` gives a layer's state, whole or as this process's part. It is asked for one layer at a time."""
        self.layers, first = list(layers), layers[0]
        self.scheme, self.grid, self.shard = first.scheme, first.scheme.grid, first.shard
        self.device, self.dtype, self.trained = first.parameter.device, first.dtype, first.parameter.requires_grad
        self.grouping = _grouping(first)
        self.is_placed = False
        """Whether the parameters are known to hold exactly what the method wrote at the end of the last step."""
        self._rows = [layer.shard.rows for layer in layers]
        self._lengths = {
            Extent.WEIGHT: [rows.stop - rows.start for rows in self._rows],
            Extent.GROUP: [layer.scheme.layout.scale_shape[0] for layer in layers],
            Extent.LAYER: [1] * len(layers),
        }
        self._starts = {extent: [0, *accumulate(lengths)] for extent, lengths in self._lengths.items()}
        self.pieces: list[Piece] = cut_into_pieces(self.layers, self.grouping, space)
        self.whole_rows = self.tensor([math.prod(layer.scheme.layout.shape[:1]) for layer in layers], torch.float32)
        """The length of each layer's axis 0, over all processes."""
        self._scale_rows = self.tensor(self._lengths[Extent.GROUP], torch.float32)
        for position, layer in enumerate(layers):
            state = state_of(layer)
            if position == 0:
                self.state = state.map(self._allocate)
            self.put(position, state)

    def part(self, position: int) -> S:
        """Views of one layer's state."""
        return self.state.map(lambda slot, tensor: tensor[slice(*self._starts[slot.extent][position : position + 2])])

    def put(self, position: int, state: State) -> None:
        """Copy one layer's state in. Its tensors may be whole, or this process's part."""
        views = dict(self.part(position).tensors())
        for slot, given in state.tensors():
            mine = views[slot]
            given = torch.atleast_1d(given)
            is_whole = slot.extent is Extent.WEIGHT and len(given) != len(mine)
            mine.copy_((given[self._rows[position]] if is_whole else given).reshape(mine.shape))

    def put_weight(self, position: int, weight: QuantizedWeight) -> None:
        """Set one layer's y."""
        self.put(position, State.at(weight))

    def weight(self, position: int) -> QuantizedWeight:
        """A copy of the whole of one layer's y."""
        layer, state = self.layers[position], self.part(position)
        layout = layer.scheme.layout
        codes = layout.to_matrix(layer.shard.gather(state.codes).reshape(layout.shape).clone())
        return QuantizedWeight.from_matrix(codes, state.scales.map(Tensor.clone), self.grid, layout)

    def y(self, piece: Piece) -> Tensor:
        """A piece of the grid point, in a new tensor."""
        levels = self.grid.decode(piece.of(self.state.codes), self.dtype)
        return piece.place(self.state.scales).to_values(levels, out=levels)

    def write_y(self) -> None:
        for piece in self.pieces:
            piece.write(self.y(piece))

    def zero_pruned(self) -> None:
        """Set the parameters' pruned weights back to zero."""
        if (pruned := self.state.pruned) is not None:
            for piece in self.pieces:
                piece.write(piece.read().masked_fill_(piece.of(pruned), 0))

    def count_by_layer(self, masks: Iterable[Sequence[Tensor]], terms: int) -> Tensor:
        """The [terms, layers] numbers of true entries over all processes, from so many masks for each piece."""
        counts = [torch.stack([mask.flatten(1).sum(1, dtype=self.dtype) for mask in some]) for some in masks]
        return self.total_by_layer(counts, terms)

    def total_by_group(self, sums: Sequence[Tensor], terms: int) -> Tensor:
        """Add up each piece's [terms, channels, groups] sums over all processes, to [terms, *scales' shape]."""
        if self.scheme.layout.group_size == "tensor":
            return self.total_by_layer([part.squeeze(2) for part in sums], terms).unsqueeze(2)
        if not self.shard.is_split:
            return sums[0] if len(sums) == 1 else torch.cat(list(sums), 1)
        total = torch.zeros(terms, *self.state.scale.shape, dtype=self.dtype, device=self.device)
        for piece, part in zip(self.pieces, sums, strict=True):
            total[:, piece.scale_rows] = part
        return self.shard.add_up(total)

    def total_by_layer(self, sums: Sequence[Tensor], terms: int, *, by_row: bool = False) -> Tensor:
        """Add up each piece's [terms, blocks] or [terms, rows] sums over all processes, to [terms, layers]."""
        if not sums:  # this process's shards are empty
            return self.shard.add_up(torch.zeros(terms, len(self.layers), dtype=self.dtype, device=self.device))
        rows = self._lengths[Extent.WEIGHT]
        lengths = rows if by_row else list(map(self.grouping.blocks, rows))
        return self.shard.add_up(_sum_runs(sums[0] if len(sums) == 1 else torch.cat(list(sums), 1), lengths))

    def mean_by_layer(self, values: Tensor) -> Tensor:
        """Each layer's mean of one value for each row of the scales."""
        return _sum_runs(values.unsqueeze(0), self._lengths[Extent.GROUP])[0] / self._scale_rows

    def by_scale_row(self, values: Tensor) -> Tensor:
        """One value for each layer, as a column with an entry for each row of the scales."""
        return values.repeat_interleave(self._scale_rows.long(), output_size=len(self.state.scale)).unsqueeze(1)

    def tensor(self, values: Any, dtype: torch.dtype) -> Tensor:
        return torch.tensor(values, dtype=dtype, device="cpu").to(self.device)

    def _allocate(self, slot: Slot, example: Tensor) -> Tensor:
        dtype = example.dtype
        if dtype.is_floating_point:
            dtype = self.dtype if slot.extent is Extent.WEIGHT else torch.float32
        return torch.empty(self._starts[slot.extent][-1], *example.shape[1:], dtype=dtype, device=self.device)


def make_stacks(layers: Iterable[Layer], state_of: Callable[[Layer], S]) -> list[Stack[S]]:
    """All processes of a job get the same stacks in the same order."""
    alike: dict[Any, list[Layer]] = defaultdict(list)
    for layer in layers:
        layout, grouping = layer.scheme.layout, _grouping(layer)
        kind = layer.scheme.grid, layout.shape[1:], layout.group_size == "tensor", layer.traits, layer.shard.mesh
        alike[layer.index if grouping.window else (*kind, grouping, layer.shard.axis, layer.is_pruned)].append(layer)
    by_length = (sorted(group, key=lambda layer: layer.scheme.layout.shape[:1]) for group in alike.values())
    space = Workspace()
    with torch.inference_mode(False), torch.no_grad():  # a trainer may validate, and so get here, in inference mode
        return [Stack(group, state_of, space) for group in by_length]


def _grouping(layer: Layer) -> Grouping:
    return Grouping.of(layer.scheme.layout, layer.shard.rows if layer.shard.is_split else None)


def _sum_runs(values: Tensor, lengths: Sequence[int]) -> Tensor:
    """Sum consecutive runs of columns. `index_add` would be shorter, but on CUDA its result varies from run to run."""
    runs = [(length, len(list(equal))) for length, equal in groupby(lengths)]
    bounds = pairwise([0, *accumulate(length * count for length, count in runs)])
    sums = [
        values[:, start:stop].view(len(values), count, length).sum(2)
        for (length, count), (start, stop) in zip(runs, bounds, strict=True)
    ]
    return sums[0] if len(sums) == 1 else torch.cat(sums, 1)
