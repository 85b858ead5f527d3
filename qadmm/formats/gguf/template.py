"""A GGUF file of a model before its weights are put in: the metadata, and where each parameter goes."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from qadmm.formats.gguf.file import Contents, Entry, file_size
from qadmm.formats.gguf.parameters import Parameters
from qadmm.formats.gguf.placement import Placement
from qadmm.formats.gguf.tensor_types import TYPES
from qadmm.grids import Grid

_NEVER_BLOCKS = re.compile(r"altup|attn_rel_b|token_types|time_mix_(first|lerp)|_norm\.")
"""Tables and matrices that llama.cpp adds or scales by."""


@dataclass(frozen=True, eq=False)
class TemplateTensor:
    """The place of one tensor in the file."""

    name: str
    shape: tuple[int, ...]
    float_type: str
    """Its type while its parameters are not quantized."""
    placements: tuple[Placement, ...] = ()
    """There are several if equal values leave the choice open, and none if the model does not hold the tensor."""
    original: Entry | None = None
    run: int = 1
    """A block type fits if its blocks divide this."""

    @classmethod
    def keeping(cls, entry: Entry) -> "TemplateTensor":
        return cls(entry.name, entry.shape, entry.type_name, original=entry)

    @property
    def sources(self) -> tuple[str, ...]:
        return self.placements[0].sources if self.placements else ()

    def type_for(self, grids: Mapping[str, str]) -> str:
        """Quantized weights that cannot be stored as blocks are stored as their exact values."""
        own = {grids.get(source) for source in self.sources}
        if own <= {None}:
            return self.float_type
        grid = own.pop()
        return grid if grid in TYPES and not own and self.run % TYPES[grid].block_size == 0 else "float32"


def run_of(name: str, shape: tuple[int, ...], placement: Placement, parameters: Parameters) -> int:
    """`TemplateTensor.run` for a tensor that is made so."""
    sources = [parameters[source] for source in placement.sources]
    is_matrix = len(shape) > 1 and name.endswith(".weight") and not _NEVER_BLOCKS.search(name)
    if is_matrix and all(one.can_be_blocks and one.matrix_shape[1] == shape[-1] for one in sources):
        return placement.run(shape[-1])
    return 1


@dataclass(frozen=True, eq=False)
class Template:
    """What `template_for` returns, and `export_gguf` takes as `template`. Parameters go by their first names."""

    architecture: str
    metadata: dict[str, Any] = field(repr=False)
    slots: list[TemplateTensor] = field(repr=False)
    shapes: dict[str, tuple[int, ...]] = field(repr=False)
    """Of the text model's parameters."""
    left_out: list[str] = field(repr=False)
    """The parameters that the file cannot carry, such as those of a vision tower."""
    frozen: dict[str, Tensor] = field(default_factory=dict, repr=False)
    """The values of small parameters that the file holds in a form that is not understood. They must not change."""

    def takes(self, name: str, grid: str | Grid) -> bool:
        """Whether the file can hold this parameter as blocks of this grid."""
        kind, slots = TYPES.get(_name(grid)), self.slots_of.get(name, [])
        block = kind.block_size if kind else 1
        return block > 1 and bool(slots) and all(slot.run % block == 0 for slot in slots)

    @property
    def together(self) -> list[tuple[str, ...]]:
        """Parameters that share a tensor of the file, and so need one grid."""
        return list(dict.fromkeys(slot.sources for slot in self.slots if len(slot.sources) > 1 and slot.run > 1))

    @cached_property
    def slots_of(self) -> dict[str, list[TemplateTensor]]:
        found: dict[str, list[TemplateTensor]] = {}
        for slot in self.slots:
            for name in dict.fromkeys(name for placement in slot.placements for name in placement.sources):
                found.setdefault(name, []).append(slot)
        return found

    def size(self, grids: Mapping[str, str | Grid | None]) -> int:
        """The exact bytes of the file if these parameters are on these grids, and the others are float."""
        names = {name: _name(grid) for name, grid in grids.items() if grid is not None}
        return file_size(self.contents(lambda slot: (slot.type_for(names), Tensor)))

    def untied(self, output: str) -> "Template":
        """With an output layer that is this parameter, and no longer the embedding."""
        slots = {slot.name: slot for slot in self.slots}
        tied = slots.get("output.weight", slots["token_embd.weight"])
        placement = replace(tied.placements[0], sources=(output,))
        slots["output.weight"] = replace(tied, name="output.weight", placements=(placement,))
        return replace(self, slots=list(slots.values()), shapes=self.shapes | {output: self.shapes[tied.sources[0]]})

    def contents(self, fill: Callable[[TemplateTensor], tuple[str, Callable[[], Tensor]]]) -> Contents:
        """`fill` gives each tensor's type, and a function that makes its bytes."""
        filled = ((slot, *fill(slot)) for slot in self.slots)
        entries = [Entry(slot.name, slot.shape, kind, TYPES[kind].bits, data) for slot, kind, data in filled]
        counts: Counter[int] = Counter()
        for entry in [entry for entry in entries if entry.is_quantized] or entries:
            counts[TYPES[entry.type_name].file_type] += math.prod(entry.shape)
        summary = {"general.file_type": counts.most_common(1)[0][0], "general.quantization_version": 2}
        return Contents(self.architecture, self.metadata | summary, entries)


def _name(grid: str | Grid) -> str:
    return grid.lower() if isinstance(grid, str) else grid.name
