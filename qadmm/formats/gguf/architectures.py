"""The families of model that can be exported, and what llama.cpp must be told about each."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from qadmm.errors import QadmmError, listed, warn_user

_FAMILIES = {
    "llama": "llama",
    "mistral": "llama",
    "mixtral": "llama",
    "qwen2": "qwen2",
    "qwen3": "qwen3",
    "qwen3_moe": "qwen3moe",
    "gemma3": "gemma3",
    "gemma3_text": "gemma3",
    "phi3": "phi3",
}
"""llama.cpp's architecture for each `model_type` of transformers."""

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
    "phi3": {"hidden_act": "silu"},
}
"""Settings that llama.cpp does not read from the file, with the value that it assumes."""


@dataclass(frozen=True)
class Architecture:
    name: str
    """llama.cpp's."""
    config: Any
    """transformers' config of the text model."""
    model_name: str

    @classmethod
    def of(cls, config: Any) -> "Architecture":
        """Refuse a model that llama.cpp would not run, or would run as another function."""
        kind = getattr(config, "model_type", type(config).__name__)
        if kind not in _FAMILIES:
            raise QadmmError(f"GGUF export does not know the architecture {kind!r}. It takes {listed(_FAMILIES, 20)}.")
        self = cls(_FAMILIES[kind], config.get_text_config(), _model_name(config.name_or_path) or kind)
        for key, assumed in _FIXED[self.name].items():
            if ((value := getattr(self.config, key, assumed)) or None) != (assumed or None):
                raise QadmmError(f"llama.cpp runs {kind} only with {key}={assumed!r}, and this model has {value!r}.")
        if self.name in ("qwen2", "phi3") and self.head_size * self.heads != self.config.hidden_size:
            raise QadmmError(f"llama.cpp runs {kind} only if the heads together are as wide as hidden_size.")
        return self

    @property
    def heads(self) -> int:
        return self.config.num_attention_heads

    @property
    def head_size(self) -> int:
        return getattr(self.config, "head_dim", None) or self.config.hidden_size // self.heads

    @property
    def query_gain(self) -> float:
        """The factor on Gemma's queries under which llama.cpp's fixed attention scale gives the model's own."""
        config = self.config
        assumed = config.hidden_size // self.heads if config.num_hidden_layers == 62 else self.head_size  # 62: the 27B
        return (assumed / config.query_pre_attn_scalar) ** 0.5

    def settings(self) -> dict[str, Any]:
        """The file's keys under the architecture's name, but for RoPE's."""
        config = self.config
        settings = {
            "vocab_size": config.vocab_size,
            "block_count": config.num_hidden_layers,
            "context_length": config.max_position_embeddings,
            "embedding_length": config.hidden_size,
            "feed_forward_length": config.intermediate_size,
            "attention.head_count": self.heads,
            "attention.head_count_kv": config.num_key_value_heads or self.heads,
            "attention.key_length": self.head_size,
            "attention.value_length": self.head_size,
            "attention.layer_norm_rms_epsilon": float(config.rms_norm_eps),
        }
        if config.model_type in ("mixtral", "qwen3_moe"):
            settings |= {"expert_count": config.num_experts, "expert_used_count": config.num_experts_per_tok}
        if self.name == "qwen3moe":
            settings["expert_feed_forward_length"] = config.moe_intermediate_size
        if self.name == "gemma3" and config.final_logit_softcapping:
            settings["final_logit_softcapping"] = float(config.final_logit_softcapping)
        return settings | self._window_settings()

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


def _model_name(name_or_path: str) -> str:
    path = PurePath(name_or_path)
    in_hub_cache = path.parent.name == "snapshots"
    return path.parent.parent.name.rpartition("--")[2] if in_hub_cache else path.name
