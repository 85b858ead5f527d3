"""The ADMM state of one quantized parameter, and a way to walk over it in pieces that fit a CPU's cache."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from qadmm.distributed import is_sharded, local, whole
from qadmm.errors import QadmmError
from qadmm.grids import Scales
from qadmm.grids.base import least_squares_scale
from qadmm.model import Target
from qadmm.weights import QuantizedWeight

_CPU_PIECE = 1 << 16
"""Elements per thread in a piece. An update makes a dozen passes, and they cost little while the piece is in cache."""
_GPU_PIECE = 1 << 24
"""This only bounds the size of temporaries."""

ELEMENTWISE = ("codes", "dual", "latent", "anchor")


class Layer:
    """`state` holds, with the parameter's shape and sharding:

    - codes: y, with `scales` and `zero_points`
    - dual: the scaled dual u = λ/ρ
    - latent: x + u where the parameter is not x itself, or ADMM-S's y
    - anchor: x at the start of the round, for the inexactness test

    and, the same on every process: scales, zero_points, penalty (an adaptive ρ), softness (that of
    the run's start), gain (see `proximal`) and change (see `Piece.set_codes`).
    """

    def __init__(self, target: Target, index: int) -> None:
        self.name, self.grid, self.layout, self.index = target.name, target.grid, target.layout, index
        self.parameter: Tensor = target.parameter
        self.state: dict[str, Tensor] = {}

    @property
    def dtype(self) -> torch.dtype:
        """That of the float state: at least float32."""
        return torch.promote_types(self.parameter.dtype, torch.float32)

    @property
    def scales(self) -> Scales:
        return Scales(self.state["scales"], self.state.get("zero_points"))

    @property
    def rows(self) -> slice:
        """The part of axis 0 that this process holds."""
        if (axis := self._mesh_axis()) is None:
            return slice(0, len(self.parameter) if self.parameter.dim() else 1)
        mesh, length = self.parameter.device_mesh, len(self.parameter)  # type: ignore[attr-defined]
        start = min(length, mesh.get_local_rank(axis) * math.ceil(length / mesh.size(axis)))
        return slice(start, start + len(local(self.parameter)))

    def set_weight(self, weight: QuantizedWeight) -> None:
        """Start from y = `weight`."""
        scale, zero = weight.placement
        self.state = {}
        for name, value in (("codes", weight.codes), ("scales", scale), ("zero_points", zero)):
            if value is not None:
                self.put(name, value)
        self.put("change", scale.new_zeros(2))

    def put(self, name: str, value: Tensor) -> None:
        """Store a copy of a whole or already sharded tensor, laid out like the parameter and on its device."""
        mine = local(self.parameter)
        if name not in ELEMENTWISE:
            self.state[name] = local(value).to(mine.device, torch.float32, copy=True)
            return
        part = local(value) if is_sharded(value) or not is_sharded(self.parameter) else value[self.rows]
        dtype = self.grid.code_dtype if name == "codes" else self.dtype
        self.state[name] = torch.empty_like(mine, dtype=dtype).copy_(part)

    def get(self, name: str) -> Tensor:
        """A state tensor, as a DTensor if the parameter is one."""
        return self.like_parameter(self.state[name]) if name in ELEMENTWISE else self.state[name]

    def like_parameter(self, part: Tensor) -> Tensor:
        """This process's part of a tensor, as a DTensor if the parameter is one."""
        like: Any = self.parameter
        if not is_sharded(like):
            return part
        kind = torch.distributed.tensor.DTensor
        return kind.from_local(part, like.device_mesh, like.placements, shape=like.shape, stride=like.stride())

    def follow(self, parameter: Tensor) -> None:
        """Keep up with a parameter that was moved, cast, sharded or replaced since the state was made."""
        changed = parameter is not self.parameter
        self.parameter = parameter
        codes, mine = self.state.get("codes"), local(parameter)
        if codes is not None and (changed or codes.device != mine.device or codes.shape != mine.shape):
            for name, value in self.state.items():
                if name in ELEMENTWISE and value.shape == mine.shape:
                    self.state[name] = value.to(mine.device)
                else:
                    self.put(name, value)

    def pieces(self) -> Iterator["Piece"]:
        rows, layout = self.rows, self.layout
        size = _CPU_PIECE * torch.get_num_threads() if self.parameter.is_cpu else _GPU_PIECE
        simple = len(layout.shape) > 1 and (layout.axis == 0 or layout.scale_shape in ((1, 1), (layout.shape[1], 1)))
        step = max(1, size // math.prod(layout.shape[1:]) if simple else rows.stop - rows.start)
        parameter = torch.atleast_1d(local(self.parameter))
        for start in range(rows.start, rows.stop, step):
            stop = min(start + step, rows.stop)
            mine = slice(start - rows.start, stop - rows.start)
            yield Piece(self, slice(start, stop), mine, parameter[mine], self._spread_scales(slice(start, stop)))

    def project(self, z: Tensor, probability: float | None = None, seed: int = 0) -> None:
        """y ← P(z), for this process's part z, after one step of Lloyd's algorithm on the scales."""
        if self.grid.scaled:
            sums = self.zeros(2, *self.layout.scale_shape)
            for piece in self.pieces():
                values = piece.part_of(z).to(self.dtype)
                levels = piece.centred(self.grid.project_(piece.scales.to_levels(values)))
                piece.add_to_groups(sums[0], values * levels)
                piece.add_to_groups(sums[1], levels.square_())
            overlap, energy = self.total(sums)
            self.state["scales"].copy_(least_squares_scale(overlap, energy, self.state["scales"]))
        change = self.state["change"].zero_()
        for piece in self.pieces():
            piece.set_codes(
                self.grid.encode(piece.scales.to_levels(piece.part_of(z).to(self.dtype))), probability, seed
            )
        self.total(change)

    def write_y(self) -> None:
        for piece in self.pieces():
            piece.parameter.copy_(piece.y())

    def weight(self) -> QuantizedWeight:
        """A copy of the whole of y."""
        codes = self.layout.to_matrix(whole(self.get("codes")).clone())
        return QuantizedWeight.from_matrix(codes, self.scales, self.grid, self.layout)

    def total(self, partial: Tensor) -> Tensor:
        """Sum over the processes that share the parameter, in place."""
        if (axis := self._mesh_axis()) is not None:
            dist.all_reduce(partial, group=self.parameter.device_mesh.get_group(axis))  # type: ignore[attr-defined]
        return partial

    def zeros(self, *shape: int) -> Tensor:
        return self.state["scales"].new_zeros(shape, dtype=self.dtype)

    def _spread_scales(self, rows: slice) -> Scales:
        scale, zero = self.scales
        return Scales(self._spread(scale, rows), None if zero is None else self._spread(zero, rows))

    def _spread(self, values: Tensor, rows: slice) -> Tensor:
        """Values of the scales' shape, made to broadcast against those rows of the parameter."""
        layout, ones = self.layout, (1,) * (len(self.layout.shape) - 1)
        if values.numel() == 1:
            return values.view(1, *ones)
        if layout.axis == 0 and ones:
            return layout.expand(Scales(values[rows])).scale.reshape(
                -1, *(layout.shape[1:] if values.shape[1] > 1 else ones)
            )
        if layout.axis == 1 and values.shape == (layout.shape[1], 1):
            return values.view(1, -1, *ones[1:])
        return layout.from_matrix(layout.expand(Scales(values)).scale.expand(layout.channels, layout.inputs))[rows]

    def _mesh_axis(self) -> int | None:
        """The axis of the device mesh along which the parameter is split."""
        placements = getattr(self.parameter, "placements", ())
        split = [axis for axis, placement in enumerate(placements) if not placement.is_replicate()]
        if len(split) > 1 or any(type(placements[a]).__name__ != "Shard" or placements[a].dim for a in split):
            raise QadmmError(
                f"{self.name} is placed as {placements}. Tensor parallelism is not supported: "
                "a weight may be sharded along axis 0 only, over one mesh axis, as FSDP2 does."
            )
        return split[0] if split else None


@dataclass
class Piece:
    """Some rows of a layer. `piece[name]` is a view of that state tensor."""

    layer: Layer
    rows: slice
    local_rows: slice
    parameter: Tensor
    scales: Scales

    def __getitem__(self, name: str) -> Tensor:
        return self.part_of(self.layer.state[name])

    def part_of(self, tensor: Tensor) -> Tensor:
        """These rows of a tensor that is laid out like this process's part of the parameter."""
        return torch.atleast_1d(tensor)[self.local_rows]

    def centred(self, levels: Tensor) -> Tensor:
        """Subtract the zero points, in place."""
        return levels if self.scales.zero is None else levels.sub_(self.scales.zero)

    def levels(self) -> Tensor:
        """y over its scale, in a new tensor."""
        return self.centred(self.layer.grid.decode(self["codes"], self.layer.dtype))

    def y(self) -> Tensor:
        """The grid point, in a new tensor."""
        return self.levels().mul_(self.scales.scale)

    def set_codes(self, codes: Tensor, probability: float | None, seed: int) -> None:
        """Move y, and add ‖Δy‖² and the number of flips to `change`. With a `probability`, this is ADMM-R's update."""
        grid, old, change = self.layer.grid, self["codes"], self.layer.state["change"]
        if probability is not None:
            codes = codes.where(self._chosen(probability, seed), old)
        moved = grid.decode(codes).sub_(grid.decode(old))
        change[0] += squared_norm(moved * self.scales.scale)
        change[1] += moved.ne_(0).sum()
        old.copy_(codes)

    def add_to_groups(self, sums: Tensor, values: Tensor) -> None:
        """Add each of `values` to the entry of `sums` that belongs to its scale."""
        layout = self.layer.layout
        if sums.numel() == 1:
            sums += values.sum()
        elif layout.axis == 0 and len(layout.shape) > 1:
            sums[self.rows] += layout.sum_groups(values.flatten(1))
        elif layout.axis == 1 and sums.shape == (layout.shape[1], 1):
            sums += values.sum([0, *range(2, values.dim())]).unsqueeze(1)
        else:
            padded = values.new_zeros(layout.shape)
            padded[self.rows] = values
            sums += layout.sum_groups(layout.to_matrix(padded))

    def _chosen(self, probability: float, seed: int) -> Tensor:
        """ADMM-R's mask, as a hash of the seed and each weight's position.

        A generator would give other masks on other devices and shards, and its state would have to be saved.
        """
        width = math.prod(self.layer.layout.shape[1:])
        h = torch.arange(self.rows.start * width, self.rows.stop * width, device=self.parameter.device)
        for key in (seed & 0xFFFFFFFF, seed >> 32 & 0xFFFFFFFF, self.layer.index):
            h.bitwise_xor_(h >> 16).add_(key).bitwise_and_(0xFFFFFFFF).mul_(0x45D9F3B).bitwise_and_(0xFFFFFFFF)
        return (h.bitwise_xor_(h >> 16) < int(probability * 2**32)).view(self.parameter.shape)


def squared_norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values).square()
