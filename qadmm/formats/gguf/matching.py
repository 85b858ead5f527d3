"""Finds a model's parameters among the tensors of one layer of a GGUF file, by their values.

Nothing is known here of any architecture, only of what converters do: they stack, split and reorder the rows of
matrices, move their columns, transpose them, and store a few vectors in another form. Names only break ties.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.formats.gguf.file import Entry
from qadmm.formats.gguf.parameters import Parameter, Parameters
from qadmm.formats.gguf.placement import DECAY, PLUS_ONE, UNCHANGED, Placement, Transform, is_rounding_of
from qadmm.formats.gguf.row_search import NEAR, distance, find_rows, spread

_SAMPLE = 256  # entries of each row and each column that are compared
_SHORTEST = 16  # shorter rows are alike by chance
_MOST_PARTS = 4
_ROUNDING = 0.005  # bfloat16's, and then float16's
_MOST_GAIN = 1.25
_TIE = 2.0  # a vector's candidates are tied up to this ratio of squared errors


class Match(NamedTuple):
    placements: tuple[Placement, ...]
    is_equal: bool
    """Whether the file's values are the model's, and not only near them."""


class _Sketch(NamedTuple):
    rows: Tensor
    """Every row, at some columns."""
    columns: Tensor
    """Every column as a row, at some rows."""

    @classmethod
    def of(cls, matrix: Tensor) -> "_Sketch":
        rows, columns = (spread(length, _SAMPLE) for length in matrix.shape)
        return cls(matrix[:, columns].float(), matrix[rows].float().T)


def is_matrix(parameter: Parameter) -> bool:
    rows, inputs = parameter.matrix_shape
    return rows > 1 and inputs >= _SHORTEST


class LayerMatcher:
    """`names` has, for each parameter of the layer, the name that a converter would probably give it."""

    def __init__(self, parameters: Parameters, names: Mapping[str, set[str]], transforms: Sequence[Transform]) -> None:
        self._parameters, self._names = parameters, names
        self._transforms = [UNCHANGED, PLUS_ONE, *transforms]
        self._found: dict[str, Match] = {}

    def match(self, entries: Sequence[Entry]) -> dict[str, Match]:
        """Matrices go first, since biases and other small tensors are reordered along with them."""
        for entry in entries:
            if len(entry.shape) > 1 and (found := self._matrix(entry)):
                self._found[entry.name] = found
        tensor_names = {entry.name for entry in entries}
        for entry in sorted(entries, key=lambda entry: entry.name.endswith(".bias")):
            if entry.name not in self._found and (found := self._bias(entry) or self._small(entry, tensor_names)):
                self._found[entry.name] = found
        return self._found

    @cached_property
    def _sketches(self) -> dict[str, _Sketch]:
        matrices = filter(is_matrix, map(self._parameters.__getitem__, self._names))
        return {one.name: _Sketch.of(one.matrix()) for one in matrices}

    def _matrix(self, entry: Entry) -> Match | None:
        values, named = entry.values(), [name for name in self._sketches if entry.name in self._names[name]]
        for names in (named, list(self._sketches)):
            for is_transposed, view in ((False, values), (True, values.mT)):
                pool = {name: one for name in names if len((one := self._sketches[name]).columns) == view.shape[-1]}
                slabs = view.shape[:-2].numel()
                if pool and (found := _place(_Sketch.of(view.flatten(0, -2)), pool, slabs, pool.keys() == {*named})):
                    return found._replace(placements=(replace(found.placements[0], is_transposed=is_transposed),))
        return None

    def _bias(self, entry: Entry) -> Match | None:
        """A bias goes where its weight went. Its values say little: they may all have been zero."""
        weight = self._found.get(entry.name.removesuffix("bias") + "weight") if entry.name.endswith(".bias") else None
        if weight is None:
            return None
        placements = tuple(Placement(tuple(map(_bias_of, one.sources)), one.rows) for one in weight.placements)
        if not all(name in self._names for one in placements for name in one.sources):
            return None
        biases = [self._parameters[name].matrix() for name in placements[0].sources]
        lengths = [self._parameters[name].matrix_shape[0] for name in weight.placements[0].sources]
        rows = placements[0].rows
        if list(map(len, biases)) != lengths or entry.count != (sum(lengths) if rows is None else len(rows)):
            return None
        values = placements[0].values(biases, entry.shape)
        return Match(placements, is_rounding_of(entry.values(), values, UNCHANGED, _ROUNDING))

    def _small(self, entry: Entry, tensor_names: Set[str]) -> Match | None:
        stored = entry.values().float()
        alike = [one for name in self._names if (one := self._parameters[name]).tensor.numel() == entry.count]
        candidates = {
            placement: placement.values([matrix], entry.shape).float()
            for parameter in alike
            for matrix in [parameter.matrix()]
            for placement in self._ways(parameter)
        }
        named = [one for one in candidates if entry.name in self._names[one.sources[0]]]
        likely = named or [one for one in candidates if tensor_names.isdisjoint(self._names[one.sources[0]])]
        equal = [one for one, values in candidates.items() if is_rounding_of(stored, values, one.transform, _ROUNDING)]
        is_constant = bool(stored.min() == stored.max())  # then it equals whatever has the same initial value
        if found := [one for one in equal if one in likely] or ([] if likely and is_constant else equal):
            return Match(self._narrowed(found), True)
        errors = {one: float((candidates[one] - stored).square().sum().nan_to_num(torch.inf)) for one in candidates}
        for group in (sorted(one, key=errors.__getitem__) for one in (likely, candidates) if one):
            if distance(candidates[group[0]], stored) < NEAR or (group[0] in named and not stored.any()):
                return Match(self._narrowed([one for one in group if errors[one] <= _TIE * errors[group[0]]]), False)
        return None

    def _narrowed(self, tied: Sequence[Placement]) -> tuple[Placement, ...]:
        """A vector that a module holds beside its layers, such as one entry for each head, moves with their rows."""
        is_beside_layers = bool(self._parameters[tied[0].sources[0]].site.module._modules)
        moved = [one for one in tied if one.rows is not None]
        return tuple(moved if moved and is_beside_layers and len({one.sources for one in tied}) == 1 else tied)

    def _ways(self, parameter: Parameter) -> Iterator[Placement]:
        """As it is, or in the order of a matrix in the same part of the layer, such as its attention."""
        orders: list[Tensor | None] = [None]
        for name, rows in self._row_orders():
            is_beside = len({self._parameters.locate(one)[1].split(".")[0] for one in (name, parameter.name)}) == 1
            is_new = not any(order is not None and order.equal(rows) for order in orders)
            if is_beside and len(rows) == parameter.matrix_shape[0] and is_new:
                orders.append(rows)
        for transform in self._transforms * (not is_matrix(parameter)) + [DECAY] * ("log" in parameter.site.attribute):
            yield from (Placement((parameter.name,), rows, transform=transform) for rows in orders)

    def _row_orders(self) -> Iterator[tuple[str, Tensor]]:
        """Each matrix that stands whole in a tensor, but reordered."""
        for placement in (found.placements[0] for found in self._found.values()):
            lengths = [self._parameters[name].matrix_shape[0] for name in placement.sources]
            for name, length, (_, rows) in zip(placement.sources, lengths, placement.parts(lengths), strict=True):
                if name in self._sketches and len(rows) == length and not _is_in_order(rows):
                    yield name, rows


def _bias_of(name: str) -> str:
    return name.removesuffix("weight") + "bias" if name.endswith("weight") else f"{name}_bias"


def _is_in_order(index: Tensor) -> bool:
    return index.equal(torch.arange(len(index), device="cpu"))


def _place(wanted: _Sketch, pool: Mapping[str, _Sketch], slabs: int, is_named: bool) -> Match | None:
    """`slabs` is the number of matrices that the tensor stacks, such as experts."""
    doubted = set()
    for name, own in pool.items():
        if len(own.rows) == len(wanted.rows) >= _SHORTEST:
            columns = find_rows(wanted.columns, own.columns, [torch.arange(len(own.columns), device="cpu")])
            if columns is None:
                doubted.add(name)
            elif not _is_in_order(columns):
                return _with_moved_columns(name, columns, wanted.columns.T, own.columns[columns].T)
        elif is_named and len(own.rows) != len(wanted.rows) and (found := _resized(wanted.rows, name, own.rows)):
            return found
    found = _by_rows(wanted.rows, {name: own.rows for name, own in pool.items()}, slabs)
    placement = found and found.placements[0]
    return None if placement and placement.rows is None and doubted & {*placement.sources} else found


def _with_moved_columns(name: str, columns: Tensor, stored: Tensor, values: Tensor) -> Match | None:
    """Its rows must then be in order."""
    rows = find_rows(stored, values, [torch.arange(len(values), device="cpu")])
    return (
        _checked(Placement((name,), columns=columns), stored, values)
        if rows is not None and _is_in_order(rows)
        else None
    )


def _by_rows(wanted: Tensor, pool: Mapping[str, Tensor], slabs: int) -> Match | None:
    stack, lengths = torch.cat(list(pool.values())), [len(rows) for rows in pool.values()]
    owners = torch.repeat_interleave(torch.tensor(lengths, device="cpu"))
    positions = torch.arange(len(stack), device="cpu").split(lengths)
    index = find_rows(wanted, stack, [one for own in positions for one in _parts(own, len(wanted), slabs)], owners)
    if index is None:
        return None
    used = owners[index].unique()
    rows = (torch.isin(owners, used).cumsum(0) - 1)[index]
    is_whole = len(rows) == sum(lengths[owner] for owner in used) and _is_in_order(rows)
    sources = tuple(list(pool)[owner] for owner in used)
    return _checked(Placement(sources, None if is_whole else rows), wanted, stack[index])


def _parts(rows: Tensor, length: int, slabs: int) -> list[Tensor]:
    """The ways to cut each slab of `rows` into equal parts, in runs or by turns, that give so many rows."""
    count = len(rows) // length
    if len(rows) % length or count > _MOST_PARTS:
        return []
    return [one.flatten() for one in (*rows.view(slabs, count, -1).unbind(1), *rows.view(-1, count).unbind(1))]


def _resized(wanted: Tensor, name: str, rows: Tensor) -> Match | None:
    """A table that the converter has cut short, or padded with rows of zeros."""
    common = min(len(wanted), len(rows))
    found = None if wanted[common:].any() else _by_rows(wanted[:common], {name: rows[:common]}, 1)
    if found is None or found.placements[0].rows is not None:
        return None
    index = torch.arange(len(wanted), device="cpu")
    return Match((Placement((name,), index.where(index < common, -1)),), found.is_equal)


def _checked(placement: Placement, stored: Tensor, values: Tensor) -> Match | None:
    """None if the converter has scaled the weight. Without that, 1 lies between the slopes of the two regressions."""
    both = float((stored * values).sum())
    if both > _MOST_GAIN * min(float(stored.square().sum()), float(values.square().sum())):
        return None
    return Match((placement,), is_rounding_of(stored, values, UNCHANGED, _ROUNDING))
