"""Takes another converter's GGUF file as the template of a model, or refuses it."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from qadmm.errors import QadmmError, listed, require
from qadmm.formats.gguf.architectures import query_gain
from qadmm.formats.gguf.file import Entry, Header
from qadmm.formats.gguf.matching import LayerMatcher, Match, is_matrix
from qadmm.formats.gguf.parameters import Parameters
from qadmm.formats.gguf.placement import Transform
from qadmm.formats.gguf.template import Template, TemplateTensor, run_of

_OF_THE_OLD_WEIGHTS = "quantize.", "general.quantized_by", "general.uuid", "split."
_LAYER = re.compile(r"blk\.(\d+)\.")


class Adoption(NamedTuple):
    template: Template
    changed: list[str]
    """The parameters whose values are near the file's, but not equal to them."""


def check_header(header: Header, config: Any) -> None:
    """Refuse a file whose depth or width is not that of this config."""
    text, prefix = config.get_text_config(), header.architecture
    layers = header.value(f"{prefix}.block_count")
    if not isinstance(layers, int) or "token_embd.weight" not in header.tensors:
        raise QadmmError(f"The template {header.path} holds no language model. Is it a projector or a vocabulary?")
    found = layers - header.value(f"{prefix}.nextn_predict_layers", 0), header.value(f"{prefix}.embedding_length")
    own = getattr(text, "num_hidden_layers", found[0]), getattr(text, "hidden_size", found[1])
    if found != own:
        raise QadmmError(
            f"The template {header.path} is another model's: its layers and width are {found}, and the model's {own}."
        )


def adopt(header: Header, parameters: Parameters, may_differ: Callable[[str], bool] | None = None) -> Adoption:
    """`may_differ` says which parameters may have changed since the file was made. By default none has."""
    check_header(header, parameters.model.config)
    adopter = _Adopter(header, parameters, may_differ)
    entries, names = defaultdict(list), defaultdict[int | None, dict[str, set[str]]](dict)
    for entry in header.tensors.values():
        entries[int(found[1]) if (found := _LAYER.match(entry.name)) else None].append(entry)
    for name, expected in _expected_names(header, parameters).items():
        names[parameters.locate(name)[0]][name] = expected
    for layer in names:
        adopter.add_layer(entries[layer], names[layer], is_repeated=layer is not None)
    metadata = {key: value for key, value in header.metadata.items() if not key.startswith(_OF_THE_OLD_WEIGHTS)}
    slots = [adopter.slot(entry) for entry in header.tensors.values()]
    frozen = {name: parameters[name].matrix().clone() for name in adopter.frozen}
    template = Template(header.architecture, metadata, slots, parameters.shapes, adopter.left_out, frozen)
    return Adoption(template, adopter.changed)


def _expected_names(header: Header, parameters: Parameters) -> dict[str, set[str]]:
    """What the gguf package's table calls each parameter, if it knows the architecture and the name."""
    gguf = require("gguf", "language")
    known = [key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == header.architecture]
    table = gguf.get_tensor_name_map(known[0], header.value(f"{header.architecture}.block_count")) if known else None
    expected: dict[str, set[str]] = {}
    for name in parameters:
        bare = name.replace("language_model.", "")
        spellings = bare, f"model.{bare}", bare.partition(".")[2]
        found = (table.get_name(one, (".weight", ".bias")) for one in spellings if table)
        expected[name] = {spelling for one in found if one for spelling in (one, f"{one}.weight")}
    for own, holder in (("token_embd.weight", parameters.embedding), ("output.weight", parameters.output)):
        expected.get(holder or "", set()).add(own)
    return expected


class _Adopter:
    def __init__(self, header: Header, parameters: Parameters, may_differ: Callable[[str], bool] | None) -> None:
        self._header, self._parameters, self._may_differ = header, parameters, may_differ
        self._matches: dict[str, Match] = {}
        self.left_out, self.frozen, self.changed = list(parameters.others), list[str](), list[str]()

    def add_layer(self, entries: Sequence[Entry], names: Mapping[str, set[str]], is_repeated: bool) -> None:
        entries = [one for one in entries if not one.name.startswith("rope_") and one.type_name != "int32"]
        gain = query_gain(self._parameters.model.config.get_text_config())
        matches = LayerMatcher(self._parameters, names, [Transform(1.0, gain)] * (gain != 1)).match(entries)
        self._matches |= matches
        for tensor, match in matches.items():
            if not match.is_equal:
                self._note_change(tensor, match.placements[0].sources)
        unexplained = [entry for entry in entries if entry.name not in matches]
        for name in self._unplaced(matches, names, is_repeated):
            self._do_without(name, unexplained, is_repeated)
        if any(entry.name == "output.weight" for entry in unexplained) and self._parameters.output:
            raise self._refusal("its output layer is not the model's")

    def slot(self, entry: Entry) -> TemplateTensor:
        if (match := self._matches.get(entry.name)) is None:
            return TemplateTensor.keeping(entry)
        run = run_of(entry.name, entry.shape, match.placements[0], self._parameters)
        return TemplateTensor(entry.name, entry.shape, entry.type_name, match.placements, entry, run)

    def _note_change(self, tensor: str, sources: Sequence[str]) -> None:
        if self._may_differ is None or not all(map(self._may_differ, sources)):
            advice = ", or it was quantized from it. Give an unquantized one"
            is_quantized = self._header.tensors[tensor].is_quantized
            raise QadmmError(
                f"The template {self._header.path} is another model's, such as a fine-tuned one"
                f"{advice * is_quantized}: its {tensor} differs from {listed(sources, 2)}."
            )
        self.changed += sources

    def _unplaced(self, matches: Mapping[str, Match], names: Mapping[str, Any], is_repeated: bool) -> list[str]:
        """Those of which a row has no place. Of a table, converters drop the rows that no token or position reads."""
        placed = {
            name: torch.zeros(self._parameters[name].matrix_shape[0], dtype=torch.bool, device="cpu") for name in names
        }
        for placement in (one for match in matches.values() for one in match.placements):
            parts = placement.parts([len(placed[name]) for name in placement.sources])
            for name, (_, rows) in zip(placement.sources, parts, strict=True):
                placed[name][rows] = True
        return [name for name, rows in placed.items() if not (rows.all() if is_repeated else rows.any())]

    def _do_without(self, name: str, unexplained: Sequence[Entry], is_repeated: bool) -> None:
        parameter = self._parameters[name]
        is_needed = is_repeated or name in (self._parameters.embedding, self._parameters.output)
        is_suspect = any((len(entry.shape) > 1) >= is_matrix(parameter) for entry in unexplained)
        if not is_suspect and parameter.is_buffer:
            return
        if not is_suspect and not is_needed:
            self.left_out.append(name)
        elif is_suspect and not is_matrix(parameter) and self._may_differ is None:
            self.frozen.append(name)
        else:
            raise self._refusal(f"{name} cannot be placed in it without doubt")

    def _refusal(self, reason: str) -> QadmmError:
        advice = " If it is this model's, pass what gguf.template_for returns for the float model."
        return QadmmError(
            f"The template {self._header.path} seems to be another model's: {reason}.{advice * bool(self._may_differ)}"
        )
