"""A transformers tokenizer as GGUF metadata: its vocabulary, special tokens and chat templates."""

import json
import os
import re
from enum import IntEnum
from typing import Any

from qadmm.errors import QadmmError, listed, require, warn_user
from qadmm.formats.gguf.splitting import SPACE, adds_space_prefix, byte_level_rules, steps

_BYTES = [f"<0x{byte:02X}>" for byte in range(256)]
_PHI3_UNSTRIPPED = {"<unk>", "<s>", "<|endoftext|>"}
_NO_MERGE = "☃ ☃"  # llama.cpp needs at least one merge, and no byte is spelled like this
_STOPS_BY_TEXT = {"<|endoftext|>", "<|end_of_text|>", "<|im_end|>", "<|eot_id|>", "<|eom_id|>", "<end_of_turn>"}
"""Some of the tokens at which llama.cpp stops whatever the file says."""
_STOP_ROLES = "eos", "eot", "eom"
_FILL_ROLES = "fim_pad", "fim_rep", "fim_sep"  # llama.cpp stops at these too, and else reads them only to fill in code
_GEMMA4_MARKUP = re.compile(r'<\|(channel|tool_call|tool_response)>|<(channel|tool_call|tool_response)\|>|<\|"\|>')
"""Special tokens that must be printed, since llama.cpp's chat parser looks for them in the text."""


class _Type(IntEnum):
    NORMAL = 1
    UNKNOWN = 2
    CONTROL = 3
    USER_DEFINED = 4
    UNUSED = 5
    BYTE = 6


