"""How a tokenizer cuts up text before it merges, matched to the rules that are built into llama.cpp.

The match is by the steps in tokenizer.json, not by a fingerprint of known models, so a retrained vocabulary passes.
"""

import json
from typing import Any

from qadmm.errors import QadmmError

SPACE = "▁"

_CONTRACTIONS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_BLANKS = r"|\s*[\r\n]+|\s+(?!\S)|\s+"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_UPPER, _LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_CASED_WORDS = f"{_LEAD}{_UPPER}*{_LOWER}+", f"{_LEAD}{_UPPER}+{_LOWER}*"
_DIGIT = r"\p{N}"
_GPT2 = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"
_LLAMA3 = _CONTRACTIONS + "|" + _LEAD + r"\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*" + _BLANKS
_QWEN2 = _LLAMA3.replace("{1,3}", "")
_QWEN35 = _CONTRACTIONS + "|" + _LEAD + r"[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*" + _BLANKS
_TEKKEN = "|".join(_CASED_WORDS) + r"|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*" + _BLANKS
_GPT4O = (
    "".join(f"{word}{_CONTRACTIONS}?|" for word in _CASED_WORDS) + r"\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*" + _BLANKS
)

_RULES: dict[tuple[str, ...], dict[bool, str]] = {
    (_GPT2,): {False: "gpt-2"},
    (_DIGIT, _GPT2): {False: "smollm"},
    (_LLAMA3,): {True: "llama-bpe", False: "dbrx"},
    (_QWEN2,): {False: "qwen2"},
    (_QWEN35,): {False: "qwen35"},
    (_TEKKEN,): {True: "tekken"},
    (_GPT4O,): {False: "gpt-4o"},
    ("[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", "[一-龥ࠀ-一가-\ud7ff]+", _DIGIT): {False: "deepseek-coder"},
}
"""llama.cpp's names for each sequence of patterns, by whether a word of the vocabulary skips the merges."""


def steps(spec: dict[str, Any], stage: str) -> list[dict[str, Any]]:
    """The steps of the stage "normalizer" or "pre_tokenizer", with sequences flattened."""
    step = spec.get(stage)
    if step is None or step["type"] != "Sequence":
        return [step] if step else []
    inner = step.get("normalizers") or step.get("pretokenizers") or []
    return [flat for one in inner for flat in steps({stage: one}, stage)]


def byte_level_rules(spec: dict[str, Any]) -> dict[bool, str]:
    """The entry of `_RULES` for a byte-level tokenizer."""
    for step in steps(spec, "normalizer"):
        if step["type"] != "NFC":  # nearly all text is in this form already
            raise _unknown(step)
    patterns = tuple(pattern for step in steps(spec, "pre_tokenizer") for pattern in _patterns(step))
    if patterns not in _RULES:
        raise _unknown(patterns)
    return _RULES[patterns]


def adds_space_prefix(spec: dict[str, Any]) -> bool:
    """For a tokenizer in SentencePiece's style, whether it puts a space before the text."""
    prefix = escaped = False
    for step in steps(spec, "normalizer") + steps(spec, "pre_tokenizer"):
        kind, on_spaces = step["type"], step.get("pattern") == {"String": " "}
        if kind == "Prepend" and step["prepend"] == SPACE:
            prefix = True
        elif kind == "Replace" and on_spaces and step["content"] == SPACE:
            escaped = True
        elif kind == "Metaspace" and step["replacement"] == SPACE and not (step["split"] and _joins_words(spec)):
            prefix, escaped = prefix or step["prepend_scheme"] != "never", True
        elif not (kind == "NFC" or (kind == "Split" and on_spaces and escaped)):  # no space is left to split at
            raise _unknown(step)
    if not escaped:
        raise _unknown("neither bytes nor ▁ stand for spaces")
    return prefix


def _joins_words(spec: dict[str, Any]) -> bool:
    return any(right.startswith(SPACE) for _, right in spec["model"]["merges"])


def _patterns(step: dict[str, Any]) -> list[str]:
    """The patterns whose matches a step makes into pieces of their own."""
    if step["type"] == "ByteLevel" and not step["add_prefix_space"]:
        return [_GPT2] if step["use_regex"] else []
    if step["type"] == "Digits" and step["individual_digits"]:
        return [_DIGIT]
    if step["type"] == "Split" and (step["behavior"], step["invert"]) in (("Isolated", False), ("Removed", True)):
        return list(step["pattern"].values())
    raise _unknown(step)


def _unknown(step: object) -> QadmmError:
    text = json.dumps(step, ensure_ascii=False)
    return QadmmError(
        f"Unknown tokenizer: GGUF export has no rule of llama.cpp's for how it splits text ({text[:150]}). "
        "If a GGUF file of this model exists, give that as the template."
    )
