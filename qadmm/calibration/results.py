"""What a sweep has found so far, and the variant of the model that has it in place."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from qadmm.calibration.capture.origins import Origin
from qadmm.calibration.capture.uses import Part
from qadmm.calibration.layer import LayerSolution
from qadmm.distributed import Workers
from qadmm.grids import Scales
from qadmm.model import Target
from qadmm.model.offloading import Spill, on_disk
from qadmm.model.substituting import Inventory, Variant
from qadmm.weights import Layout, QuantizedWeight, Scheme


class Results:
    """Quantized weights, and new values for float tensors. A weight that is used in parts is finished part by part."""

    def __init__(self, inventory: Inventory, zeros: Mapping[str, Tensor]) -> None:
        self.inventory, self.variant, self._zeros = inventory, Variant(inventory, rounds_activations=True), zeros
        self.weights: dict[str, QuantizedWeight] = {}
        self.rounded: set[str] = set()
        """The weights of which no part was calibrated."""
        self.floats: dict[int, Tensor] = {}
        """The new values of float tensors, by their id."""
        self._parts: dict[str, dict[Part, LayerSolution]] = {}
        self._calibrated: set[str] = set()
        self._fixed: set[str] = set()
        self._shared: dict[str, Scales] = {}

    @cached_property
    def _spill(self) -> Spill:
        return Spill()

    def is_open(self, part: Part) -> bool:
        return part.name not in self.weights and not any(map(part.overlaps, self._parts.get(part.name, ())))

    def matrix(self, part: Part) -> Tensor:
        """The float values of a part's rows."""
        target = self.inventory.named[part.name]
        values = self.variant.recent(target.parameter) if self.is_open(part) else None  # open rows are float in it
        values = self.inventory.load(target.parameter) if values is None else values
        blocks, rows = _located(target.layout, part)
        return target.layout.to_matrix(values[blocks])[rows].to(torch.float32, copy=True)

    def shared_scales(self, target: Target) -> Scales:
        """The one scale of a weight that is solved in parts."""
        if target.name not in self._shared:
            self._shared[target.name] = self.nearest(target).placement
        return self._shared[target.name]

    def nearest(self, target: Target) -> QuantizedWeight:
        if target.name in self._fixed:
            return self.weights[target.name]
        values = self.inventory.load(target.parameter)
        if (zeros := self._zeros.get(target.name)) is not None:
            values = values.masked_fill(zeros.to(values.device), 0)
        return QuantizedWeight.nearest(values, target.grid, target.layout)

    def fix(self, target: Target, weight: QuantizedWeight) -> None:
        """Take a weight that needs no solve. Its bias stays as it is."""
        self._fixed.add(target.name)
        self._finish(target, weight)

    def add(self, part: Part, solution: LayerSolution) -> None:
        self._calibrated.add(part.name)
        self._store(part, solution)

    def round(self, part: Part) -> None:
        target, matrix = self.inventory.named[part.name], self.matrix(part)
        if (zeros := self._zeros.get(part.name)) is not None:
            matrix.masked_fill_(target.layout.to_matrix(zeros)[part.start : part.stop].to(matrix.device), 0)
        is_shared = target.layout.group_size == "tensor" and len(matrix) < target.layout.channels
        scales = self.shared_scales(target) if is_shared else target.scheme.fit(matrix)
        self._store(part, LayerSolution(target.scheme.encode(matrix, scales), scales))

    def round_rest(self, target: Target) -> None:
        for gap in _gaps(target.name, sorted(self._parts.get(target.name, ())), target.layout.channels):
            self.round(gap)

    def all_rounded(self) -> "Results":
        """Other results, in which every weight is rounded and nothing else changes."""
        results = Results(self.inventory, self._zeros)
        for target in self.inventory.named.values():
            if target.name in self._fixed:
                results.fix(target, self.weights[target.name])
            else:
                results.round_rest(target)
        return results

    def set_float(self, tensor: Tensor, values: Tensor) -> None:
        self.floats[id(tensor)] = values = values.to(tensor.dtype)
        self.variant.replace(tensor, lambda: values)

    def share_floats(self, workers: Workers) -> None:
        """Take the first process's values, from which this one's may differ in the last digit."""
        firsts = workers.first(None if workers.rank else [values.cpu() for values in self.floats.values()])
        for key, values in zip(list(self.floats), firsts, strict=True):
            self.set_float(self.inventory.tensors[key], values)

    def add_to_float(self, origin: Origin, shift: Tensor) -> None:
        values = self.floats.get(id(origin.tensor), self.inventory.load(origin.tensor)).clone()
        origin.evaluate(values).add_(shift.to(values))
        self.set_float(origin.tensor, values)

    def _store(self, part: Part, solution: LayerSolution) -> None:
        target = self.inventory.named[part.name]
        parts = self._parts.setdefault(part.name, {})
        parts[part] = solution
        if sum(one.stop - one.start for one in parts) == target.layout.channels:
            self._join(target)
        elif len(parts) > 1 and (values := self.variant.recent(target.parameter)) is not None:
            _write(values, target, part, solution)
        else:
            self.variant.replace(target.parameter, lambda: self._partly_solved(target))

    def _join(self, target: Target) -> None:
        codes, scales = zip(*(solution for _, solution in sorted(self._parts.pop(target.name).items())), strict=True)
        joined = scales[0] if target.layout.group_size == "tensor" else Scales.join(scales)
        self._finish(target, QuantizedWeight.from_matrix(torch.cat(codes), joined, target.grid, target.layout))

    def _finish(self, target: Target, weight: QuantizedWeight) -> None:
        """The codes of an offloaded weight wait on disk."""
        self.weights[target.name] = weight = on_disk(weight, self._spill) if target.parameter.is_meta else weight
        self.variant.replace(target.parameter, weight.dequantize)
        if target.name not in self._calibrated:
            self.rounded.add(target.name)

    def _partly_solved(self, target: Target) -> Tensor:
        values = self.inventory.load(target.parameter).clone()
        for part, solution in self._parts[target.name].items():
            _write(values, target, part, solution)
        return values


