"""Runs in vLLM's own environment, without qadmm: writes the log-probabilities of some tokens to each folder."""

import json
import sys
import traceback
from pathlib import Path

from vllm import LLM, SamplingParams

_SIZES = {"max_model_len": 256, "max_num_batched_tokens": 256, "max_num_seqs": 1, "kv_cache_memory_bytes": 64 << 20}


def log_probabilities(folder: str, tokens: list[int]) -> list[float]:
    engine = LLM(folder, dtype="bfloat16", enforce_eager=True, gpu_memory_utilization=0.1, **_SIZES)
    (result,) = engine.generate([{"prompt_token_ids": tokens}], SamplingParams(max_tokens=1, prompt_logprobs=1))
    return [row[token].logprob for row, token in zip(result.prompt_logprobs[1:], tokens[1:], strict=True)]


if __name__ == "__main__":
    tokens, *folders = sys.argv[1:]
    for folder in folders:
        try:
            result = log_probabilities(folder, json.loads(tokens))
        except Exception as error:  # such as a kernel that this processor lacks
            traceback.print_exc()
            result = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        Path(folder, "vllm.json").write_text(json.dumps(result))
