"""The tensors that llama.cpp looks for, in the families that need no template."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed
from qadmm.formats.gguf.architectures import Architecture, query_gain
from qadmm.formats.gguf.parameters import Parameter, Parameters
from qadmm.formats.gguf.placement import DECAY, PLUS_ONE, Placement, Transform
from qadmm.formats.gguf.template import TemplateTensor, run_of

_COMMON = {
    "embed_tokens": "token_embd",
    "norm": "output_norm",
    "lm_head": "output",
    "input_layernorm": "attn_norm",
    "self_attn.q_proj": "attn_q",
    "self_attn.k_proj": "attn_k",
    "self_attn.v_proj": "attn_v",
    "self_attn.qkv_proj": "attn_qkv",
    "self_attn.o_proj": "attn_output",
    "self_attn.q_norm": "attn_q_norm",
    "self_attn.k_norm": "attn_k_norm",
    "post_attention_layernorm": "ffn_norm",
    "mlp.gate_proj": "ffn_gate",
    "mlp.up_proj": "ffn_up",
    "mlp.gate_up_proj": "ffn_up",
    "mlp.down_proj": "ffn_down",
    "mlp.gate": "ffn_gate_inp",
    "mlp.experts.gate_up_proj": "ffn_gate_up_exps",
    "mlp.experts.down_proj": "ffn_down_exps",
}
_GEMMA3 = _COMMON | {
    "post_attention_layernorm": "post_attention_norm",
    "pre_feedforward_layernorm": "ffn_norm",
    "post_feedforward_layernorm": "post_ffw_norm",
}
_GEMMA4 = _GEMMA3 | {
    "embed_tokens_per_layer": "per_layer_token_embd",
    "per_layer_model_projection": "per_layer_model_proj",
    "per_layer_projection_norm": "per_layer_proj_norm",
    "per_layer_input_gate": "inp_gate",
    "per_layer_projection": "proj",
    "post_per_layer_input_norm": "post_norm",
    "layer_scalar": "layer_output_scale",
    "router.proj": "ffn_gate_inp",
    "router.scale": "ffn_gate_inp.scale",
    "router.per_expert_scale": "ffn_down_exps.scale",
    "experts.gate_up_proj": "ffn_gate_up_exps",
    "experts.down_proj": "ffn_down_exps",
    "pre_feedforward_layernorm_2": "pre_ffw_norm_2",
    "post_feedforward_layernorm_1": "post_ffw_norm_1",
    "post_feedforward_layernorm_2": "post_ffw_norm_2",
}
_QWEN35 = _COMMON | {
    "post_attention_layernorm": "post_attention_norm",
    "linear_attn.in_proj_qkv": "attn_qkv",
    "linear_attn.in_proj_z": "attn_gate",
    "linear_attn.in_proj_a": "ssm_alpha",
    "linear_attn.in_proj_b": "ssm_beta",
    "linear_attn.conv1d": "ssm_conv1d",
    "linear_attn.A_log": "ssm_a",
    "linear_attn.dt_bias": "ssm_dt.bias",
    "linear_attn.norm": "ssm_norm",
    "linear_attn.out_proj": "ssm_out",
    "mlp.shared_expert.gate_proj": "ffn_gate_shexp",
    "mlp.shared_expert.up_proj": "ffn_up_shexp",
    "mlp.shared_expert.down_proj": "ffn_down_shexp",
    "mlp.shared_expert_gate": "ffn_gate_inp_shexp",
}
_GPT2 = {
    "wte": "token_embd",
    "wpe": "position_embd",
    "ln_f": "output_norm",
    "lm_head": "output",
    "ln_1": "attn_norm",
    "attn.c_attn": "attn_qkv",
    "attn.c_proj": "attn_output",
    "ln_2": "ffn_norm",
    "mlp.c_fc": "ffn_up",
    "mlp.c_proj": "ffn_down",
}
_NAMES = {"gemma3": _GEMMA3, "gemma4": _GEMMA4, "qwen35": _QWEN35, "qwen35moe": _QWEN35, "gpt2": _GPT2}
"""llama.cpp's name for each module or tensor. A name gets ".weight" or ".bias" unless it has a suffix, or is ssm_a."""
_ALWAYS_FLOAT32 = "ffn_gate_inp", "ssm_conv1d", "position_embd"


def converted_slots(
    parameters: Parameters, architecture: Architecture, dtype: torch.dtype | None = None
) -> list[TemplateTensor]:
    """A slot for each tensor of the text model. A tied output layer has none: llama.cpp then uses the embedding."""
    return [
        _slot(final_name, placement, parameters, dtype)
        for name, parameter in _under_gguf_names(parameters, architecture).items()
        for final_name, placement in _placements(name, parameter, architecture)
    ]


