"""Small models of many families, and the files that llama.cpp's own converter made of them.

The files are in templates/. To make them anew: python -m tests.formats.gguf.converted LLAMA_CPP_FOLDER [NAME ...]
"""

import lzma
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch
import transformers
from tokenizers import pre_tokenizers

from tests.formats.gguf import tiny

FOLDER = Path(__file__).with_name("templates")
SIZES = {"hidden_size": 64, "intermediate_size": 32, "num_hidden_layers": 2, "vocab_size": 264}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 32, "max_position_embeddings": 128}
SIZES |= {"tie_word_embeddings": True, "pad_token_id": None, "bos_token_id": 257, "eos_token_id": 257}
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 32, "n_routed_experts": 4, "n_shared_experts": 1}
EXPERTS |= {"first_k_dense_replace": 1, "n_group": 1, "topk_group": 1}
YARN = {"rope_type": "yarn", "rope_theta": 500.0, "factor": 4.0, "original_max_position_embeddings": 32}
LATENT = {"kv_lora_rank": 32, "q_lora_rank": 32, "qk_nope_head_dim": 32, "qk_rope_head_dim": 16, "v_head_dim": 32}
FAMILIES = {
    "llama": {"attention_bias": True, "tie_word_embeddings": False},
    "qwen3_5_moe_text": tiny.QWEN35 | tiny.QWEN35_EXPERTS,
    "gemma4_text": tiny.GEMMA4 | tiny.GEMMA4_LARGE | {"head_dim": 16},
    "gpt_oss": {
        **{"num_local_experts": 4, "num_experts_per_tok": 2, "sliding_window": 8, "tie_word_embeddings": False},
        "rope_parameters": YARN,
    },
    "granite": {"embedding_multiplier": 3.0, "residual_multiplier": 0.5, "attention_multiplier": 0.2},
    "lfm2": {"layer_types": ["conv", "full_attention"], "block_auto_adjust_ff_dim": False, "block_ff_dim": 32},
    "glm4_moe": EXPERTS | {"use_qk_norm": True, "attention_bias": True, "num_nextn_predict_layers": 0},
    "deepseek_v3": EXPERTS
    | LATENT
    | {"scoring_func": "sigmoid", "num_key_value_heads": 2, "head_dim": 16, "num_nextn_predict_layers": 0},
    "smollm3": {},
    "olmo3": {
        "tie_word_embeddings": False,
        "sliding_window": 8,
        "layer_types": ["sliding_attention", "full_attention"],
    },
    "ministral3": {"rope_parameters": YARN | {"llama_4_scaling_beta": 0.1, "mscale": 1.0, "mscale_all_dim": 1.0}},
    "gpt_neox": {"tie_word_embeddings": False},
    "mamba": {"intermediate_size": 128, "time_step_rank": 32},
}


def tokenizer():
    pieces = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "th", "<|endoftext|>", *(f"x{i}" for i in range(6))]
    return transformers.GPT2Tokenizer({piece: index for index, piece in enumerate(pieces)}, [("t", "h")])


@torch.no_grad()
def model(family, seed=0):
    """Its values depend on no version of torch, and take few enough levels for the file to compress."""
    config = transformers.AutoConfig.for_model(family, **SIZES | FAMILIES[family])
    made = transformers.AutoModelForCausalLM.from_config(config).eval()
    for name, parameter in made.named_parameters():
        levels = np.random.RandomState(zlib.crc32(name.encode()) + seed).randint(-5, 6, parameter.shape)
        is_gain = parameter.dim() == 1 and bool((parameter == 1).all())
        size = 1 / 16 if parameter.dim() == 1 else 5 / 128
        parameter.copy_(torch.from_numpy(levels) * size + is_gain)
    return made


def template(family, folder):
    path = folder / f"{family}.gguf"
    path.write_bytes(lzma.decompress((FOLDER / f"{family}.gguf.xz").read_bytes()))
    return path


def convert(made, folder):
    """Run the converter, which must be importable, with GPT-2's kind of tokenizer whatever the family's is."""
    import conversion
    import gguf

    made.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    kind = conversion.get_model_class(type(made).__name__)
    kind.set_vocab, kind.get_vocab_base_pre = kind._set_vocab_gpt2, lambda *_: "gpt-2"
    kind.no_mtp = True  # transformers has no such head to save
    writer = kind(folder, gguf.LlamaFileType.MOSTLY_BF16, folder / "model.gguf", model_name=made.config.model_type)
    writer.hparams.setdefault("rotary_pct", 0.25)  # GPT-NeoX's, which transformers now saves under another key
    writer.write()
    return folder / "model.gguf"


if __name__ == "__main__":
    sys.path[:0] = [sys.argv[1], f"{sys.argv[1]}/gguf-py"]
    for name in sys.argv[2:] or FAMILIES:
        with tempfile.TemporaryDirectory() as scratch:
            data = convert(model(name), Path(scratch)).read_bytes()
        (FOLDER / f"{name}.gguf.xz").write_bytes(lzma.compress(data, preset=9))
