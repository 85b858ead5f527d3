"""Each architecture comes back from each format with the quantized model's outputs, or is refused before calibration.

These are a few that differ most. `python -m benchmarks.architectures` takes all that transformers has.
"""

import pytest

from benchmarks.architectures import tiny
from benchmarks.architectures.trip import trip

REFUSALS = {
    ("gpt2", "causal"): {"compressed-tensors": "own format"},  # Conv1D
    ("mamba", "causal"): {"gguf": "template"},  # transformers reads some layers' weights while it loads
    ("falcon_h1", "causal"): {"gguf": "template"},  # a buffer that no file holds
    ("qwen3_next", "causal"): {"gguf": "template"},  # experts, and an output layer that vLLM needs in float
    ("gpt_oss", "causal"): {"gguf": "template", "compressed-tensors": "experts"},
    ("qwen2_vl", "vision-language"): {"gguf": "template"},  # other names in the checkpoint
    ("bert", "masked"): {"gguf": "causal language models"},
    ("bart", "encoder-decoder"): {"gguf": "causal language models"},
}


@pytest.mark.parametrize(("kind", "table"), REFUSALS)
def test_the_outputs_come_back_or_the_model_is_refused(kind, table, tmp_path):
    source = tiny.save(tiny.tiny_model(kind, table), tmp_path / "source")
    for name in ("qadmm", "compressed-tensors", "gguf"):
        outcome, reason = trip(source, name, tmp_path / "out"), REFUSALS[kind, table].get(name)
        assert outcome.verdict == ("refused" if reason else "same") and (reason or "") in outcome.detail, outcome