def _under_gguf_names(parameters: Parameters, architecture: Architecture) -> dict[str, Parameter]:
    if parameters.model.get_output_embeddings() is None:
        raise QadmmError("The model has no output layer `lm_head`. Load it with AutoModelForCausalLM.")
    names = {name: _gguf_name(*parameters.locate(name), architecture) for name in parameters}
    if unknown := [name for name in parameters if not names[name] and not parameters[name].is_buffer]:
        raise QadmmError(
            f"llama.cpp's {architecture.name} has no place for {listed(unknown, 3)}. "
            "Merge adapters, and remove pruning masks and parametrizations, before quantizing."
        )
    named, config = {names[name]: one for name, one in parameters.items() if names[name]}, architecture.config
    found = sum(name.endswith(".attn_norm.weight") for name in named), *named["token_embd.weight"].tensor.shape
    if found != (stated := (config.num_hidden_layers, config.vocab_size, config.hidden_size)):
        raise QadmmError(f"The model's layers, tokens and width are {found}, but its config says {stated}.")
    return named


def _gguf_name(layer: int | None, name: str, architecture: Architecture) -> str:
    """llama.cpp's name for a parameter, or "" if it has none."""
    suffix = ".bias" if name.endswith(".bias") else ".weight"
    stem = name.removesuffix(suffix)
    if layer is None:
        stem = stem.removeprefix("transformer.").removeprefix("model.").removeprefix("language_model.")
        stem = stem.removeprefix("text_model.")
    found = _NAMES.get(architecture.name, _COMMON).get(stem)
    if found is None or (layer is None and suffix == ".bias" and stem != "ln_f"):
        return ""
    return ("" if layer is None else f"blk.{layer}.") + found + ("" if "." in found or found == "ssm_a" else suffix)


def _placements(name: str, parameter: Parameter, architecture: Architecture) -> Iterator[tuple[str, Placement]]:
    """The tensors that a parameter becomes."""
    whole, kind = Placement((parameter.name,)), name.split(".")[2 if name.startswith("blk.") else 0]
    rows = torch.arange(parameter.matrix_shape[0], device="cpu")
    if kind == "ffn_gate_up_exps":
        for part, half in zip(("gate", "up"), rows.view(len(parameter.tensor), 2, -1).unbind(1), strict=True):
            yield name.replace("gate_up", part), replace(whole, rows=half.flatten())
    elif architecture.name == "llama" and kind in ("attn_q", "attn_k"):
        # transformers rotates entry i of a head with entry i + half, and llama.cpp's Llama rotates neighbours.
        yield name, replace(whole, rows=rows.view(-1, 2, architecture.head_size // 2).mT.flatten())
    elif architecture.name == "gemma3" and kind.endswith("norm"):  # transformers stores these gains less 1
        gain = query_gain(architecture.config) if kind == "attn_q_norm" else 1.0
        yield name, replace(whole, transform=Transform(1.0, gain))
    elif architecture.name.startswith("qwen35"):
        yield name, _in_qwen35(kind, whole, rows, architecture)
    else:
        yield name, whole


def _in_qwen35(kind: str, whole: Placement, rows: Tensor, architecture: Architecture) -> Placement:
    """transformers lists the value heads of one key head together. llama.cpp cycles through the key heads."""
    config = architecture.config
    keys, values = config.linear_num_key_heads, config.linear_num_value_heads

    def cycled(indices: Tensor) -> Tensor:
        return indices.view(keys, values // keys, -1).transpose(0, 1).flatten()

    if kind in ("attn_qkv", "ssm_conv1d"):
        start = 2 * keys * config.linear_key_head_dim
        return replace(whole, rows=torch.cat([rows[:start], cycled(rows[start:])]))
    if kind in ("attn_gate", "ssm_alpha", "ssm_beta", "ssm_dt"):
        return replace(whole, rows=cycled(rows))
    if kind == "ssm_a":
        return replace(whole, rows=cycled(rows), transform=DECAY)
    if kind == "ssm_out":
        return replace(whole, columns=cycled(torch.arange(values * config.linear_value_head_dim, device="cpu")))
    return replace(whole, transform=PLUS_ONE) if kind.endswith("norm") and kind != "ssm_norm" else whole


def _slot(name: str, placement: Placement, parameters: Parameters, dtype: torch.dtype | None) -> TemplateTensor:
    parameter = parameters[placement.sources[0]]
    rows, inputs = parameter.matrix_shape
    rows = rows if placement.rows is None else len(placement.rows)
    shape: tuple[int, ...] = (rows, inputs)
    if parameter.layout is None or "ffn_gate_inp_shexp" in name:
        shape = (rows * inputs,)
    elif "_exps." in name:
        shape = (len(parameter.tensor), rows // len(parameter.tensor), inputs)
    dtype = dtype or parameter.tensor.dtype
    if len(shape) == 1 or any(part in name for part in _ALWAYS_FLOAT32) or dtype not in (torch.float16, torch.bfloat16):
        dtype = torch.float32
    float_type = str(dtype).removeprefix("torch.")
    return TemplateTensor(name, shape, float_type, (placement,), run=run_of(name, shape, placement, parameters))
