"""Rotary position embeddings, from transformers' settings to llama.cpp's."""

import math
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError, require
from qadmm.formats.gguf.architectures import Architecture

_YARN_FIXED = {"beta_fast": 32, "beta_slow": 1, "truncate": True}
_PARTIAL = "phi3", "qwen35", "qwen35moe"
_NEVER_TURNS = 1e30


def rope_settings(architecture: Architecture) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The keys under the architecture's name, and tensors of factors by which each frequency is divided."""
    config = architecture.config
    if architecture.name == "gpt2":
        return {}, {}
    by_layer = "full_attention" in config.rope_parameters
    rope = config.rope_parameters["full_attention"] if by_layer else config.rope_parameters
    share = rope.get("partial_rotary_factor", 1) if architecture.name in _PARTIAL else 1
    size, base = int(architecture.head_size * share), float(rope["rope_theta"])
    settings: dict[str, Any] = {"rope.dimension_count": size, "rope.freq_base": base}
    if local := config.rope_parameters.get("sliding_attention"):
        if local["rope_type"] != "default":
            raise QadmmError(f"llama.cpp cannot scale RoPE in sliding layers, as {local['rope_type']!r} does here.")
        settings["rope.freq_base_swa"] = float(local["rope_theta"])
    if architecture.name == "gemma4":
        settings["rope.dimension_count_swa"] = architecture.head_size_in("sliding_attention")
    if architecture.name.startswith("qwen35"):  # how an image's time, height and width share the frequencies
        settings["rope.dimension_sections"] = [*rope.get("mrope_section", [11, 11, 10]), 0][:4]

    kind = rope["rope_type"]
    if architecture.name == "gemma4" and kind != "proportional":
        raise QadmmError(f"llama.cpp runs {config.model_type} only with the RoPE type 'proportional', not {kind!r}.")
    if kind in ("default", "dynamic"):  # dynamic scaling begins only beyond the context length
        return settings, {}
    if kind == "linear":
        return settings | {"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])}, {}
    if (kind, architecture.name) == ("llama3", "llama"):
        unscaled = base ** -(torch.arange(0, size, 2, device="cpu") / size)
        return settings, {"rope_freqs.weight": unscaled / _computed(config, kind)[0]}
    if architecture.name == "gemma4":
        turns = torch.arange(size // 2, device="cpu") < int(size * rope.get("partial_rotary_factor", 1) // 2)
        return settings, {"rope_freqs.weight": torch.where(turns, float(rope.get("factor", 1)), _NEVER_TURNS)}
    if kind == "yarn" and not by_layer:
        return settings | _yarn(config, rope), {}
    if kind == "longrope" and architecture.name in ("llama", "phi3"):
        factors = {f"rope_factors_{reach}.weight": rope[f"{reach}_factor"] for reach in ("long", "short")}
        tensors = {name: torch.tensor(values, dtype=torch.float32, device="cpu") for name, values in factors.items()}
        return settings | _scaling(kind, rope, _computed(config, kind)[1]), tensors
    raise QadmmError(f"llama.cpp cannot run {config.model_type} with the RoPE type {kind!r}.")


def _yarn(config: Any, rope: dict[str, Any]) -> dict[str, Any]:
    for key, assumed in _YARN_FIXED.items():
        if rope.get(key) not in (None, assumed):
            raise QadmmError(f"llama.cpp runs YaRN only with {key}={assumed}, and this model has {rope[key]}.")
    factor = float(rope.get("factor") or config.max_position_embeddings / rope["original_max_position_embeddings"])
    built_in = 1 + 0.1 * math.log(max(factor, 1))  # llama.cpp multiplies the file's attention factor by this
    return _scaling("yarn", rope, _computed(config, "yarn")[1] / built_in) | {"rope.scaling.factor": factor}


def _scaling(kind: str, rope: dict[str, Any], attention_factor: float) -> dict[str, Any]:
    return {
        "rope.scaling.type": kind,
        "rope.scaling.original_context_length": int(rope["original_max_position_embeddings"]),
        "rope.scaling.attn_factor": float(attention_factor),
    }


def _computed(config: Any, kind: str) -> tuple[Tensor, float]:
    """The frequencies and the attention factor, as transformers computes them."""
    with torch.device("cpu"):
        return require("transformers.modeling_rope_utils", "language").ROPE_INIT_FUNCTIONS[kind](config)
