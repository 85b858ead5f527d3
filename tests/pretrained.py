"""Tiny random language models of real architectures."""

import torch
import transformers

import qadmm
from qadmm.model import select

SIZES = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 1, "num_attention_heads": 2}
FAMILIES = {
    "llama": SIZES,
    "qwen3": SIZES | {"num_key_value_heads": 1, "head_dim": 32},
    "gemma3_text": SIZES | {"num_key_value_heads": 1, "head_dim": 32},
    "phi3": SIZES | {"pad_token_id": 0},
    "gpt_neox": SIZES,
    "mixtral": SIZES | {"num_key_value_heads": 1, "num_local_experts": 3},
    "qwen3_moe": SIZES
    | {"num_key_value_heads": 1, "num_experts": 3, "num_experts_per_tok": 2, "moe_intermediate_size": 32},
    "gpt2": {"n_embd": 64, "n_layer": 1, "n_head": 2, "n_positions": 64},
}
TOKENS = torch.randint(96, (2, 12), generator=torch.Generator().manual_seed(0))


def language_model(family="llama", **changes):
    settings = {"vocab_size": 96, "bos_token_id": 0, "eos_token_id": 1, "initializer_range": 0.1}
    config = transformers.AutoConfig.for_model(family, **settings | FAMILIES[family] | changes)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


@torch.no_grad()
def rounded(model, grid, group_size=None):
    """Put the model on the grid by plain rounding, and return its weights."""
    weights = {}
    for target in select(model, grid, group_size):
        weights[target.name] = qadmm.QuantizedWeight.nearest(target.parameter, target.grid, target.layout)
        target.parameter.copy_(weights[target.name].dequantize())
    return weights


@torch.no_grad()
def logits(model):
    return model(TOKENS).logits
