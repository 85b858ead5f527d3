"""The type that llama-quantize gives each tensor under the name of a mix, such as Q4_K_M.

The rules are those of llama.cpp's llama-quant.cpp with an importance matrix, as most published files are made.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from qadmm.errors import unknown
from qadmm.formats.gguf.file import file_size
from qadmm.formats.gguf.metadata import Value
from qadmm.formats.gguf.template import Template, TemplateTensor
from qadmm.formats.gguf.tensor_types import TYPES

_BASES = {
    **{"iq2_xxs": "iq2_xxs", "iq2_xs": "iq2_xs", "iq2_s": "iq2_xs", "iq2_m": "iq2_s", "q2_k_s": "q2_k", "q2_k": "q2_k"},
    **{"iq3_xxs": "iq3_xxs", "iq3_xs": "iq3_s", "iq3_s": "iq3_s", "iq3_m": "iq3_s"},
    **{"q3_k_s": "q3_k", "q3_k_m": "q3_k", "q3_k_l": "q3_k", "iq4_xs": "iq4_xs", "iq4_nl": "iq4_nl"},
    **{"q4_0": "q4_0", "q4_1": "q4_1", "q4_k_s": "q4_k", "q4_k_m": "q4_k", "q5_0": "q5_0", "q5_1": "q5_1"},
    **{"q5_k_s": "q5_k", "q5_k_m": "q5_k", "q6_k": "q6_k", "q8_0": "q8_0"},
}
"""The type of most tensors in each mix."""
_ALIASES = {"q3_k": "q3_k_m", "q4_k": "q4_k_m", "q5_k": "q5_k_m"}
MIXES = tuple(name for name in _BASES if name not in TYPES)
"""The names of mixes that are not also the name of a type."""
ALL_MIXES = tuple(_BASES)

_SMALLER_BLOCKS = {"q2_k": "q4_0", "q3_k": "q4_0", "q4_k": "q5_0", "q5_k": "q5_1", "q6_k": "q8_0"}
_LEFT_FLOAT = re.compile(
    r"_norm\.|ffn_gate_inp\.|altup|laurel|per_layer_model_proj|position_embd|token_types|ssm_conv1d|shortconv\.conv\."
    r"|attn_rel_b|time_mix_(first|[wv][012]|a[012]|g[12]|decay_w[12]|lerp_fused)\."
)
_VALUES = re.compile(r"attn_(v|qkv|qkv_gate|kv_b)\.weight")
_OUTPUT_IN = {"q2_k": "q3_k", "iq3_xxs": "iq3_s", "q3_k_m": "q4_k", "q3_k_l": "q5_k", "iq3_m": "q4_k"}
_OUTPUT_WIDENED = (
    "q2_k",
    "iq3_xs",
    "iq3_xxs",
    "iq3_s",
    "iq3_m",
    "q3_k_s",
    "q3_k_m",
    "iq4_nl",
    "iq4_xs",
    "q4_k_s",
    "q4_k_m",
)
"""The mixes in which attention's output gets q5_k if there are eight experts."""


def is_mix(name: object) -> bool:
    """Whether this is the name of a mix and not of a type, in any letter case."""
    return isinstance(name, str) and name.lower() in MIXES


def mix_types(template: Template, name: str) -> dict[str, str]:
    """The type of each tensor that llama-quantize quantizes, by the tensor's name."""
    mix = _ALIASES.get(name.lower(), name.lower())
    if mix not in _BASES:
        raise unknown("mix", name, _BASES)
    return dict(_Rule.of(template, mix).types(template.slots))


def mix_size(template: Template, name: str) -> int:
    """The bytes of llama-quantize's file, but for the few keys in which it describes its importance matrix."""
    types = mix_types(template, name)
    return file_size(template.contents(lambda slot: (types.get(slot.name, slot.float_type), Tensor)))


def mix_grids(template: Template, name: str) -> dict[str, str]:
    """The mix as a mapping for `grid=`. A weight whose blocks the file would split gets a type with smaller ones."""
    types, grids = mix_types(template, name), {}
    for parameter, slots in template.slots_of.items():
        if own := [types[slot.name] for slot in slots if slot.name in types]:
            widest = max(own, key=lambda kind: TYPES[kind].bits)
            fitting = (kind for kind in (widest, _smaller_blocks(widest)) if template.takes(parameter, kind))
            if grid := next(fitting, None):
                grids[parameter] = grid
    return grids


def is_quantized_by_llama_cpp(slot: TemplateTensor) -> bool:
    is_matrix = sum(length > 1 for length in slot.shape[:-1]) > 0
    return is_matrix and slot.name.endswith("weight") and not _LEFT_FLOAT.search(slot.name)


def _smaller_blocks(kind: str) -> str:
    return "iq4_nl" if kind.startswith("iq") else _SMALLER_BLOCKS.get(kind, kind)


def _layer(name: str) -> int:
    return int(name.split(".")[1]) if name.startswith("blk.") else -1


def _is_favoured(index: int, count: int) -> bool:
    """The first and the last eighth of the layers, and every third between them."""
    return index < count // 8 or index >= 7 * count // 8 or (index - count // 8) % 3 == 2


