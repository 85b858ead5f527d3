"""Writes a transformers language model and its tokenizer as one GGUF file."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from qadmm.activations import ranges_of
from qadmm.errors import QadmmError, listed, require
from qadmm.files import PathLike
from qadmm.formats.gguf import source
from qadmm.formats.gguf.architectures import Architecture
from qadmm.formats.gguf.file import Contents, Entry, write
from qadmm.formats.gguf.rope import rope_settings
from qadmm.formats.gguf.tensors import float_entry, model_entries
from qadmm.formats.gguf.tokenizer import Tokenizer
from qadmm.model.naming import unwrapped
from qadmm.weights import QuantizedWeight


def export_gguf(model: nn.Module, weights: Mapping[str, QuantizedWeight], tokenizer: Any, path: PathLike) -> None:
    """Write a language model as a GGUF file for llama.cpp, with exactly the codes and scales in `weights`.

    Args:
        model: A transformers Llama, Mistral, Mixtral, Qwen2, Qwen3, Qwen3-MoE, Gemma 3 or Phi-3 with its output layer.
        weights: What `calibrate`, `distill` or `finalize` returned, on block grids such as "q4_0". Other matrices keep
            the model's float type. A model from `load(packed=True)` brings its own codes, so `{}` will do.
        tokenizer: A transformers tokenizer, a folder that holds one, or the GGUF file that the model was loaded from.
        path: Replaced only once the whole file is written.

    Raises:
        QadmmError: If llama.cpp cannot run the architecture or the tokenizer, if a grid is no block type, if
            activations are quantized, or if the model no longer matches `weights`.

    Example:
        >>> import pathlib, tempfile, qadmm, torch, transformers
        >>> tokenizer = transformers.GPT2Tokenizer({"<|endoftext|>": 0, "a": 1, "b": 2, "ab": 3}, [("a", "b")])
        >>> sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 1}
        >>> model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=4, **sizes))
        >>> weights = qadmm.calibrate(model, [torch.randint(4, (2, 16))], "q4_0", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.export_gguf(model, weights, tokenizer, f"{folder}/model.gguf")
        ...     pathlib.Path(folder, "model.gguf").read_bytes()[:4]
        b'GGUF'
    """
    write(contents(model, weights, tokenizer), path)


def check_model(model: Any, tokenizer: Any) -> None:
    """Raise the QadmmError that `export_gguf` would for this model, or its config, and this tokenizer."""
    if isinstance(model, nn.Module):
        contents(model, {}, tokenizer)
    else:
        _settings(Architecture.of(model), tokenizer, None)


def contents(model: nn.Module, weights: Mapping[str, QuantizedWeight], tokenizer: Any) -> Contents:
    """All that the file will hold. No tensor's bytes are made yet."""
    inner = _transformers_model(model)
    architecture = Architecture.of(inner.config)
    if ranges := ranges_of(model, weights):
        raise QadmmError(
            f"GGUF cannot hold the activation ranges of {listed(ranges, 2)}. Quantize without `activations`: llama.cpp "
            "rounds them to 8 bits by itself. To keep the ranges, use compressed-tensors or qadmm's own format."
        )
    entries = model_entries(model, weights, architecture)
    metadata, extra = _settings(architecture, tokenizer, getattr(inner, "generation_config", None))
    sizes: Counter[int] = Counter()
    for entry in [entry for entry in entries if entry.is_quantized] or entries:
        sizes[entry.file_type] += entry.count
    metadata |= {"general.file_type": sizes.most_common(1)[0][0], "general.quantization_version": 2}
    return Contents(architecture.name, metadata, [*extra, *entries])


def _transformers_model(model: nn.Module) -> Any:
    root = unwrapped(model) if isinstance(model, nn.Module) else model
    if not isinstance(root, nn.Module) or not hasattr(root, "config"):
        raise QadmmError(f"GGUF holds transformers language models, and {type(root).__name__} is none.")
    return root


def _settings(architecture: Architecture, tokenizer: Any, generation: Any) -> tuple[dict[str, Any], list[Entry]]:
    """The metadata, and the tensors that are no parameters."""
    require("gguf", "language")
    rope, factors = rope_settings(architecture)
    metadata = {f"{architecture.name}.{key}": value for key, value in (architecture.settings() | rope).items()}
    metadata["general.type"] = "model"
    if isinstance(tokenizer, str | os.PathLike) and not Path(tokenizer).is_dir():
        copied, copied_factors = source.settings(Path(tokenizer), architecture)
        metadata, factors = copied | metadata, factors or copied_factors
    else:
        opened = Tokenizer(tokenizer)
        metadata |= opened.settings(architecture.config, generation)
        metadata["general.name"] = _name(architecture, opened.strips_like_phi3)
    return metadata, [float_entry(name, values) for name, values in factors.items()]


def _name(architecture: Architecture, strips_like_phi3: bool) -> str:
    """llama.cpp drops the whitespace after special tokens if, and only if, the name has "phi3" or "phi-3" in it."""
    name = re.sub(r"(?i)(phi)-?3", r"\1 3", architecture.model_name)
    return f"{name} (phi3)" if strips_like_phi3 else name
