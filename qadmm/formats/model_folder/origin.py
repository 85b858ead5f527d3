"""The folder that a model was loaded from: its config, and the tensors in its files."""

import json
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

WEIGHT_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
"""In the order in which transformers looks for them."""

UNUSED_FILE = "unused.safetensors"
"""Where a packed folder keeps the tensors of its source that transformers does not load."""


class Stored(NamedTuple):
    file: Path
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)


@dataclass(frozen=True)
class SourceFolder:
    folder: Path
    fields: dict[str, Any]
    """Its config.json."""
    _torch_files: dict[Path, dict[str, Tensor]] = field(default_factory=dict, repr=False)

    @classmethod
    def at(cls, name_or_path: str | Path | None) -> "SourceFolder | None":
        """A folder, or a model in the hub's cache. The network is not used."""
        folder = _folder(str(name_or_path)) if name_or_path else None
        try:
            fields = json.loads((folder / "config.json").read_bytes()) if folder else None
        except (OSError, ValueError):
            return None
        return cls(folder, fields) if folder and isinstance(fields, dict) else None

    @classmethod
    def of(cls, config: Any) -> "SourceFolder | None":
        """None if the model was built from scratch, or its folder is gone or now holds another architecture."""
        origin = cls.at(config.name_or_path)
        return origin if origin and origin._gives(config) else None

    def _gives(self, config: Any) -> bool:
        """transformers reads some configs as another type than they name, as Mistral's with sliding layers."""
        from transformers import AutoConfig

        if self.fields.get("model_type") == config.model_type:
            return True
        try:
            return type(AutoConfig.from_pretrained(self.folder, trust_remote_code=False)) is type(config)
        except (OSError, ValueError):
            return False

    @property
    def quantization(self) -> str | None:
        """The method of a checkpoint that is quantized."""
        settings = self.fields.get("quantization_config") or self.text_fields.get("quantization_config")
        return (
            str(settings.get("quant_method", "unknown") if isinstance(settings, dict) else settings)
            if settings
            else None
        )

    @property
    def text_fields(self) -> dict[str, Any]:
        return self.fields.get("text_config") or {}

    @property
    def first_file(self) -> Path | None:
        """The weights, or their index."""
        own = self.fields.get("transformers_weights")
        names = [UNUSED_FILE] if self.quantization == "qadmm" else [own] if isinstance(own, str) else WEIGHT_FILES
        return next((self.folder / name for name in names if (self.folder / name).is_file()), None)

    @cached_property
    def files(self) -> list[Path]:
        """Those that hold the weights."""
        first = self.first_file
        if first is None or first.suffix != ".json":
            return [first] if first else []
        return sorted({self.folder / name for name in json.loads(first.read_bytes())["weight_map"].values()})

    @cached_property
    def tensors(self) -> dict[str, Stored]:
        """Of a folder whose files have been removed or cut since the model was loaded, none."""
        try:
            return {name: stored for file in self.files for name, stored in self._listed(file).items()}
        except (OSError, ValueError, KeyError, safetensors.SafetensorError):
            return {}

    @property
    def dtype(self) -> torch.dtype:
        """The config's, or else that of most weights."""
        named = getattr(torch, str(self.fields.get("dtype") or self.fields.get("torch_dtype")), None)
        if isinstance(named, torch.dtype):
            return named
        counts: Counter[torch.dtype] = Counter()
        for stored in self.tensors.values():
            counts[stored.dtype] += stored.count
        return max((torch.float32, torch.bfloat16, torch.float16), key=counts.__getitem__)

    def read(self, name: str) -> Tensor:
        file = self.tensors[name].file
        if file.suffix != ".safetensors":
            return self._torch_file(file)[name].clone(memory_format=torch.contiguous_format)
        with safetensors.safe_open(file, "pt") as opened:
            return opened.get_tensor(name).clone()

    def _listed(self, file: Path) -> dict[str, Stored]:
        if file.suffix != ".safetensors":
            return {name: Stored(file, tuple(one.shape), one.dtype) for name, one in self._torch_file(file).items()}
        with safetensors.safe_open(file, "pt") as opened:
            parts = {name: opened.get_slice(name) for name in opened.keys()}  # noqa: SIM118
            types: Any = defaultdict(lambda: torch.uint8, safetensors.torch._TYPES)  # the others take a byte or less
            return {name: Stored(file, tuple(one.get_shape()), types[one.get_dtype()]) for name, one in parts.items()}

    def _torch_file(self, file: Path) -> dict[str, Tensor]:
        """Mapped where the file allows it. Only tensors are unpickled."""
        from transformers.modeling_utils import load_state_dict

        if file not in self._torch_files:
            self._torch_files[file] = load_state_dict(file, weights_only=True)
        return self._torch_files[file]


def _folder(name: str) -> Path | None:
    import huggingface_hub

    if Path(name).exists():
        return Path(name)
    try:
        config = huggingface_hub.try_to_load_from_cache(name, "config.json")
    except ValueError:  # no name that the hub allows
        return None
    return Path(config).parent if isinstance(config, str) else None