@dataclass(frozen=True)
class _Rule:
    mix: str
    layers: int
    value_count: int
    """The number of tensors that hold attention's values."""
    experts: int
    shares_heads: bool
    """Whether four or more query heads share their keys and values, which makes those tensors small."""
    is_tied: bool
    is_falcon: bool
    is_70b: bool

    @classmethod
    def of(cls, template: Template, mix: str) -> "_Rule":
        def setting(key: str, default: int) -> int:
            value = Value.of(template.metadata.get(f"{template.architecture}.{key}", default)).decoded()
            return value[0] if isinstance(value, list) else value

        names, family = [slot.name for slot in template.slots], template.architecture
        layers, heads = setting("block_count", 0), setting("attention.head_count", 0)
        ratio = heads // key_heads if (key_heads := setting("attention.head_count_kv", heads)) else 0
        is_70b = layers == 80 and (family in ("qwen2", "deci", "olmo") or (family == "llama" and ratio > 1))
        value_count, experts = sum(bool(_VALUES.search(name)) for name in names), setting("expert_count", 0)
        return cls(
            mix, layers, value_count, experts, ratio >= 4, "output.weight" not in names, family == "falcon", is_70b
        )

    def types(self, slots: list[TemplateTensor]) -> Iterator[tuple[str, str]]:
        seen = {"values": 0, "ffn_down": 0, "ffn_gate": 0, "ffn_up": 0}
        for slot in sorted(filter(is_quantized_by_llama_cpp, slots), key=lambda slot: (_layer(slot.name), slot.name)):
            role = "values" if _VALUES.search(slot.name) else next((one for one in seen if one in slot.name), "")
            kind = self._type(slot, role or slot.name.split(".")[-2], seen.get(role, 0))
            if role:
                seen[role] += 1
            fitting = (one for one in (kind, _smaller_blocks(kind)) if slot.shape[-1] % TYPES[one].block_size == 0)
            yield slot.name, next(fitting, "float16")

    def _type(self, slot: TemplateTensor, role: str, index: int) -> str:
        """`index` counts the tensors of this role so far."""
        mix, base = self.mix, _BASES[self.mix]
        if slot.name == "output.weight" or (role.endswith("token_embd") and self.is_tied):
            if self.is_falcon or base == "q8_0" or slot.shape[-1] % TYPES[base].block_size:
                return "q8_0"
            return "q5_k" if mix.startswith("iq2") or mix == "iq3_xxs" else "q6_k"
        if role.endswith("token_embd"):
            return {"iq2_xxs": "q2_k", "iq2_xs": "q2_k", "iq2_s": "iq3_s", "iq2_m": "iq3_s", "iq3_xxs": "iq3_s"}.get(
                mix, base
            )
        if mix.startswith("iq2"):
            return self._in_iq2(role, index) or base
        layer = _layer(slot.name) if self.experts > 1 else index
        if role == "values":
            return self._values(index)
        if role == "ffn_down":
            return self._down(layer) or base
        if role == "attn_output":
            return self._attention_output() or base
        if role == "attn_k" and self.experts == 8:
            return "q8_0"
        if role in ("attn_q", "attn_k"):
            return {"iq3_xs": "iq3_xxs", "iq3_xxs": "iq2_s"}.get(mix, base)
        is_inner = self.layers // 8 <= layer < 7 * self.layers // 8
        return "iq3_xxs" if mix == "iq3_xs" and role in ("ffn_gate", "ffn_up") and is_inner else base

    def _in_iq2(self, role: str, index: int) -> str | None:
        wider = "iq3_s" if self.mix in ("iq2_s", "iq2_m") else "q2_k"
        if role == "values":
            return "q4_k" if self.shares_heads or self.experts >= 4 else wider
        if role in ("attn_k", "attn_output") and self.experts == 8:
            return "q4_k" if role == "attn_k" else "q5_k"
        is_early = role == "ffn_down" and index < self.layers // 8
        return wider if is_early or (role == "attn_output" and wider == "iq3_s") else None

    def _values(self, index: int) -> str:
        if self.experts == 8:
            return "q8_0"
        wider = {"q2_k": "q3_k", "iq3_m": "q4_k", "q3_k_m": "q5_k" if index < 2 else "q4_k", "q3_k_l": "q5_k"}
        if self.shares_heads:
            wider |= dict.fromkeys(("q2_k", "q2_k_s", "iq3_xxs", "iq3_xs", "iq3_s"), "q4_k")
            wider |= dict.fromkeys(("iq4_nl", "iq4_xs"), "q5_k")
        if _is_favoured(index, self.value_count):
            wider |= dict.fromkeys(("q4_k_m", "q5_k_m"), "q6_k")
        if index < 4:
            wider["q4_k_s"] = "q5_k"
        kind = wider.get(self.mix, _BASES[self.mix])
        return "q5_k" if self.is_70b and kind in ("q3_k", "q4_k") else kind

    def _down(self, layer: int) -> str | None:
        is_favoured = _is_favoured(layer, self.layers)
        wider = {"q2_k": "q3_k", "q3_k_l": "q4_k" if self.is_falcon else "q5_k"}
        if is_favoured or not self.is_falcon:
            wider["q3_k_m"] = "q4_k"
        if is_favoured:
            wider |= {"q4_k_m": "q5_k" if self.is_falcon else "q6_k", "q5_k_m": "q6_k"}
            wider |= {"iq3_m": "q4_k"} if self.experts == 8 else {}
        if layer < self.layers // 8:
            wider |= {"q2_k_s": "q4_k", "iq3_m": "q4_k", "q4_0": "q4_1", "q5_0": "q5_1"}
            wider |= {} if self.is_falcon else {"q4_k_s": "q5_k"}
        if layer < self.layers // 16:
            wider |= {"q3_k_m": "q5_k", "q4_k_m": "q6_k"}
        return wider.get(self.mix)

    def _attention_output(self) -> str | None:
        if self.is_falcon:
            return "q4_k" if self.mix == "q3_k_l" else None
        if self.experts == 8:
            return "q5_k" if self.mix in _OUTPUT_WIDENED else None
        return _OUTPUT_IN.get(self.mix)
