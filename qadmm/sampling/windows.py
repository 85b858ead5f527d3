"""Fills windows of tokens with documents that a causal language model writes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from qadmm.errors import QadmmError, require
from qadmm.model.running import evaluating, input_device
from qadmm.sampling.prompts import MIX, Prompt, Prompter

_LENGTH = 256
_BATCH_TOKENS = 1024
_CACHE_BYTES = 4 << 30
_LONGEST_REPEAT = 12  # tokens; code and tables repeat shorter runs for good reason


def sample_batches(
    model: nn.Module,
    tokenizer: Any,
    tokens: int = 65536,
    seed: int = 0,
    *,
    length: int = _LENGTH,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Let a language model write its own text to calibrate or distill on.

    It continues built-in prompts at temperature 1: conversations, through its chat template if it has one, prose,
    code, mathematics, and 24 other languages. No run of more than 12 tokens is sampled twice in a window.

    Args:
        model: A causal language model of transformers. accelerate may have offloaded it.
        tokenizer: Its tokenizer.
        tokens: How many, rounded up to whole windows.
        seed: The same seed gives the same text on the same machine. The global random state is not used.
        length: The tokens in a window, or the model's context if that is shorter.
        progress: Whether to show a progress bar.

    Returns:
        Batches of about 1,024 tokens on the CPU, as keyword arguments of the model with the windows under "input_ids".

    Raises:
        QadmmError: If the model does not continue text, the tokenizer is not its own, or its output is not finite.

    Example:
        >>> import qadmm, transformers
        >>> tokenizer = transformers.ByT5Tokenizer()
        >>> sizes = dict(vocab_size=len(tokenizer), n_positions=64, n_embd=16, n_layer=1, n_head=1)
        >>> model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
        >>> batches = qadmm.sample_batches(model, tokenizer, tokens=128, progress=False)
        >>> batches[0]["input_ids"].shape
        torch.Size([2, 64])
    """
    if tokens < 1 or length < 2:
        raise QadmmError(f"sample_batches needs at least 1 token and a length of 2, not {tokens} and {length}.")
    _check_causal(model)
    length = _fitting(model, min(length, max(tokens, 2)))
    kinds = [MIX[index % len(MIX)] for index in range(-(-tokens // length))]
    windows = sample_windows(model, tokenizer, kinds, length, seed, progress)
    return [{"input_ids": rows.clone(), "use_cache": False} for rows in windows.split(max(1, _BATCH_TOKENS // length))]


def sample_windows(
    model: Any, tokenizer: Any, kinds: Sequence[str], length: int = _LENGTH, seed: int = 0, progress: bool = True
) -> Tensor:
    """[windows, length] tokens, with one window for each entry of `kinds`, which are among `KINDS`."""
    _check_causal(model)
    tokenizer, length = getattr(tokenizer, "tokenizer", tokenizer), _fitting(model, length)
    prompter, stops = Prompter(tokenizer, seed), _stop_tokens(model, tokenizer)
    rows = [_Row(partial(prompter, kind), stops) for kind in kinds]
    uniforms = torch.rand(len(rows), length, generator=torch.Generator().manual_seed(seed), device="cpu")
    turns = -(-len(rows) // max(1, _CACHE_BYTES // (length * _cache_bytes(model))))
    edges = [len(rows) * turn // turns for turn in range(turns + 1)]
    with (
        evaluating(model),
        tqdm(total=len(rows) * length, desc="Sampling", unit="token", disable=not progress, leave=False) as bar,
    ):
        parts = [slice(*pair) for pair in pairwise(edges)]
        return torch.cat([_Sampler(model, tokenizer, rows[part], uniforms[part], bar).run() for part in parts])


class _Row:
    """One window: a prompt, the model's answer until it stops, the next prompt, and so on."""

    def __init__(self, draw: Callable[[], Prompt], stops: Sequence[int]) -> None:
        self.stops = stops
        self._sampled: int | None = None
        self._plan = self._documents(draw)

    def choose(self, sampled: int | None) -> int:
        """The next token: the one that was sampled, unless a prompt is being fed."""
        self._sampled = sampled
        return next(self._plan)

    def _documents(self, draw: Callable[[], Prompt]) -> Iterator[int]:
        while True:
            prompt, written = draw(), 0
            yield from prompt.tokens
            while self._sampled is not None and self._sampled not in self.stops and written != prompt.most:
                written += 1
                yield self._sampled
            yield from [stop for stop in self.stops if stop == self._sampled] or self.stops[:1]


class _Sampler:
    """Runs `generate` greedily, as a logits processor that leaves each row one token.

    So transformers keeps whatever cache the architecture needs, and no row is padded. Each row has random numbers of
    its own, which are drawn on the CPU.
    """

    def __init__(self, model: Any, tokenizer: Any, rows: list[_Row], uniforms: Tensor, bar: tqdm) -> None:
        self._model, self._rows, self._uniforms, self._bar = model, rows, uniforms, bar
        self._known, self._table = len(tokenizer), len(model.get_input_embeddings().weight)
        # A placeholder for a picture would make the model look for one.
        added = getattr(tokenizer, "added_tokens_decoder", {})
        special = {*tokenizer.all_special_ids, *(index for index, token in added.items() if token.special)}
        self._banned = sorted(special - set(rows[0].stops))

    def run(self) -> Tensor:
        start = self._chosen([None] * len(self._rows)).to(input_device(self._model))
        processors = require("transformers", "language").LogitsProcessorList([self])
        # The checkpoint's own settings of generation would apply unless they are overridden.
        plain: dict[str, Any]
        plain = {"do_sample": False, "num_beams": 1, "repetition_penalty": 1.0, "no_repeat_ngram_size": 0}
        plain |= {"eos_token_id": None, "num_return_sequences": 1, "return_dict_in_generate": False, "use_cache": True}
        plain |= dict.fromkeys(("stop_strings", "max_time", "penalty_alpha", "prompt_lookup_num_tokens"))
        steps, mask = self._uniforms.shape[1] - 1, torch.ones_like(start)
        tokens = self._model.generate(
            input_ids=start, attention_mask=mask, max_new_tokens=steps, logits_processor=processors, **plain
        )
        return tokens.cpu()

    def __call__(self, history: Tensor, scores: Tensor) -> Tensor:
        if not scores.amax().isfinite():
            raise QadmmError(f"The model's output has NaN or infinity in {self._model.dtype}, so it cannot write text.")
        lowest = torch.finfo(scores.dtype).min
        scores[:, [index for index in self._banned if index < scores.shape[1]]] = lowest
        scores[:, self._known :] = lowest
        scores[_repeating(history.to(scores.device))] = lowest
        sums = scores.softmax(1).cumsum_(1)
        thresholds = (1 - self._uniforms[:, history.shape[1], None]).to(sums.device) * sums[:, -1:]
        sampled = torch.searchsorted(sums, thresholds)[:, 0].tolist()
        return scores.zero_().scatter_(1, self._chosen(sampled).to(scores.device), 1)

    def _chosen(self, sampled: Sequence[int | None]) -> Tensor:
        tokens = [row.choose(token) for row, token in zip(self._rows, sampled, strict=True)]
        if max(tokens) >= self._table:
            raise QadmmError(
                f"The tokenizer is not this model's: it gives the token {max(tokens)}, and the model has {self._table}."
            )
        self._bar.update(len(tokens))
        return torch.tensor(tokens, device="cpu").unsqueeze(1)


def _repeating(history: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and tokens that would extend a run that has occurred before to more than _LONGEST_REPEAT tokens."""
    if history.shape[1] <= _LONGEST_REPEAT:
        return history[:0, 0], history[:0, 0]
    runs = history.unfold(1, _LONGEST_REPEAT + 1, 1)
    rows, places = (runs[..., :-1] == history[:, None, -_LONGEST_REPEAT:]).all(2).nonzero(as_tuple=True)
    return rows, runs[rows, places, -1]


def _check_causal(model: Any) -> None:
    config = getattr(model, "config", None)
    if not getattr(model, "can_generate", bool)() or getattr(config, "is_encoder_decoder", False):
        raise QadmmError(
            f"A {type(model).__name__} does not continue text, so it cannot write its own. Give it data, or load a "
            "causal language model with AutoModelForCausalLM."
        )


def _fitting(model: Any, length: int) -> int:
    longest = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    return min(length, longest) if longest > 0 else length


def _stop_tokens(model: Any, tokenizer: Any) -> list[int]:
    given = getattr(model.generation_config, "eos_token_id", None)
    tokens = [tokenizer.eos_token_id, *(given if isinstance(given, list | tuple) else [given])]
    return [token for token in dict.fromkeys(tokens) if token is not None and token < len(tokenizer)]


def _cache_bytes(model: Any) -> int:
    """About what the keys and values of one token take."""
    config = model.config.get_text_config()
    width, heads = getattr(config, "hidden_size", 4096), getattr(config, "num_attention_heads", None)
    shared = getattr(config, "num_key_value_heads", None)
    if isinstance(heads, int) and isinstance(shared, int):
        width = shared * (getattr(config, "head_dim", None) or width // heads)
    return 2 * getattr(config, "num_hidden_layers", 32) * width * model.dtype.itemsize
