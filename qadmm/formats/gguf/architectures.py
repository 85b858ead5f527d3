"""The families of model that need no template, and what llama.cpp must be told about each."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from qadmm.errors import QadmmError, warn_user

_FAMILIES = {
    "llama": "llama",
    "mistral": "llama",
    "mixtral": "llama",
    "qwen2": "qwen2",
    "qwen3": "qwen3",
    "qwen3_moe": "qwen3moe",
    "gemma3_text": "gemma3",
    "gemma4_text": "gemma4",
    "qwen3_5_text": "qwen35",
    "qwen3_5_moe_text": "qwen35moe",
    "phi3": "phi3",
    "gpt2": "gpt2",
}
"""llama.cpp's architecture for the `model_type` of a text model, which may sit inside a multimodal one."""

_FIXED: dict[str, dict[str, Any]] = {
    "llama": {"hidden_act": "silu"},
    "qwen2": {"hidden_act": "silu"},
    "qwen3": {"hidden_act": "silu", "attention_bias": False},
    "qwen3moe": {
        "hidden_act": "silu",
        "attention_bias": False,
        "norm_topk_prob": True,
        "decoder_sparse_step": 1,
        "mlp_only_layers": [],
    },
    "gemma3": {
        "hidden_activation": "gelu_pytorch_tanh",
        "attention_bias": False,
        "attn_logit_softcapping": None,
        "use_bidirectional_attention": False,
    },
    "gemma4": {"hidden_activation": "gelu_pytorch_tanh", "attention_bias": False, "is_causal": True},
    "qwen35": {"hidden_act": "silu", "attention_bias": False},
    "qwen35moe": {"hidden_act": "silu", "attention_bias": False},
    "phi3": {"hidden_act": "silu"},
    "gpt2": {"scale_attn_weights": True, "scale_attn_by_inverse_layer_idx": False, "add_cross_attention": False},
}
"""Settings that llama.cpp does not read from the file, with the value that it assumes."""
_TANH_GELUS = "gelu_new", "gelu_pytorch_tanh", "gelu_fast"


def needs_template(config: Any) -> bool:
    return not hasattr(config, "get_text_config") or config.get_text_config().model_type not in _FAMILIES


def query_gain(config: Any) -> float:
    """The factor on Gemma 3's queries under which llama.cpp's fixed attention scale gives the model's own."""
    if _FAMILIES.get(config.model_type) != "gemma3":
        return 1.0
    is_27b = config.num_hidden_layers == 62
    assumed = config.hidden_size // config.num_attention_heads if is_27b else config.head_dim
    return (assumed / config.query_pre_attn_scalar) ** 0.5


