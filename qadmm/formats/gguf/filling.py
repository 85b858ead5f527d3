"""Puts a model's quantized and float weights into the slots of a template."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.formats.gguf.blocks import block_bytes
from qadmm.formats.gguf.file import Contents
from qadmm.formats.gguf.parameters import Parameters
from qadmm.formats.gguf.placement import Placement, is_rounding_of
from qadmm.formats.gguf.template import Template, TemplateTensor
from qadmm.formats.gguf.tensor_types import PLAIN_TYPES, TYPES, check_grid
from qadmm.weights import QuantizedWeight, check_on_grid


class Filling:
    """No tensor's bytes are made before the file asks for them."""

    def __init__(self, model: nn.Module, weights: Mapping[str, QuantizedWeight]) -> None:
        self._parameters = parameters = Parameters(model, weights if isinstance(weights, Mapping) else ())
        check_on_grid({name: one.tensor for name, one in parameters.everything.items()}, weights)
        self.output = parameters.output
        self._weights: dict[str, Callable[[], QuantizedWeight]] = {}
        self.grids: dict[str, str] = {}
        """Of the text model's quantized parameters."""
        given = {parameters.first_names[name]: weight for name, weight in weights.items()}
        for name, parameter in parameters.items():
            # `load(packed=True)` leaves the codes in the model.
            unpack = partial(given.__getitem__, name) if name in given else getattr(parameter.tensor, "unpack", None)
            if unpack is not None:
                weight = unpack()
                if parameter.can_be_blocks:
                    check_grid(weight.grid, f" of {name}")
                is_along_rows = replace(weight.layout, group_size=None) == parameter.layout
                self._weights[name], self.grids[name] = unpack, weight.grid.name if is_along_rows else "float32"

    def contents(self, template: Template) -> Contents:
        self._check_fit(template)
        plain = [slot for slot in template.slots if len(slot.shape) > 1 and slot.type_for(self.grids) in PLAIN_TYPES]
        widened = {name for slot in plain for name in slot.sources if name in self.grids}
        if names := sorted(name for name in widened if self._parameters[name].can_be_blocks):
            warn_user(
                f"llama.cpp stores {listed(names, 3)} in a way that splits or mixes their blocks, so the file "
                "holds their values as float32. gguf.template_for tells which grids each weight can take."
            )
        return template.contents(self._fill)

    def _check_fit(self, template: Template) -> None:
        if odd := sorted({name for name, _ in template.shapes.items() ^ self._parameters.shapes.items()}):
            raise QadmmError(f"The template was made for another model, which differs in {listed(odd, 3)}.")
        for name, values in template.frozen.items():
            if not (now := self._parameters[name].matrix()).equal(values.to(now.dtype)):
                raise QadmmError(f"{name} has changed, and the template holds it in a form that qadmm cannot make.")

    def _fill(self, slot: TemplateTensor) -> tuple[str, Callable[[], Tensor]]:
        kind, is_float = slot.type_for(self.grids), self.grids.keys().isdisjoint(slot.sources)
        if slot.original and not slot.placements:
            return kind, slot.original.data
        if kind in PLAIN_TYPES:
            return kind, partial(self._floats, slot, kind)
        if not is_float:
            return kind, partial(self._blocks, slot.placements[0], TYPES[kind].block_size)
        assert slot.original  # a template that is quantized itself
        is_kept = self._is_unchanged(slot, self._values(slot))
        return (kind, slot.original.data) if is_kept else ("float32", partial(self._floats, slot, "float32"))

    def _blocks(self, placement: Placement, block_size: int) -> Tensor:
        return placement.blocks([block_bytes(self._weights[name]()) for name in placement.sources], block_size)

    def _floats(self, slot: TemplateTensor, kind: str) -> Tensor:
        values = self._values(slot)
        if slot.original and slot.original.type_name == kind and self._is_unchanged(slot, values):
            return slot.original.data()
        if not (stored := values.to(getattr(torch, kind))).isfinite().all():
            raise QadmmError(f"{listed(slot.sources)} is too large for the {kind} of {slot.name}.")
        return stored

    def _values(self, slot: TemplateTensor) -> Tensor:
        first, *others = (one.values(list(map(self._matrix, one.sources)), slot.shape) for one in slot.placements)
        if not all(other.float().equal(first.float()) for other in others):
            names = dict.fromkeys(name for one in slot.placements for name in one.sources)
            raise QadmmError(
                f"{listed(names, 3)} changed, and cannot be placed without doubt: the values of {slot.name} in the "
                "template fit in more than one way."
            )
        return first

    def _matrix(self, name: str) -> Tensor:
        parameter = self._parameters[name]
        return (
            parameter.to_matrix(self._weights[name]().dequantize().cpu())
            if name in self._weights
            else parameter.matrix()
        )

    def _is_unchanged(self, slot: TemplateTensor, values: Tensor) -> bool:
        """A model in a coarser dtype than the template's must not cost the file its precision."""
        assert slot.original
        precision = max(torch.finfo(self._parameters[name].tensor.dtype).eps for name in slot.sources) * 0.51
        is_float = self.grids.keys().isdisjoint(slot.sources)
        return is_float and is_rounding_of(slot.original.values(), values, slot.placements[0].transform, precision)
