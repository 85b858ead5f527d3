"""What is copied from the GGUF file that a model was loaded from."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError, require
from qadmm.formats.gguf.architectures import Architecture

_OF_THE_OLD_FILE = ("architecture", "alignment", "file_type", "quantization_version", "quantized_by", "uuid")


def settings(path: Path, architecture: Architecture) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The file's tokenizer, description and RoPE scaling, which transformers does not load in full."""
    gguf = require("gguf", "language")
    if not path.is_file():
        raise QadmmError(f"There is no tokenizer at {path}. Give a tokenizer, its folder or a GGUF file.")
    kept = "tokenizer.", "general.", f"{architecture.name}.rope.scaling."
    try:
        reader = gguf.GGUFReader(path)
        metadata = {
            key: gguf.GGUFValue(value, *field.types[:2])
            for key, field in reader.fields.items()
            if key.startswith(kept) and key.removeprefix("general.") not in _OF_THE_OLD_FILE
            if (value := field.contents()) != []
        }
    except (ValueError, IndexError, KeyError, OverflowError) as error:
        raise QadmmError(f"{path} is damaged, or no GGUF file that the gguf package reads ({error}).") from error
    tokens = metadata.get("tokenizer.ggml.tokens")
    count, rows = len(tokens.value) if tokens else 0, architecture.config.vocab_size
    if count != rows:
        raise QadmmError(f"{path} has {count} tokens, and the model has {rows}. Is it another model's file?")
    factors = {
        item.name: torch.tensor(item.data, device="cpu") for item in reader.tensors if item.name.startswith("rope_")
    }
    return metadata, factors
