"""The metadata of a file that is made without a template."""

import json
import os
import re
from pathlib import Path
from typing import Any

from qadmm.errors import QadmmError, listed, require, warn_user
from qadmm.formats.gguf.architectures import Architecture
from qadmm.formats.gguf.file import Entry, read_header
from qadmm.formats.gguf.metadata import Value
from qadmm.formats.gguf.rope import rope_settings
from qadmm.formats.gguf.tokenizer import Tokenizer

_OF_THE_OLD_FILE = ("architecture", "alignment", "file_type", "quantization_version", "quantized_by", "uuid")
_SAMPLING = {"temperature": "temp", "top_p": "top_p", "min_p": "min_p", "repetition_penalty": "penalty_repeat"}
_POOLING = {"mean": 1, "mean_tokens": 1, "cls": 2, "cls_token": 2, "lasttoken": 3}


def describe(architecture: Architecture, tokenizer: Any, generation: Any) -> tuple[dict[str, Value], list[Entry]]:
    """The metadata, and the tensors that are no parameters. `generation` is the generation config, if there is one."""
    rope, factors = rope_settings(architecture)
    settings = architecture.settings() | rope | _pooling(architecture.source)
    metadata = {f"{architecture.name}.{key}": value for key, value in settings.items()}
    metadata |= {"general.type": "model"} | _sampling(generation)
    extra = [Entry.of(name, values) for name, values in factors.items()]
    if is_file_name(tokenizer):
        copied, copied_factors = _copied(Path(tokenizer), architecture)
        metadata, extra = copied | metadata, extra or copied_factors
    else:
        opened = Tokenizer(tokenizer)
        metadata |= opened.settings(architecture.config, generation)
        metadata["general.name"] = _name(architecture, opened.strips_like_phi3)
    return {key: Value.of(value) for key, value in metadata.items()}, extra


def is_file_name(tokenizer: Any) -> bool:
    return isinstance(tokenizer, str | os.PathLike) and not Path(tokenizer).is_dir()


def _name(architecture: Architecture, strips_like_phi3: bool) -> str:
    """llama.cpp drops the whitespace after special tokens if, and only if, the name has "phi3" or "phi-3" in it."""
    name = re.sub(r"(?i)(phi)-?3", r"\1 3", architecture.model_name)
    return f"{name} (phi3)" if strips_like_phi3 else name


def _copied(path: Path, architecture: Architecture) -> tuple[dict[str, Value], list[Entry]]:
    """A GGUF file's tokenizer, description and RoPE scaling."""
    if not path.is_file():
        raise QadmmError(f"There is no tokenizer at {path}. Give a tokenizer, its folder or a GGUF file.")
    header = read_header(path)
    count, rows = len(header.value("tokenizer.ggml.tokens", [])), architecture.config.vocab_size
    if count != rows:
        raise QadmmError(f"{path} has {count} tokens, and the model has {rows}. Is it another model's file?")
    kept = "tokenizer.", "general.", f"{architecture.name}.rope.scaling.", f"{architecture.name}.pooling_type"
    metadata = {
        key: value
        for key, value in header.metadata.items()
        if key.startswith(kept) and key.removeprefix("general.") not in _OF_THE_OLD_FILE
    }
    return metadata, [Entry.of(name, one.values()) for name, one in header.tensors.items() if name.startswith("rope_")]


def _sampling(generation: Any) -> dict[str, Any]:
    """The defaults that llama.cpp's server and command line sample with."""
    given = (
        {} if generation is None else {key: one for key, one in generation.to_diff_dict().items() if one is not None}
    )
    settings: dict[str, Any] = {
        f"general.sampling.{_SAMPLING[key]}": float(given[key]) for key in _SAMPLING if key in given
    }
    if "top_k" in given:
        settings["general.sampling.top_k"] = Value.int32(given["top_k"])
    if given.get("suppress_tokens"):
        settings["tokenizer.ggml.suppress_tokens"] = list(given["suppress_tokens"])
    return settings


def _pooling(source: str) -> dict[str, int]:
    """How sentence-transformers pools the model in this folder or hub repository, if it does."""
    modules = {one["type"].rpartition(".")[2]: one["path"] for one in _side_file(source, "modules.json") or []}
    if lost := modules.keys() - {"Transformer", "Pooling", "Normalize"}:
        warn_user(f"The GGUF file cannot carry the sentence-transformers modules {listed(sorted(lost))} of {source}.")
    if "Pooling" not in modules:
        return {}
    config = _side_file(source, f"{modules['Pooling']}/config.json") or {}
    modes = [key.removeprefix("pooling_mode_") for key, on in config.items() if key.startswith("pooling_mode_") and on]
    modes = modes or config.get("pooling_mode", "mean")
    modes = [modes] if isinstance(modes, str) else modes
    if len(modes) != 1 or modes[0] not in _POOLING:
        raise QadmmError(f"llama.cpp pools by the mean, the first or the last token, and {source} by {listed(modes)}.")
    return {"pooling_type": _POOLING[modes[0]]}


def _side_file(source: str, name: str) -> Any:
    path: Any = Path(source, name)
    if not Path(source).is_dir() and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source):
        path = require("huggingface_hub", "language").try_to_load_from_cache(source, name)
    if not source or not isinstance(path, str | Path) or not Path(path).is_file():
        return None
    try:
        return json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise QadmmError(f"{path} is no valid JSON: {error}") from error
