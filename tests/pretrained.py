"""Tiny random language models of real architectures, with a tokenizer and text for them."""

import random
import string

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


def tokenizer(**options):
    """Byte-level BPE over letters, digits and spaces, with a few merges. Its ids are below 96."""
    pieces = ["<s>", "</s>", *string.ascii_letters, *string.digits, *".:ĠĊ", "th", "the", "Ġthe"]
    merges = [("t", "h"), ("th", "e"), ("Ġ", "the")]
    special = {"bos_token": "<s>", "eos_token": "</s>", "unk_token": None}
    made = transformers.GPT2Tokenizer({piece: index for index, piece in enumerate(pieces)}, merges, **special | options)
    made.chat_template = "{% for one in messages %}{{ one.role }}: {{ one.content }}</s>{% endfor %}"
    return made


def sentences(count, seed=0):
    words, generator = ["the", "cat", "sat", "on", "a", "mat", "and", "dogs", "ran", "by", "42"], random.Random(seed)
    return [" ".join(generator.choices(words, k=10)) + "." for _ in range(count)]


def model_folder(folder, family="llama", shard="1GB", **changes):
    language_model(family, **changes).save_pretrained(folder, max_shard_size=shard)
    tokenizer().save_pretrained(folder)
    return folder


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
