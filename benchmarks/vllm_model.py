"""SmolLM2-135M-Instruct and WikiText-2, for the benchmark of vLLM."""

from functools import cache

import torch
import transformers
from huggingface_hub import snapshot_download

from benchmarks.calibration.tasks import SmolLM2, wikitext

LENGTH = 512


@cache
def folder() -> str:
    return snapshot_download(SmolLM2.source, allow_patterns=["*.json", "*.txt", "model.safetensors"])


@cache
def tokenizer():
    return transformers.AutoTokenizer.from_pretrained(folder())


def model():
    return transformers.AutoModelForCausalLM.from_pretrained(folder(), dtype=torch.float32).eval()


@cache
def windows(split: str, count: int):
    """[count, LENGTH] tokens, spread evenly over the text."""
    tokens = torch.tensor(tokenizer()(wikitext(split), verbose=False).input_ids).unfold(0, LENGTH, LENGTH)
    return tokens[torch.linspace(0, len(tokens) - 1, count).long()]