class Tokenizer:
    """A BPE tokenizer over bytes, like GPT-2's, or over characters with a fallback to bytes, like SentencePiece."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer = _loaded(tokenizer) if isinstance(tokenizer, str | os.PathLike) else tokenizer
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise QadmmError(
                f"Unknown tokenizer: GGUF export needs one from transformers that has a tokenizer.json, "
                f"and {type(tokenizer).__name__} has none."
            )
        self._spec = json.loads(tokenizer.backend_tokenizer.to_str())
        self._model, self._added = self._spec["model"], self._spec["added_tokens"]
        if self._model["type"] != "BPE":
            raise QadmmError(f"Unknown tokenizer: GGUF export takes BPE, and this one is {self._model['type']}.")
        if self._model["continuing_subword_prefix"] or self._model["end_of_word_suffix"]:
            raise QadmmError("Unknown tokenizer: llama.cpp has no BPE that marks the ends or the inner parts of words.")

    @property
    def strips_like_phi3(self) -> bool:
        """Whether added tokens swallow the whitespace after them, in the one way that llama.cpp knows."""
        known = {token["content"] for token in self._added} | self._model["vocab"].keys()
        others = [token["rstrip"] for token in self._added if token["content"] not in {*_PHI3_UNSTRIPPED, "</s>"}]
        return {*_PHI3_UNSTRIPPED, "</s>"} <= known and bool(others) and all(others)

    def settings(self, config: Any, generation: Any) -> dict[str, Any]:
        """The file's `tokenizer.` keys. `generation` is the model's generation config, if it has one."""
        tokens, types = self._vocabulary(config.vocab_size)
        byte_level = any(step["type"] == "ByteLevel" for step in steps(self._spec, "pre_tokenizer"))
        settings = self._byte_level() if byte_level else self._sentencepiece(tokens, types)
        settings |= {"tokens": tokens, "token_type": list(map(int, types)), **self._special_tokens(config, generation)}
        stripping = [token["content"] for token in self._added if token["lstrip"] or token["rstrip"]]
        if stripping and not self.strips_like_phi3:
            warn_user(f"Unlike the tokenizer, llama.cpp keeps whitespace beside {listed(stripping)}.")
        return {f"tokenizer.ggml.{key}": value for key, value in settings.items()} | self._chat_templates()

    def _vocabulary(self, rows: int) -> tuple[list[str], list[_Type]]:
        """A token for each row of the embedding. Added tokens beyond it, such as Gemma's for images, are left out."""
        tokens, types = [f"[PAD{index}]" for index in range(rows)], [_Type.UNUSED] * rows
        added = {token["id"] for token in self._added}
        for text, index in self._model["vocab"].items():
            if index < rows:
                tokens[index], types[index] = text, _Type.NORMAL
            elif index not in added:
                count = len(self._tokenizer)
                raise QadmmError(f"The tokenizer has {count} tokens, and the model {rows}. Is it another model's?")
        for token in self._added:
            if (index := token["id"]) < rows:
                tokens[index] = token["content"]
                is_hidden = token["special"] and not _GEMMA4_MARKUP.fullmatch(token["content"])
                types[index] = _Type.CONTROL if is_hidden else _Type.USER_DEFINED
        return tokens, types

    def _byte_level(self) -> dict[str, Any]:
        rules, skips_merges = byte_level_rules(self._spec), self._model["ignore_merges"]
        if skips_merges not in rules and (odd := self._beyond_merges()):
            warn_user(f"llama.cpp splits {len(odd)} words unlike the tokenizer: {listed(odd)}.")
        merges = [" ".join(pair) for pair in self._model["merges"]] or [_NO_MERGE]
        rule = rules.get(skips_merges) or rules[not skips_merges]
        return {"model": "gpt2", "pre": rule, "merges": merges, "clean_spaces": False}

    def _beyond_merges(self) -> list[str]:
        """The words of the vocabulary that its merges do not build."""
        vocabulary, added = self._model["vocab"], {token["content"] for token in self._added}
        merging = require("tokenizers", "language").models.BPE(vocabulary, list(map(tuple, self._model["merges"])))
        return [word for word in vocabulary if word not in added and len(merging.tokenize(word)) > 1]

    def _sentencepiece(self, tokens: list[str], types: list[_Type]) -> dict[str, Any]:
        """Also corrects `tokens` and `types`. llama.cpp merges by the result's score, which the ranks give."""
        prefix, vocabulary = adds_space_prefix(self._spec), self._model["vocab"]
        covered = (byte in vocabulary or (code < 128 and chr(code) in vocabulary) for code, byte in enumerate(_BYTES))
        if not self._model["byte_fallback"] or not all(covered):
            raise QadmmError("Unknown tokenizer: it has no token for each byte, which llama.cpp needs for rare text.")
        merges = self._model["merges"]
        ranks = {left + right: rank for rank, (left, right) in reversed(list(enumerate(merges)))}
        for index, text in enumerate(tokens):
            if types[index] is _Type.USER_DEFINED and SPACE in text:  # llama.cpp would print ▁ as it stands
                if text in ranks:
                    types[index] = _Type.NORMAL
                else:
                    tokens[index] = text.replace(SPACE, " ")
        for byte in vocabulary.keys() & _BYTES:
            types[vocabulary[byte]] = _Type.BYTE
        if (unknown := self._tokenizer.unk_token_id) is not None and unknown < len(types):
            types[unknown] = _Type.UNKNOWN
        scores = [-float(ranks.get(text, len(merges))) for text in tokens]
        return {"model": "llama", "pre": "default", "scores": scores, "add_space_prefix": prefix}

    def _special_tokens(self, config: Any, generation: Any) -> dict[str, Any]:
        tokenizer = self._tokenizer
        before, after = self._wrapping()
        ends = getattr(generation, "eos_token_id", None) or config.eos_token_id
        stops = [*after, tokenizer.eos_token_id, *(ends if isinstance(ends, list) else [ends])]
        stops = self._usable(stops, config.vocab_size)
        starts = self._usable([*before, tokenizer.bos_token_id, config.bos_token_id, *stops], config.vocab_size)
        ids: dict[str, int | None] = dict(self._stop_roles(stops, is_appended=bool(after)))
        ids["bos"] = next(iter(before or starts), None)
        ids |= {"unknown": tokenizer.unk_token_id, "padding": tokenizer.pad_token_id}
        settings = {f"{role}_token_id": id_ for role, id_ in ids.items() if id_ is not None and id_ < config.vocab_size}
        return settings | {"add_bos_token": bool(before), "add_eos_token": bool(after)}

    def _stop_roles(self, stops: list[int], is_appended: bool) -> dict[str, int]:
        """The keys under which each of these ends an answer. The first stays `eos` if prompts are made with it."""
        texts = dict(zip(stops, self._tokenizer.convert_ids_to_tokens(stops), strict=True))
        if len(stops) > len(_STOP_ROLES):
            fixed = stops[: int(is_appended or "eos_token" in str(self._tokenizer.chat_template))]
            stops = [stop for stop in stops if stop in fixed or texts[stop] not in _STOPS_BY_TEXT] or stops[:1]
        fills_code = any("fim" in token["content"].lower() for token in self._added)
        roles = dict(zip(_STOP_ROLES + (() if fills_code else _FILL_ROLES), stops, strict=False))
        if beyond := [str(texts[stop]) for stop in stops[len(_STOP_ROLES) :]]:
            engines = "llama.cpp and other engines" if len(roles) < len(stops) else "engines other than llama.cpp"
            warn_user(
                f"GGUF has keys for three tokens that end an answer, so {engines} may go on after {listed(beyond)}."
            )
        return roles

    def _usable(self, ids: list[int | None], rows: int) -> list[int]:
        """Those of added tokens, if there are any: a config's default ids may name ordinary ones."""
        valid, added = [id_ for id_ in dict.fromkeys(ids) if id_ is not None and id_ < rows], self._added
        return [id_ for id_ in valid if any(token["id"] == id_ for token in added)] or valid

    def _wrapping(self) -> tuple[list[int], list[int]]:
        """The tokens that the tokenizer puts before and after a text."""
        encoded = self._tokenizer("a", return_special_tokens_mask=True)
        ids, mask = encoded["input_ids"], encoded["special_tokens_mask"]
        before, after = ids[: [*mask, 0].index(0)], ids[len(ids) - [*reversed(mask), 0].index(0) :]
        if len(before) > 1 or len(after) > 1:
            raise QadmmError(
                "Unknown tokenizer: it puts several tokens before or after a text, and llama.cpp only one."
            )
        return before, after

    def _chat_templates(self) -> dict[str, Any]:
        given = self._tokenizer.chat_template or {}
        templates = {"default": given} if isinstance(given, str) else given
        named = {re.sub(r"[^A-Za-z0-9]", "_", name): text for name, text in templates.items() if name != "default"}
        settings: dict[str, Any] = {f"tokenizer.chat_template.{name}": text for name, text in named.items()}
        if named:
            settings["tokenizer.chat_templates"] = list(named)
        if "default" in templates:
            settings["tokenizer.chat_template"] = templates["default"]
        return settings


def _loaded(folder: str | os.PathLike[str]) -> Any:
    auto = require("transformers", "language").AutoTokenizer
    try:
        tokenizer = auto.from_pretrained(folder, local_files_only=True, trust_remote_code=False)
    except Exception as error:  # the tokenizers package raises plain Exceptions
        raise QadmmError(
            f"Cannot read a tokenizer from {folder}: {str(error).strip().partition(chr(10))[0]}"
        ) from error
    if len(tokenizer) <= len(tokenizer.all_special_ids):  # without its files, transformers makes an empty one
        raise QadmmError(f"{folder} has no tokenizer files.")
    return tokenizer
