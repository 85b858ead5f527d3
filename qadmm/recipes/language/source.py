"""Finds a language model on disk or on the hub, and checks it without reading its weights. Its own code never runs."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import torch
import transformers

from qadmm.errors import QadmmError, listed
from qadmm.recipes.weight_files import read_json

_SAMPLES, _SAMPLE_BYTES = 1024, 4096
_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*")
_SMALL_FILES = ["*.json", "*.jinja", "*.model", "*.tiktoken", "merges.txt", "vocab.txt"]
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")
_TOKENIZER_FILES = ("tokenizer.json", "tekken.json", "vocab.*", "*.model", "*.tiktoken")


@dataclass(frozen=True)
class Source:
    """A transformers folder or a GGUF file."""

    path: Path
    files: list[Path]
    """Those that hold the weights."""
    config: Any
    tokenizer: Any

    @classmethod
    def open(cls, path: Path) -> "Source":
        """Refuse what would fail later: an unknown architecture or tokenizer, and missing or damaged weights."""
        if path.is_dir():
            _check_architecture(path)
        files = _weight_files(path) if path.is_dir() else [_checked_gguf(path)]
        with explained(f"Cannot read the configuration of {path}"):
            config = transformers.AutoConfig.from_pretrained(**_arguments(path))
        if type(config) not in transformers.MODEL_FOR_CAUSAL_LM_MAPPING or config.is_encoder_decoder:
            raise QadmmError(f"{path} holds a {config.model_type!r} model, which is no causal language model.")
        return cls(path, files, config, _tokenizer(path))

    @property
    def is_gguf(self) -> bool:
        return not self.path.is_dir()

    @property
    def arguments(self) -> dict[str, Any]:
        """For `from_pretrained`."""
        return _arguments(self.path)

    @property
    def dtype(self) -> torch.dtype:
        """Of the stored weights. Those of a GGUF file count as bfloat16, in which most models are published."""
        return torch.bfloat16 if self.is_gguf else self.config.dtype or torch.float32

    @property
    def nbytes(self) -> int:
        return sum(file.stat().st_size for file in self.files)

    def fingerprint(self) -> str:
        """A checksum of the weights' sizes and of samples from all over them. Reading them whole would take long."""
        digest = hashlib.sha256()
        for file in self.files:
            length = file.stat().st_size
            digest.update(str(length).encode())
            with file.open("rb") as stream:
                for start in range(0, length, max(length // _SAMPLES, _SAMPLE_BYTES)):
                    stream.seek(start)
                    digest.update(stream.read(_SAMPLE_BYTES))
        return digest.hexdigest()


def locate(name: str, download: bool) -> Path:
    """A path as it is, or the folder of a hub model: from the hub's cache or, with `download`, from the network."""
    path = Path(name).expanduser()
    if path.is_dir():
        alone = [] if (path / "config.json").exists() else list(path.glob("*.gguf"))
        return alone[0] if len(alone) == 1 else path
    if path.exists():
        return path.parent if path.name in ("config.json", *_WEIGHTS) else path
    if not _HUB_NAME.fullmatch(name) or path.suffix == ".gguf":
        raise QadmmError(f"There is no file or folder {name}.")
    if download:
        with explained(f"Cannot download {name}"):
            folder = _snapshot(name, "model*.safetensors")
            return folder if any(folder.glob("model*.safetensors")) else _snapshot(name, "pytorch_model*.bin")
    return _cached(name)


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn whatever transformers or the hub raises for a bad model into one line."""
    try:
        yield
    except (QadmmError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        raise QadmmError(f"{subject}: {' '.join(lines[:2])[:300] or type(error).__name__}") from error


def _snapshot(name: str, weights: str) -> Path:
    import huggingface_hub

    return Path(huggingface_hub.snapshot_download(name, allow_patterns=[*_SMALL_FILES, weights], ignore_patterns="*/*"))


def _cached(name: str) -> Path:
    import huggingface_hub

    config = huggingface_hub.try_to_load_from_cache(name, "config.json")
    if not isinstance(config, str):
        raise QadmmError(f"There is no folder {name}. If it is a model on the Hugging Face hub, give --download.")
    return Path(config).parent


def _arguments(path: Path) -> dict[str, Any]:
    where = {"pretrained_model_name_or_path": str(path if path.is_dir() else path.parent)}
    file = {} if path.is_dir() else {"gguf_file": path.name}
    return {**where, **file, "local_files_only": True, "trust_remote_code": False}


def _check_architecture(folder: Path) -> None:
    if (folder / "adapter_config.json").exists():
        raise QadmmError(f"{folder} holds an adapter. Merge it into its model with merge_and_unload(), and save that.")
    if not (folder / "config.json").is_file():
        raise QadmmError(f"{folder} has no config.json. Give a folder that save_pretrained wrote, or one GGUF file.")
    fields = read_json(folder / "config.json")
    kind = fields.get("model_type")
    if not isinstance(kind, str) or kind not in transformers.CONFIG_MAPPING:
        way = "It needs the code in its folder, which qadmm never runs" if "auto_map" in fields else "A newer one may"
        raise QadmmError(f"{folder}: transformers {transformers.__version__} knows no architecture {kind!r}. {way}.")
    if fields.get("quantization_config"):
        raise QadmmError(f"{folder} is quantized already. Give the float model that it was made from.")


def _weight_files(folder: Path) -> list[Path]:
    first = next((folder / name for name in _WEIGHTS if (folder / name).is_file()), None)
    if first is None:
        sharded = any(folder.glob("model-*.safetensors"))
        raise QadmmError(f"{folder} has no {_WEIGHTS[1] if sharded else 'weights: model.safetensors is missing'}.")
    files = [first]
    if first.suffix == ".json":
        with explained(f"{first} does not list the shards"):
            files = sorted({folder / name for name in read_json(first)["weight_map"].values()})
    if missing := [file.name for file in files if not file.is_file()]:
        raise QadmmError(f"{folder} lacks the shard {listed(missing)}. Download or copy it again.")
    for file in files:
        with file.open("rb") as stream:
            if stream.read(24) == b"version https://git-lfs.":
                raise QadmmError(f"{file} is a Git LFS pointer, not the weights. Run `git lfs pull` in its folder.")
        if file.suffix == ".safetensors":
            with explained(f"{file} is truncated or damaged"), safetensors.safe_open(file, "pt"):
                pass
    return files


def _checked_gguf(path: Path) -> Path:
    with path.open("rb") as stream:
        if stream.read(4) != b"GGUF":
            raise QadmmError(f"{path} is neither a transformers folder nor a GGUF file.")
    if re.search(r"-\d{5}-of-(?!00001)\d{5}$", path.stem):
        raise QadmmError(f"{path} is one shard of a GGUF model. Join them first, with llama-gguf-split --merge.")
    return path


def _tokenizer(path: Path) -> Any:
    # From a folder without these files, transformers makes a tokenizer that knows no word.
    if path.is_dir() and not any(any(path.glob(pattern)) for pattern in _TOKENIZER_FILES):
        raise QadmmError(f"{path} has no tokenizer. Save the model's there, with tokenizer.save_pretrained.")
    with explained(f"Cannot load the tokenizer of {path}"):
        return transformers.AutoTokenizer.from_pretrained(**_arguments(path))
