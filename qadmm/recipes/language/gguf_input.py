"""Completes the config that transformers makes of a GGUF file. It leaves out settings that change the model."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.formats import gguf
from qadmm.formats.gguf import llama_cpp

_Read = Callable[..., Any]
_SIZES = {
    "context_length": "n_positions",
    "feed_forward_length": "n_inner",
    "attention.key_length": "head_dim",
    "expert_feed_forward_length": "moe_intermediate_size",
    "expert_shared_feed_forward_length": "shared_expert_intermediate_size",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
}
_BIASES = {"blk.0.attn_output.bias": "attention_bias", "blk.0.ffn_up.bias": "mlp_bias"}
_DEPTH_OF_27B = {"gemma2": 46, "gemma3": 62}
_PROBE_TOKENS, _MOST_ERROR = 64, 0.3  # llama.cpp's own rounding of activations causes a few hundredths


def complete(config: Any, path: Path) -> None:
    """Set what llama.cpp reads from the file, or assumes for its architecture."""
    header = gguf.read_header(path)
    kind = header.architecture

    def read(key: str, default: Any = None) -> Any:
        return header.value(f"{kind}.{key}", default)

    for key, name in _SIZES.items():
        if (kind, name) != ("gemma4", "head_dim") and read(key) and hasattr(config, name):  # its heads are of two sizes
            setattr(config, name, read(key))
    for key, name in _BIASES.items():
        if key in header.tensors and hasattr(config, name):
            setattr(config, name, True)
    config.pad_token_id = header.value("tokenizer.ggml.padding_token_id")  # in place of the class's default
    if kind in _DEPTH_OF_27B:
        _complete_gemma(config, read, is_27b=config.num_hidden_layers == _DEPTH_OF_27B[kind])
    if getattr(config, "rope_parameters", None) and kind != "gemma4":
        factors = {name: entry.values().float() for name, entry in header.tensors.items() if name.startswith("rope_")}
        _complete_rope(config, read, factors, path)


def check_same_model(model: Any, path: Path) -> None:
    """Refuse a file of which transformers has made another model than llama.cpp runs, where that is installed."""
    if llama_cpp.library_file() is None:
        return
    count = min(_PROBE_TOKENS, getattr(model.config, "max_position_embeddings", _PROBE_TOKENS))
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(min(model.config.vocab_size, 1000), (1, count), generator=generator, device="cpu")
    try:
        with gguf.reopened(path, model, context=count) as engine:
            theirs = engine(tokens)
    except QadmmError:  # then transformers' reading is the only one
        return
    with torch.no_grad():
        ours = model(tokens.to(model.device), use_cache=False).logits.to(theirs)
    error = float(((ours - theirs).norm(dim=-1) / theirs.norm(dim=-1)).median())
    if error > _MOST_ERROR:
        raise QadmmError(
            f"transformers does not read all of {path}: its outputs differ from llama.cpp's by {error:.0%}. "
            "Give the transformers folder of this model."
        )


def _complete_gemma(config: Any, read: _Read, *, is_27b: bool) -> None:
    config.query_pre_attn_scalar = config.hidden_size // config.num_attention_heads if is_27b else config.head_dim
    pattern = read("attention.sliding_window_pattern") if read("attention.sliding_window") else 1
    if isinstance(pattern, int):
        pattern = [(layer + 1) % pattern != 0 for layer in range(config.num_hidden_layers)]
    if pattern is not None:
        config.layer_types = ["sliding_attention" if slides else "full_attention" for slides in pattern]


def _complete_rope(config: Any, read: _Read, factors: Mapping[str, Tensor], path: Path) -> None:
    by_layer = config.rope_parameters
    rope = by_layer.get("full_attention", by_layer)
    rope["rope_theta"] = read("rope.freq_base", rope["rope_theta"])
    if "sliding_attention" in by_layer and read("rope.freq_base_swa"):
        by_layer["sliding_attention"]["rope_theta"] = read("rope.freq_base_swa")
    if config.model_type == "phi3" and read("rope.dimension_count"):
        rope["partial_rotary_factor"] = read("rope.dimension_count") * config.num_attention_heads / config.hidden_size
    context, kind = config.max_position_embeddings, read("rope.scaling.type", "linear")
    original, gain = read("rope.scaling.original_context_length", context), read("rope.scaling.attn_factor", 1.0)
    factor = read("rope.scaling.factor") or read("rope.scale_linear") or 1.0
    if "rope_freqs.weight" in factors:
        rope |= _from_factors(factors["rope_freqs.weight"], rope["rope_theta"], context)
    elif "rope_factors_long.weight" in factors:
        short, long = (factors[f"rope_factors_{reach}.weight"] for reach in ("short", "long"))
        rope |= _longrope(short, long, original, gain) | {"factor": context / original}
    elif kind == "yarn":  # llama.cpp multiplies the file's attention factor by YaRN's usual one
        rope |= {"rope_type": kind, "factor": factor, "original_max_position_embeddings": original}
        rope |= {} if gain == 1 else {"attention_factor": gain * (1 + 0.1 * math.log(max(factor, 1)))}
    elif kind == "linear" and factor != 1:
        rope |= {"rope_type": kind, "factor": factor}
    elif kind not in ("linear", "none"):
        raise QadmmError(f"{path} scales RoPE by {kind!r}, which transformers does not read. Give its folder instead.")
    if hasattr(config, "original_max_position_embeddings"):  # Phi-3 has it a second time
        config.original_max_position_embeddings = original


def _from_factors(factors: Tensor, base: float, context: int) -> dict[str, Any]:
    """Llama 3's settings if they give these divisors of the frequencies. LongRoPE's can state any.

    Llama 3 keeps a share s of each frequency as it is and divides the rest by `factor`. Between 0 and 1, s rises
    linearly with the frequency, and that line gives the other settings.
    """
    factor, count = float(factors.max()), len(factors)
    turns = base ** -(torch.arange(count, dtype=torch.float64, device="cpu") / count) / (2 * math.pi)
    shares = (factor / factors.double() - 1) / max(factor - 1, 1e-9)
    between = ((shares > 1e-4) & (shares < 1 - 1e-4)).nonzero().flatten().tolist()
    if len(between) > 1:
        first, last = between[0], between[-1]
        slope = float((shares[first] - shares[last]) / (turns[first] - turns[last]))
        width = round(1 / max(slope * float(turns[last]) - float(shares[last]), 1e-9), 3)
        original = round(slope * width)
        if width > 0 and torch.allclose(((original * turns - 1) / width).clamp(0, 1), shares, atol=1e-4):
            ends = {"low_freq_factor": 1.0, "high_freq_factor": 1 + width}
            return {
                "rope_type": "llama3",
                "factor": round(factor, 4),
                "original_max_position_embeddings": original,
                **ends,
            }
    return _longrope(factors, factors, context, 1.0) | {"factor": 1.0}


def _longrope(short: Tensor, long: Tensor, original: int, gain: float) -> dict[str, Any]:
    lists = {"short_factor": short.tolist(), "long_factor": long.tolist()}
    return {"rope_type": "longrope", "original_max_position_embeddings": original, "attention_factor": gain, **lists}
