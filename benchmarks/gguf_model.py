"""SmolLM2-135M-Instruct and WikiText-2, as the GGUF benchmark uses them."""

from functools import cache

import torch
import transformers
from huggingface_hub import snapshot_download

from benchmarks.calibration.tasks import SmolLM2, wikitext
from benchmarks.common import RUNS
from qadmm.files import atomic_write
from qadmm.grids import as_grid

FOLDER = RUNS / "gguf"
LENGTH = 512
NARROW, WIDE = 576, 768


def cached(name: str, make):
    """`make()`, kept as a file of tensors."""
    if not (FOLDER / name).exists():
        with atomic_write(FOLDER / name) as partial:
            torch.save(make(), partial)
    return torch.load(FOLDER / name, weights_only=True, mmap=True)


@cache
def folder() -> str:
    return snapshot_download(SmolLM2.source, allow_patterns=["*.json", "*.txt", "model.safetensors"])


@cache
def tokenizer():
    return transformers.AutoTokenizer.from_pretrained(folder())


def needs_widening(kind: str) -> bool:
    return NARROW % as_grid(kind).block_size != 0


def model(wide: bool = False):
    loaded = transformers.AutoModelForCausalLM.from_pretrained(folder(), dtype=torch.float32).eval()
    return _widened(loaded) if wide else loaded


@cache
def windows(split: str, count: int):
    """[count, LENGTH] tokens, spread evenly over the text."""
    tokens = torch.tensor(tokenizer()(wikitext(split), verbose=False).input_ids).unfold(0, LENGTH, LENGTH)
    return tokens[torch.linspace(0, len(tokens) - 1, count).long()]


@torch.no_grad()
def _widened(narrow):
    """The same function with rows of 768 inputs, not 576, so that blocks of 128 and 256 divide them.

    The new features and heads are zero. A norm then averages over more entries, which its gain and ε make up for.
    """
    share = narrow.config.hidden_size / WIDE
    sizes = {"hidden_size": WIDE, "num_attention_heads": 12, "num_key_value_heads": 4}
    config = transformers.LlamaConfig(
        **narrow.config.to_dict() | sizes | {"rms_norm_eps": narrow.config.rms_norm_eps * share}
    )
    wide = transformers.LlamaForCausalLM(config).eval()
    for name, parameter in wide.named_parameters():
        values = narrow.get_parameter(name)
        parameter.zero_()[tuple(map(slice, values.shape))] = values * share**0.5 if values.dim() == 1 else values
    return wide
