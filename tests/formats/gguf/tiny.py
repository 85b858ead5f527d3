"""Small random language models, and tokenizers in the styles of their families."""

from functools import cache

import pytest
import torch
import transformers
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors, trainers

from benchmarks import llama_cpp
from qadmm import QuantizedWeight
from qadmm.model import select

needs_llama_cpp = pytest.mark.skipif(llama_cpp.library() is None, reason=llama_cpp.MISSING)

TEXTS = [
    "The quick brown fox doesn't jump; IT'S asleep , isn't it ? We'll see... camelCase a/b/\n/c",
    "Größe, naïve café, señor. Привет, мир! Ελληνικά. مرحبا بالعالم. नमस्ते दुनिया",
    "日本語のテキスト、中文文本。한국어 🦙🚀 👩‍👩‍👧 ½ ²",
    "def f(x):\n    return x ** 2  # 1234567 +  89.5e-3\n\n\tdone\r\n   ",
]
UNSEEN = ["Zwölf Boxkämpfer ǂ 𝔘𝔫𝔦 ༄ 龘 \x00\x7f", "x", "\n", "tail   ", ""]
VOCABULARY = 704
CHAT = "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"

_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|DIGITS| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
_CASED = (
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+END|"
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*END|"
    r"DIGITS| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
PATTERNS = {
    "llama3": _WORDS.replace("DIGITS", r"\p{N}{1,3}"),
    "qwen": _WORDS.replace("DIGITS", r"\p{N}"),
    "tekken": _CASED.replace("END", "").replace("DIGITS", r"\p{N}"),
    "phi4-mini": _CASED.replace("END", r"(?i:'s|'t|'re|'ve|'m|'ll|'d)?").replace("DIGITS", r"\p{N}{1,3}"),
}

GEMMA4 = {
    "sliding_window": 8,
    "layer_types": ["sliding_attention", "full_attention"],
    "global_head_dim": 32,
    "hidden_size_per_layer_input": 0,
    "final_logit_softcapping": 5.0,
}
GEMMA4_SMALL = {"hidden_size_per_layer_input": 32, "num_kv_shared_layers": 2, "use_double_wide_mlp": True}
GEMMA4_SMALL |= {"vocab_size_per_layer_input": VOCABULARY}
GEMMA4_LARGE = {"attention_k_eq_v": True, "num_global_key_value_heads": 1, "enable_moe_block": True}
GEMMA4_LARGE |= {"num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 32}
QWEN35 = {
    "layer_types": ["linear_attention", "full_attention"],
    "head_dim": 32,
    **{"linear_key_head_dim": 32, "linear_value_head_dim": 32, "linear_num_key_heads": 2, "linear_num_value_heads": 6},
    "rope_parameters": {"rope_type": "default", "rope_theta": 500.0, "mrope_section": [2, 1, 1]},
}
QWEN35_EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
QWEN35_EXPERTS |= {"shared_expert_intermediate_size": 32}


def byte_level(style):
    """The merges are learned on unsplit text, so that a wrong rule for splitting gives other tokens."""
    backend = Tokenizer(models.BPE(ignore_merges=style in ("llama3", "tekken")))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(False, use_regex=False), decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=660, initial_alphabet=pre_tokenizers.ByteLevel.alphabet(), show_progress=False
    )
    backend.train_from_iterator([*TEXTS, *(text[start : start + 3] for text in TEXTS for start in range(70))], trainer)
    first = {"gpt2": [], "smollm": [pre_tokenizers.Digits(individual_digits=True)]}.get(style)
    split = [pre_tokenizers.Split(Regex(PATTERNS.get(style, style)), "isolated")] if first is None else first
    backend.pre_tokenizer = pre_tokenizers.Sequence([*split, pre_tokenizers.ByteLevel(False, use_regex=split is first)])
    backend.add_special_tokens(["<|im_start|>", "<|im_end|>", "<|halt|>"])
    backend.add_tokens(["<think>"])
    if style == "llama3":
        start = "<|im_start|>", backend.token_to_id("<|im_start|>")
        backend.post_processor = processors.TemplateProcessing("<|im_start|> $A", special_tokens=[start])
    return transformers.TokenizersBackend(tokenizer_object=backend, eos_token="<|im_end|>", chat_template=CHAT)


def sentencepiece(kind, specials, **options):
    """A tokenizer class of transformers', with a learned vocabulary and the 256 bytes."""
    learner = Tokenizer(models.BPE())
    learner.normalizer = normalizers.Replace(" ", "▁")
    learner.train_from_iterator(TEXTS, trainers.BpeTrainer(vocab_size=330, max_token_length=6, show_progress=False))
    learned = learner.get_vocab()
    pieces = [*specials, *(f"<0x{byte:02X}>" for byte in range(256)), *sorted(learned, key=learned.get)]
    vocabulary = {piece: index for index, piece in enumerate(pieces)}
    merges = transformers.tokenization_utils_base.generate_merges(vocabulary)
    return kind(vocab=vocabulary, merges=merges, add_bos_token=True, **options)


@cache
def tokenizer(style):
    if style == "gemma":
        return sentencepiece(transformers.GemmaTokenizer, ["<pad>", "<eos>", "<bos>", "<unk>", "<mask>"])
    if style == "llama2":
        return sentencepiece(transformers.LlamaTokenizer, ["<unk>", "<s>", "</s>"], legacy=True)
    return byte_level(style)


def model(family="Llama", width=64, layers=2, **settings):
    """Its gains and biases are random and its attention is sharp, so that any mix-up shows in the logits."""
    sizes = {"hidden_size": width, "intermediate_size": width, "num_hidden_layers": layers, "vocab_size": VOCABULARY}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": width // 4, "max_position_embeddings": 256}
    common = {**sizes, **heads, "initializer_range": width**-0.5, "pad_token_id": None}
    return randomized(
        transformers.AutoModelForCausalLM.from_config(getattr(transformers, f"{family}Config")(**common | settings))
    )


@torch.no_grad()
def randomized(model):
    for parameter in model.parameters():
        if parameter.dim() == 1:
            parameter.add_(torch.randn_like(parameter) * 0.3)
    return model.eval()


def without_routers(model, grid):
    roles = "linear", "expert", "embedding", "output"
    return {target.name: grid for target in select(model, "int8", warn=False) if target.role in roles}


@torch.no_grad()
def rounded(model, grid):
    targets = select(model, grid)
    weights = {target.name: QuantizedWeight.nearest(target.parameter, target.grid, target.layout) for target in targets}
    for target in targets:
        target.parameter.copy_(weights[target.name].dequantize())
    return weights


@torch.no_grad()
def logit_errors(model, path, length=40, context=64):
    """For each token, the relative distance of llama.cpp's logits from the model's."""
    tokens = torch.randint(model.config.get_text_config().vocab_size - 4, (length,))
    expected = model(tokens[None]).logits[0].float()
    with llama_cpp.Model(path, context) as engine:
        return (engine.logits(tokens.tolist()) - expected).norm(dim=1) / expected.norm(dim=1)
