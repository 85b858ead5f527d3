"""Six kinds of text, each in three disjoint splits: "calibration", "validation" and "test"."""

import json
import os
import random
import sysconfig
from functools import cache
from pathlib import Path

import torch

from benchmarks.common import data_folder

KINDS = "encyclopedia", "chat", "code", "mathematics", "german", "russian"
SPLITS = "calibration", "validation", "test"
_PASSAGE = 1500  # characters


def windows(tokenizer, kind: str, split: str, count: int, length: int) -> torch.Tensor:
    """[count, length] tokens. Each window starts at a document of its own, and the next ones fill it."""
    plain, marked = (tokenizer.encode("a", add_special_tokens=special) for special in (False, True))
    first = marked[:1] if marked[:1] != plain[:1] else []
    documents, rows = iter(_documents(kind)[SPLITS.index(split) :: len(SPLITS)]), []
    for _ in range(count):
        row = list(first)
        while len(row) < length:
            row += tokenizer.encode(_as_text(next(documents), tokenizer), add_special_tokens=False, verbose=False)
        rows.append(row[:length])
    return torch.tensor(rows)


def passages(kind: str, split: str, count: int) -> list[str]:
    return [_as_text(one) for one in _documents(kind)[SPLITS.index(split) :: len(SPLITS)][:count]]


def _as_text(document, tokenizer=None) -> str:
    if isinstance(document, str):
        return document
    if tokenizer is not None and tokenizer.chat_template:
        return tokenizer.apply_chat_template(document, tokenize=False).removeprefix(tokenizer.bos_token or "")
    return "".join(turn["content"] + "\n\n" for turn in document)


@cache
def _documents(kind: str) -> list:
    """In a fixed random order, in which the splits take turns."""
    if kind == "encyclopedia":  # no article is in two splits
        valid, test = (_cut(data_folder() / "wikitext-2" / f"{name}.txt") for name in ("valid", "test"))
        splits = [_shuffled(part) for part in (valid, test[: len(test) // 2], test[len(test) // 2 :])]
        return [one for turn in zip(*splits, strict=False) for one in turn]
    if kind in ("chat", "mathematics"):
        lines = (data_folder() / "texts" / f"{kind[:4]}.jsonl").read_text(encoding="utf-8").splitlines()
        return _shuffled([json.loads(line)["messages"] for line in lines])
    if kind == "code":
        return _shuffled(
            [one for file in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")) for one in _cut(file)]
        )
    folder = Path(os.environ.get("FORTUNES", "/usr/share/games/fortunes")) / {"german": "de", "russian": "ru"}[kind]
    if not folder.is_dir():
        raise SystemExit(f"The {kind} text is Debian's fortunes-{folder.name}. Install it, or set FORTUNES.")
    files = [file for file in sorted(folder.glob("*.u8")) if file.stem != "asciiart"]
    sayings = [one for file in files for one in file.read_text(encoding="utf-8", errors="ignore").split("\n%\n")]
    return _shuffled([one.strip() + "\n\n" for one in sayings if len(one) > 200])


def _cut(file: Path) -> list[str]:
    parts = [""]
    for line in file.read_text(encoding="utf-8").splitlines(keepends=True):
        parts[-1:] = [parts[-1], line] if len(parts[-1]) > _PASSAGE else [parts[-1] + line]
    return parts


def _shuffled(items: list) -> list:
    return random.Random(0).sample(items, len(items))