def rows_of(weight: QuantizedWeight, part: Part, device: torch.device) -> LayerSolution:
    rows, scales = slice(part.start, part.stop), weight.placement
    scales = scales if weight.layout.group_size == "tensor" else scales.map(lambda one: one[rows])
    return LayerSolution(weight.layout.to_matrix(weight.codes)[rows].to(device), scales.map(lambda one: one.to(device)))


def matrix_scheme(target: Target, part: Part) -> Scheme:
    """The scheme of a part's rows, as a plain matrix."""
    return Scheme(target.grid, Layout((part.stop - part.start, target.layout.inputs), 0, target.layout.group_size))


def _gaps(name: str, parts: Sequence[Part], channels: int) -> list[Part]:
    edges = zip([0, *(part.stop for part in parts)], [*(part.start for part in parts), channels], strict=True)
    return [Part(name, start, stop) for start, stop in edges if start < stop]


def _located(layout: Layout, part: Part) -> tuple[slice, slice]:
    """The whole blocks along axis 0 that hold a part, and its rows among theirs. So one expert costs no copy of all."""
    if layout.blocks == 1:
        return slice(None), slice(part.start, part.stop)
    rows, length = layout.channels // layout.blocks, layout.shape[0] // layout.blocks
    first, end = part.start // rows, -(-part.stop // rows)
    return slice(first * length, end * length), slice(part.start - first * rows, part.stop - first * rows)


def _write(values: Tensor, target: Target, part: Part, solution: LayerSolution) -> None:
    blocks, rows = _located(target.layout, part)
    matrix = target.layout.to_matrix(values[blocks]).clone()
    matrix[rows] = target.scheme.decode(*solution).to(matrix)
    values[blocks] = target.layout.from_matrix(matrix)
