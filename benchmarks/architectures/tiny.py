"""Shrinks an architecture's default config to a model of a few hundred thousand weights, and saves it as a source."""

import copy
import string
from pathlib import Path

import torch
import transformers
from transformers.models.auto import modeling_auto

VOCABULARY = 128
TABLES = {
    "causal": "MODEL_FOR_CAUSAL_LM_MAPPING",
    "vision-language": "MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING",
    "masked": "MODEL_FOR_MASKED_LM_MAPPING",
    "classifier": "MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING",
    "embedder": "MODEL_MAPPING",
    "encoder-decoder": "MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING",
}

_MOST_WEIGHTS = 4 * 10**6
_SIZES = {
    1: "n_group topk_group first_k_dense_replace n_groups mamba_n_groups n_shared_experts num_dense_layers "
    "moe_layer_start_index",
    2: "num_hidden_layers num_layers n_layer n_layers depth encoder_layers decoder_layers num_decoder_layers "
    "num_attention_heads num_heads n_head n_heads encoder_attention_heads decoder_attention_heads num_key_value_heads "
    "num_kv_heads num_experts_per_tok moe_topk moe_k top_k_experts linear_num_key_heads linear_num_value_heads "
    "index_n_heads num_global_key_value_heads swa_num_attention_heads swa_num_key_value_heads linear_num_heads",
    4: "num_experts num_local_experts n_routed_experts moe_num_experts mamba_n_heads mamba_num_heads",
    16: "qk_rope_head_dim qk_nope_head_dim rotary_dim state_size mamba_d_state ssm_state_size chunk_size "
    "mamba_chunk_size",
    32: "head_dim d_kv v_head_dim qk_head_dim kv_channels global_head_dim kv_lora_rank q_lora_rank index_head_dim "
    "linear_key_head_dim linear_value_head_dim linear_head_dim mamba_d_head mamba_head_dim hidden_size_per_layer_input "
    "time_step_rank mamba_dt_rank swa_head_dim",
    64: "hidden_size d_model n_embd n_embed embed_dim dim emb_dim embedding_size word_embed_proj_dim out_hidden_size "
    "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size expert_ffn_hidden_size lru_width "
    "attention_hidden_size projection_dim pooler_hidden_size moe_shared_expert_intermediate_size",
    128: "intermediate_size ffn_dim d_ff dff n_inner ffn_hidden_size encoder_ffn_dim decoder_ffn_dim hidden_dim "
    "intermediate_size_mlp dense_intermediate_size mamba_d_ssm vocab_size vocab_size_per_layer_input",
    256: "max_position_embeddings n_positions",
}
_BY_KEY = {key: size for size, keys in _SIZES.items() for key in keys.split()} | {"num_kv_shared_layers": 0}
_LAYER_COUNTS = ("num_hidden_layers", "num_layers", "n_layer", "n_layers", "depth")
_MULTIMODAL_ROPE = ("qwen2_vl", "qwen2_5_vl", "glm4v", "glm_ocr", "paddleocr")
_OWN = {
    "mamba2": {"num_heads": 4},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "codegen": {"n_head": 4},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "bamba": {"attn_layer_indices": [1]},
    "granitemoehybrid": {"layer_types": ["mamba", "attention"]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "recurrent_gemma": {"block_types": ["recurrent", "attention"]},
    "deepseek_v2": {"num_experts_per_tok": 2},
    "dots1": {"n_routed_experts": 4, "num_experts_per_tok": 2, "n_shared_experts": 1},
    "zaya": {"num_experts_per_tok": 1},
    "xlnet": {"d_head": 32},
    "kimi_linear": {"num_experts_per_token": 2},
    "t5": {"decoder_start_token_id": 0},
}
"""What the sizes above leave inconsistent, or the defaults leave out."""


def model_types(table: str) -> list[str]:
    return sorted(getattr(modeling_auto, f"{TABLES[table]}_NAMES"))


def tiny_model(kind: str, table: str = "causal", **changes):
    """Raises whatever transformers does if the shrunken config is none that it takes."""
    default = transformers.AutoConfig.for_model(kind)
    config = type(default).from_dict(_shrunk(default.to_dict()) | changes)
    classes = getattr(modeling_auto, TABLES[table])[type(config)]
    model_class = classes[0] if isinstance(classes, tuple) else classes
    config = config if model_class.config_class is type(config) else config.get_text_config()
    with torch.device("meta"):
        if model_class._from_config(copy.deepcopy(config)).num_parameters() > _MOST_WEIGHTS:
            raise ValueError("it stays large")
    torch.manual_seed(0)
    model = model_class._from_config(config, dtype=torch.float32).eval()
    with torch.no_grad():  # so that no layer is a no-op, and a lost bias or norm shows
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter), alpha=0.05)
    return model


def tokenizer():
    pieces = ["<pad>", "<s>", "</s>", *string.ascii_letters, *string.digits, *".:ĠĊ", "th"]
    special = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": "<pad>", "unk_token": None}
    return transformers.GPT2Tokenizer({piece: index for index, piece in enumerate(pieces)}, [("t", "h")], **special)


def save(model, folder: Path) -> Path:
    model.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return folder


def batch_for(model) -> dict:
    tokens = torch.randint(3, 64, (2, 16), generator=torch.Generator().manual_seed(0))
    batch = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
    if model.config.is_encoder_decoder:
        batch["decoder_input_ids"] = tokens.flip(1)
    return batch | ({"use_cache": False} if model.can_generate() else {})


def _shrunk(fields: dict) -> dict:
    layers = next((fields[key] for key in _LAYER_COUNTS if isinstance(fields.get(key), int)), None)
    shrunk = {key: _value(key, value, layers) for key, value in fields.items() if key != "per_layer_config"}
    if (
        str(fields.get("model_type")).startswith(_MULTIMODAL_ROPE)
        and shrunk.get("rope_parameters")
        and "vocab_size" in fields
    ):
        shrunk["rope_parameters"] |= {"mrope_section": [4, 6, 6], "partial_rotary_factor": 1.0}
    shrunk |= {key: _BY_KEY[key] for key in ("head_dim", "num_key_value_heads") if fields.get(key, 0) is None}
    if fields.get("qk_rope_head_dim") and fields.get("head_dim") == fields["qk_rope_head_dim"]:
        shrunk["head_dim"] = shrunk["qk_rope_head_dim"]
    return shrunk | _OWN.get(fields.get("model_type"), {})


def _value(key, value, layers: int | None):
    if isinstance(value, dict):
        return _shrunk(value)
    if key == "mrope_section":  # they share the rotated half of a head
        return value and [4, 6, 6]
    if key in ("pad_token_id", "bos_token_id", "eos_token_id") and value is not None:
        return ("pad_token_id", "bos_token_id", "eos_token_id").index(key)
    if type(value) is int and value > 0:
        is_token = str(key).endswith(("token_id", "token_index"))
        return min(value, VOCABULARY - 1) if is_token else _BY_KEY.get(key, value)
    if isinstance(value, list) and value and len(value) == layers:  # one layer of each of the first two kinds
        first, *others = [_value(key, one, None) for one in value]
        return [first, next((one for one in others if one != first), first)]
    return value
