"""The data of a language model: the user's text, the model's own, and other kinds for the report."""

import contextlib
import random
import sysconfig
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.recipes.language.tasks.examples import GIVEN, Batch, BatchSets, Examples, Positions, Remember
from qadmm.recipes.language.texts import Document, draw_documents
from qadmm.recipes.language.windows import Windows, cut_windows
from qadmm.recipes.terminal import warn
from qadmm.sampling import KINDS, sample_windows
from qadmm.sampling.prompts import MIX

_FEWEST_TOKENS = 512
_OWN_LENGTH = 256  # the time of sampling grows with it
_STANDARD_PART = 4  # each kind of standard text gets one in so many of `held_out_tokens`
_MODULES = ("bisect", "calendar", "csv", "fractions", "ftplib", "heapq", "pprint", "queue", "shlex", "textwrap")


class Text(Examples):
    """Windows of tokens. The model's own text has its share of them, and makes up for what the user's lacks."""

    batch_size, amount_flag = 2, "--tokens"

    def checksum(self) -> str:
        return self._given.checksum() if self._given else ""

    def describe(self) -> str:
        total, own = self.counts["calibration_tokens"], self.counts["own_tokens"]
        origin = "" if not own else ", all its own text" if own == total else f", {own:,} of them its own text"
        return f"{total:,} tokens to calibrate on{origin}"

    def positions(self) -> Positions:
        each = self.config.data.held_out_tokens
        own = each * bool(self._own_windows)
        held_out = own + 2 * each // _STANDARD_PART + (self._given.held_out.numel() if self._given else 0)
        written = self._own_windows * self._own_length + own
        counts = self.counts["calibration_tokens"], self.size * self._context(), held_out
        return Positions(*counts, written, self._own_length * bool(written))

    def split(self, model: Any, device: torch.device, remember: Remember) -> BatchSets:
        own = remember(lambda: self._sample(model)) if self._own_windows else {}
        given, held_out = self._rows, {GIVEN: self._given.held_out} if self._given else {}
        held_out |= dict(self._standard_texts())
        held_out |= {f"own text: {kind}": own[kind] for kind in KINDS if kind in own}
        self.counts["held_out_tokens"] = sum(map(torch.numel, [held_out[GIVEN]] if self._given else held_out.values()))
        first = self.counts["own_tokens"] // self._own_length
        mixed = own.get("mixed", given[:0])
        calibration = self._mixed(given[: self._given_first], mixed[:first])
        further = self._mixed(given[self._given_first :], mixed[first:])
        training = further + calibration if own else self._batches(given.flip(0))
        return BatchSets(calibration, training, {kind: self._batches(rows) for kind, rows in held_out.items()})

    def _read(self) -> None:
        data, self._own_length = self.config.data, min(_OWN_LENGTH, self._context())
        if not data.path and not data.own_text:
            raise QadmmError("Without the model's own text there is nothing to calibrate on. Give --data.")
        total, share = data.tokens + self.draw.steps * self.size * self._context(), 1 - data.own_text
        self._given = self._cut(Path(data.path), round(share * total)) if data.path else None
        self._rows = self._given.training if self._given else torch.empty(0, 1, dtype=torch.long)
        self._given_first = _windows(round(share * data.tokens), self._rows.shape[1])
        given = self._rows[: self._given_first].numel()
        first = _windows(data.tokens - given, self._own_length) if data.own_text else 0
        self._own_windows = max(first, _windows(total - self._rows.numel(), self._own_length)) if data.own_text else 0
        self.counts = {"calibration_tokens": given + first * self._own_length, "own_tokens": first * self._own_length}
        if not data.own_text and given < data.tokens / 2:
            warn(f"The text gives {given:,} tokens to calibrate on. {data.tokens:,} would do better.")

    def _cut(self, path: Path, tokens: int) -> Windows:
        data, width = self.config.data, self.empty.get_input_embeddings().weight.shape[1]
        windows = cut_windows(
            draw_documents(path, tokens=None if self.draw.is_whole else tokens + data.held_out_tokens, **self._reading),
            self.source.tokenizer,
            length=self._context(),
            training=max(tokens, 1),
            held_out=data.held_out_tokens,
            fewest=max(_FEWEST_TOKENS, 0 if data.own_text else 2 * width),
            seed=self.config.seed,
        )
        self._check_tokens([windows.training, windows.held_out])
        return windows

    def _sample(self, model: Any) -> dict[str, Tensor]:
        """Windows of mixed kinds, and held-out ones of each kind. They share a call, and so each pass."""
        held_out = _cycled(KINDS, _windows(self.config.data.held_out_tokens, self._own_length))
        kinds = _cycled(MIX, self._own_windows) + held_out
        windows = sample_windows(model, self.source.tokenizer, kinds, self._own_length, self.config.seed).cpu()
        mixed, others = windows.split([self._own_windows, len(held_out)])
        return {"mixed": mixed} | {kind: others[index :: len(KINDS)] for index, kind in enumerate(KINDS[: len(others)])}

    def _standard_texts(self) -> Iterator[tuple[str, Tensor]]:
        """Real text that every machine has. A kind that is missing, or that the tokenizer cannot read, is left out."""
        tokens = max(1, self.config.data.held_out_tokens // _STANDARD_PART)
        sizes = {"length": self._context(), "training": 1, "held_out": tokens, "fewest": _FEWEST_TOKENS}
        for kind, read in (("Python's manual", _python_manual), ("Python's library", _python_library)):
            with contextlib.suppress(QadmmError, OSError, ImportError):
                documents = [Document(text, kind) for text in read()]
                windows = cut_windows(documents, self.source.tokenizer, **sizes, seed=0).held_out
                self._check_tokens([windows])
                yield kind, windows

    def _mixed(self, given: Tensor, own: Tensor) -> list[Batch]:
        """Shuffled, so that the first few batches, or every second one, have both texts."""
        batches = self._batches(given) + self._batches(own)
        if len(own):
            random.Random(self.config.seed).shuffle(batches)
        return batches

    def _batches(self, rows: Tensor) -> list[Batch]:
        """Of shorter windows, a batch has more."""
        size = self.size * (self._context() // rows.shape[1])
        return [{"input_ids": part.clone(), "use_cache": False} for part in rows.split(size) if len(part)]


def _windows(tokens: int, length: int) -> int:
    return max(0, -(-tokens // length))


def _cycled(kinds: Sequence[str], count: int) -> list[str]:
    return list(islice(cycle(kinds), count))


def _python_manual() -> list[str]:
    from pydoc_data.topics import topics

    return list(topics.values())


def _python_library() -> list[str]:
    return [Path(sysconfig.get_path("stdlib"), f"{name}.py").read_text("utf-8") for name in _MODULES]