@dataclass(frozen=True)
class Architecture:
    name: str
    """llama.cpp's."""
    config: Any
    """transformers' config of the text model."""
    source: str
    """The folder or hub repository that the model came from."""

    @classmethod
    def of(cls, config: Any) -> "Architecture":
        """Refuse a model that llama.cpp would not run, or would run as another function."""
        kind = getattr(config, "model_type", type(config).__name__)
        if needs_template(config):
            raise QadmmError(
                f"A {kind!r} model needs a template: an unquantized GGUF file of it, from llama.cpp's converter or "
                "the hub. Give it as `template=`, or to the command as --template."
            )
        self = cls(_FAMILIES[config.get_text_config().model_type], config.get_text_config(), config.name_or_path)
        for key, assumed in _FIXED[self.name].items():
            if ((value := getattr(self.config, key, assumed)) or None) != (assumed or None):
                raise QadmmError(f"llama.cpp runs {kind} only with {key}={assumed!r}, and this model has {value!r}.")
        if condition := self._unmet_condition():
            raise QadmmError(f"llama.cpp runs {kind} only if {condition}.")
        return self

    def _unmet_condition(self) -> str | None:
        config = self.config
        if self.name in ("qwen2", "phi3") and self.head_size * self.heads != config.hidden_size:
            return "the heads together are as wide as hidden_size"
        if self.name == "gpt2" and config.activation_function not in _TANH_GELUS:
            return "its activation_function is GELU's approximation by tanh"
        if self.name.startswith("qwen35") and config.linear_key_head_dim != config.linear_value_head_dim:
            return "linear_key_head_dim equals linear_value_head_dim"
        if self.name == "gemma4":
            own = config.layer_types[: config.num_hidden_layers - config.num_kv_shared_layers]
            if len(own) < 2 or (config.num_kv_shared_layers and own[-2:] != ["sliding_attention", "full_attention"]):
                return "a sliding and then a full layer are the last to have keys and values of their own"
            if config.hidden_size_per_layer_input and config.vocab_size_per_layer_input != config.vocab_size:
                return "vocab_size_per_layer_input equals vocab_size"
        return None

    @property
    def model_name(self) -> str:
        path = PurePath(self.source)
        in_hub_cache = path.parent.name == "snapshots"
        return (path.parent.parent.name.rpartition("--")[2] if in_hub_cache else path.name) or self.config.model_type

    @property
    def heads(self) -> int:
        return self.config.num_attention_heads

    @property
    def head_size(self) -> int:
        """That of the layers that attend to all tokens."""
        if self.name == "gemma4":
            return self.head_size_in("full_attention")
        return getattr(self.config, "head_dim", None) or self.config.hidden_size // self.heads

    def head_size_in(self, layer_type: str) -> int:
        """Gemma 4 has one for each type of layer."""
        types = self.config.layer_types
        return self.config.per_layer_config[types.index(layer_type) if layer_type in types else 0].head_dim

    def settings(self) -> dict[str, Any]:
        """The file's keys under the architecture's name, but for RoPE's."""
        config = self.config
        settings = {
            "vocab_size": config.vocab_size,
            "block_count": config.num_hidden_layers,
            "context_length": config.max_position_embeddings,
            "embedding_length": config.hidden_size,
            "attention.head_count": self.heads,
        }
        if self.name == "gpt2":
            width = config.n_inner or 4 * config.hidden_size
            return settings | {
                "feed_forward_length": width,
                "attention.layer_norm_epsilon": float(config.layer_norm_epsilon),
            }
        settings |= {
            "attention.key_length": self.head_size,
            "attention.value_length": self.head_size,
            "attention.layer_norm_rms_epsilon": float(config.rms_norm_eps),
        }
        if self.name.startswith("gemma") and config.final_logit_softcapping:
            settings["final_logit_softcapping"] = float(config.final_logit_softcapping)
        if self.name == "gemma4":
            return settings | self._gemma4_settings()
        settings["attention.head_count_kv"] = config.num_key_value_heads or self.heads
        recurrent = self._recurrent_settings() if self.name.startswith("qwen35") else {}
        return settings | self._feed_forward_settings() | self._window_settings() | recurrent

    def _feed_forward_settings(self) -> dict[str, Any]:
        config, settings = self.config, {}
        if self.name == "qwen35moe":
            settings["expert_shared_feed_forward_length"] = config.shared_expert_intermediate_size
        else:
            settings["feed_forward_length"] = config.intermediate_size
        if self.name.endswith("moe"):
            settings["expert_feed_forward_length"] = config.moe_intermediate_size
        if self.name.endswith("moe") or config.model_type == "mixtral":
            settings |= {"expert_count": config.num_experts, "expert_used_count": config.num_experts_per_tok}
        return settings

    def _recurrent_settings(self) -> dict[str, Any]:
        config = self.config
        pattern = _pattern([kind == "linear_attention" for kind in config.layer_types])
        return {
            "full_attention_interval" if isinstance(pattern, int) else "attention.recurrent_layers": pattern,
            "ssm.conv_kernel": config.linear_conv_kernel_dim,
            "ssm.state_size": config.linear_key_head_dim,
            "ssm.group_count": config.linear_num_key_heads,
            "ssm.time_step_rank": config.linear_num_value_heads,
            "ssm.inner_size": config.linear_num_value_heads * config.linear_value_head_dim,
        }

    def _gemma4_settings(self) -> dict[str, Any]:
        config, layers = self.config, range(self.config.num_hidden_layers)
        first_wide = len(layers) - config.num_kv_shared_layers * config.use_double_wide_mlp
        settings = {
            "feed_forward_length": [config.intermediate_size * (1 + (layer >= first_wide)) for layer in layers],
            "embedding_length_per_layer_input": config.hidden_size_per_layer_input or 0,
            "attention.head_count_kv": [config.per_layer_config[layer].num_key_value_heads for layer in layers],
            "attention.key_length_swa": self.head_size_in("sliding_attention"),
            "attention.value_length_swa": self.head_size_in("sliding_attention"),
            "attention.shared_kv_layers": config.num_kv_shared_layers,
            "attention.sliding_window": config.sliding_window,
            "attention.sliding_window_pattern": [kind == "sliding_attention" for kind in config.layer_types],
        }
        if config.enable_moe_block:
            settings |= {"expert_count": config.num_experts, "expert_used_count": config.top_k_experts}
            settings["expert_feed_forward_length"] = config.moe_intermediate_size
        return settings

    def _window_settings(self) -> dict[str, Any]:
        config = self.config
        window = getattr(config, "sliding_window", None)
        sliding = [kind == "sliding_attention" for kind in getattr(config, "layer_types", ["sliding_attention"])]
        if not window or not any(sliding):
            return {}
        if self.name == "gemma3":
            return {"attention.sliding_window": window, "attention.sliding_window_pattern": _pattern(sliding)}
        if window < config.max_position_embeddings:
            warn_user(
                f"llama.cpp has no sliding window for {config.model_type}, so its outputs differ from the model's "
                f"after the first {window} tokens."
            )
        return {}


def _pattern(sliding: list[bool]) -> int | list[bool]:
    """n if every nth layer attends to all tokens, which older versions of llama.cpp read too; else the list."""
    period = [*sliding, False].index(False) + 1
    return period if sliding == [(layer + 1) % period != 0 for layer in range(len(sliding))] else sliding
