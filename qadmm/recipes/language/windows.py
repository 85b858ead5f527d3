"""Turns documents into windows of tokens: some held out, and the rest to calibrate and train on."""

import hashlib
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.recipes.data.decoding import passages
from qadmm.recipes.data.documents import Document, encodable
from qadmm.recipes.language.chat import ChatRenderer
from qadmm.sampling.prompts import first_token

_FEWEST_WINDOWS = 8  # a short text gets shorter windows, so that one in eight can be held out


@dataclass(frozen=True)
class Windows:
    """[windows, length] token ids. No place in the text is in both."""

    training: Tensor
    held_out: Tensor

    @property
    def length(self) -> int:
        return self.training.shape[1]

    def checksum(self) -> str:
        return hashlib.sha256(torch.cat([self.held_out, self.training]).numpy().tobytes()).hexdigest()


def cut_windows(
    documents: Sequence[Document], tokenizer: Any, *, length: int, training: int, held_out: int, fewest: int, seed: int
) -> Windows:
    """Take passages in a random order until there are `training` and `held_out` tokens, or the text runs out.

    A text of under `fewest` tokens is refused. Where the tokenizer starts a text with a token, so does each window.
    """
    first, chat = first_token(tokenizer), ChatRenderer(tokenizer)
    wanted = [-(-count // length) for count in (held_out, training)]
    tokens: list[int] = []
    for passage in _passages(documents, seed):
        tokens += _encode(passage, tokenizer, first, chat)
        if len(tokens) >= max(sum(wanted) * length, _FEWEST_WINDOWS * length, fewest):
            break
    if len(tokens) < fewest:
        raise QadmmError(
            f"Too little text: it has {len(tokens):,} tokens, and this model needs at least {fewest:,}. "
            f"About {held_out + training:,} are best."
        )
    if tokens.count(tokenizer.unk_token_id) > len(tokens) / 2:
        raise QadmmError("The tokenizer knows less than half of this text. Does it belong to the model?")
    rows = _rows(tokens, min(length, len(tokens) // _FEWEST_WINDOWS), first)
    kept = wanted[0] if len(rows) >= sum(wanted) else max(1, min(wanted[0], len(rows) // _FEWEST_WINDOWS))
    return Windows(rows[kept : kept + wanted[1]], rows[:kept])


def _passages(documents: Sequence[Document], seed: int) -> list[Document]:
    pieces = [piece for document in documents for piece in _split(document)]
    random.Random(seed).shuffle(pieces)
    return pieces


def _split(document: Document) -> Iterator[Document]:
    """Cut a long text, so that the windows come from all over it. A conversation stays whole."""
    if isinstance(document.content, str):
        yield from (Document(text, document.place) for text in passages([document.content]))
    else:
        yield document


def _encode(passage: Document, tokenizer: Any, first: list[int], chat: ChatRenderer) -> list[int]:
    """A passage's tokens, set off from the next as in pretraining: by the first token, or else by the last."""
    content = passage.content
    if not isinstance(content, str) and passage.is_exchange and not tokenizer.chat_template:
        content = "\n\n".join(message["content"] for message in content)
    is_text = isinstance(content, str)
    text = content if isinstance(content, str) else chat.render(passage, content)
    tokens: list[int] = tokenizer.encode(encodable(text), add_special_tokens=False, verbose=False)
    if first:
        return tokens if tokens[:1] == first else first + tokens
    return [*tokens, tokenizer.eos_token_id] if is_text and tokenizer.eos_token_id is not None else tokens


def _rows(tokens: list[int], length: int, first: list[int]) -> Tensor:
    rows: list[list[int]] = []
    start = 0
    while True:
        lead = [] if tokens[start : start + 1] == first else first
        end = start + length - len(lead)
        if end > len(tokens):
            return torch.tensor(rows, device="cpu")
        rows.append(lead + tokens[start:end])
        start = end
