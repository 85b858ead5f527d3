"""The prompts from which a model writes each kind of text. Left to itself, it would write little but English prose."""

import itertools
import random
import re
import tomllib
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

from qadmm.errors import unknown

KINDS = "prose", "chat", "code", "mathematics", "languages"
MIX = "chat", "languages", "code", "prose", "languages", "mathematics", "languages", "chat"
"""The kinds of consecutive windows."""

_FOREIGN_TOKENS = 64  # after so many of its own tokens, a small model has often drifted back to English


class Prompt(NamedTuple):
    """The start of a document, and the most tokens that the model may add to it."""

    tokens: list[int]
    most: int | None = None


class Prompter:
    """Draws prompts for a tokenizer. Each list of texts is used up, in a random order, before any is repeated."""

    def __init__(self, tokenizer: Any, seed: int) -> None:
        self._tokenizer, self._random = tokenizer, random.Random(seed)
        self._first = first_token(tokenizer)
        self._decks: dict[tuple[str, ...], Iterator[str]] = {}

    def __call__(self, kind: str) -> Prompt:
        if kind not in KINDS:
            raise unknown("kind of text", kind, KINDS)
        texts = _texts()
        if kind == "prose":
            return Prompt(self._opening(self._draw(texts["prose"])))
        if kind == "chat":
            return Prompt(self._request(self._draw(texts["requests"])))
        if kind == "languages":
            *openings, request = texts["languages"][self._draw(list(texts["languages"]))]
            text = self._draw([*openings, request])
            return Prompt(self._request(text) if text is request else self._opening(text), _FOREIGN_TOKENS)
        if self._tokenizer.chat_template and self._random.random() < 0.4:
            return Prompt(self._request(self._draw(texts[kind]["requests"])))
        return Prompt(self._opening(self._draw(texts[kind]["openings"])))

    def _draw(self, texts: Sequence[str]) -> str:
        rounds = (self._random.sample(texts, len(texts)) for _ in itertools.count())
        return next(self._decks.setdefault(tuple(texts), itertools.chain.from_iterable(rounds)))

    def _filled(self, text: str) -> str:
        text = re.sub(r"\{topic\}", lambda _: self._draw(_texts()["topics"]), text)
        return re.sub(r"\{n\}", lambda _: str(int(2 * 200 ** self._random.random())), text)

    def _opening(self, text: str) -> list[int]:
        return self._first + self._tokenizer.encode(self._filled(text), add_special_tokens=False)

    def _request(self, text: str) -> list[int]:
        if not self._tokenizer.chat_template:
            return self._opening(f"Question: {text}\nAnswer:")
        try:
            turns = [{"role": "user", "content": self._filled(text)}]
            chat = self._tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
        except Exception:  # a template may raise anything, as one that demands a picture does
            return self._opening(f"Question: {text}\nAnswer:")
        tokens: list[int] = self._tokenizer.encode(chat, add_special_tokens=False)
        return tokens if tokens[: len(self._first)] == self._first else self._first + tokens


def first_token(tokenizer: Any) -> list[int]:
    """The token that the tokenizer puts before every text, if there is one."""
    plain, marked = (tokenizer.encode("a", add_special_tokens=special) for special in (False, True))
    return marked[:1] if marked[:1] != plain[:1] else []


@cache
def _texts() -> dict[str, Any]:
    return tomllib.loads(resources.files("qadmm.sampling").joinpath("prompts.toml").read_text(encoding="utf-8"))
