"""Finds a model on disk or on the hub, and checks it without reading its weights. Its own code never runs."""

import hashlib
import json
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
from qadmm.formats import gguf
from qadmm.formats.model_folder.origin import WEIGHT_FILES, SourceFolder
from qadmm.recipes.language import gguf_input
from qadmm.recipes.language.kinds import Task, identify
from qadmm.recipes.weight_files import read_json

_SAMPLES, _SAMPLE_BYTES = 1024, 4096
_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*")
_SMALL_FILES = ["*.json", "*.jinja", "*.model", "*.spm", "*.tiktoken", "*.txt", "*.md", "LICENSE*", "NOTICE*"]
_DEQUANTIZED = {"fp8": "FineGrainedFP8Config", "mxfp4": "Mxfp4Config"}
"""The quantized checkpoints that transformers loads as floats, with its class of settings for each."""
_TOKENIZER_FILES = ("tokenizer.json", "tekken.json", "vocab.*", "*.model", "*.spm", "*.tiktoken")


@dataclass(frozen=True)
class Source:
    """A transformers folder or a GGUF file."""

    path: Path
    files: list[Path]
    """Those that hold the weights."""
    config: Any
    task: Task
    model_class: Any
    """The checkpoint's own."""
    tokenizer: Any
    """None for a model of images."""
    processor: Any
    """What prepares images or audio, if the task has them."""
    origin: SourceFolder | None
    """None for a GGUF file."""

    @classmethod
    def open(cls, path: Path) -> "Source":
        """Refuse what would fail later: an unknown architecture or tokenizer, and missing or damaged weights."""
        origin = _checked_folder(path) if path.is_dir() else None
        files = _weight_files(origin) if origin else [_checked_gguf(path)]
        with explained(f"Cannot read the configuration of {path}"):
            config = transformers.AutoConfig.from_pretrained(**_arguments(path))
            if origin is None:
                gguf_input.complete(config, path)
            task, kind = identify(config, pools=_pools(path), has_head=_has_head(config, origin), subject=str(path))
        if kind.config_class is type(config.get_text_config()):
            config = config.get_text_config()
        config.name_or_path = str(path)
        tokenizer = None if task == "image-classification" else _tokenizer(path)
        return cls(path, files, config, task, kind, tokenizer, _processor(path, task), origin)

    @property
    def is_gguf(self) -> bool:
        return not self.path.is_dir()

    @property
    def arguments(self) -> dict[str, Any]:
        """For `from_pretrained`."""
        return _arguments(self.path)

    @property
    def dequantization(self) -> Any:
        """The `quantization_config` under which `from_pretrained` gives float weights, or None if they are stored."""
        name = _DEQUANTIZED.get(self.origin.quantization or "") if self.origin else "GgufConfig"
        return getattr(transformers, name)(dequantize=True) if name else None

    @property
    def modules(self) -> list[dict[str, Any]]:
        """The entries of sentence-transformers' modules.json, if there is one."""
        return _modules(self.path)

    @property
    def dtype(self) -> torch.dtype:
        """Of the stored weights. Those of a GGUF file count as bfloat16, in which most models are published."""
        if self.origin is None:
            return torch.bfloat16
        is_named = any(self.origin.fields.get(key) for key in ("dtype", "torch_dtype"))
        return torch.bfloat16 if self.origin.quantization and not is_named else self.origin.dtype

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
        return path.parent if path.name in ("config.json", *WEIGHT_FILES) else path
    if not _HUB_NAME.fullmatch(name) or path.suffix == ".gguf":
        raise QadmmError(f"There is no file or folder {name}.")
    if download:
        with explained(f"Cannot download {name}"):
            return _download(name)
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


def _download(name: str) -> Path:
    """The weights in one format, and what a result carries over. No code is fetched."""
    import huggingface_hub

    def fetch(patterns: list[str], without: str | None = "*/*") -> Path:
        return Path(huggingface_hub.snapshot_download(name, allow_patterns=patterns, ignore_patterns=without))

    folder = fetch([*_SMALL_FILES, "model*.safetensors"])
    index = folder / WEIGHT_FILES[1]
    if not index.exists() and not (folder / WEIGHT_FILES[0]).exists():
        fetch(["pytorch_model*.bin"])
    shards = set(read_json(index).get("weight_map", {}).values()) if index.exists() else set()
    modules = [f"{module['path']}/*" for module in _modules(folder) if module["path"]]
    if rest := [shard for shard in sorted(shards) if not (folder / shard).exists()] + modules:
        fetch(rest, "*.py")
    return folder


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


def _checked_folder(folder: Path) -> SourceFolder:
    if (folder / "adapter_config.json").exists():
        raise QadmmError(f"{folder} holds an adapter. Merge it into its model with merge_and_unload(), and save that.")
    if not (folder / "config.json").is_file():
        raise QadmmError(f"{folder} has no config.json. Give a folder that save_pretrained wrote, or one GGUF file.")
    fields = read_json(folder / "config.json")
    kind = fields.get("model_type")
    if not isinstance(kind, str) or kind not in transformers.CONFIG_MAPPING:
        way = "It needs the code in its folder, which qadmm never runs" if "auto_map" in fields else "A newer one may"
        raise QadmmError(f"{folder}: transformers {transformers.__version__} knows no architecture {kind!r}. {way}.")
    origin = SourceFolder(folder, fields)
    if origin.quantization not in (None, *_DEQUANTIZED):
        raise QadmmError(
            f"{folder} is quantized already, {_describe(origin)}. Give the float model that it was made from."
        )
    return origin


def _describe(origin: SourceFolder) -> str:
    """The method, and the types of float that compressed-tensors and ModelOpt name further down."""
    text = str(origin.fields.get("quantization_config")).lower()
    marks = {"NVFP4": "nvfp4", "MXFP4": "mxfp4", "FP8": "fp8|float-quantized|'type': 'float'"}
    kind = next((name for name, mark in marks.items() if re.search(mark, text)), None)
    return f"to {kind} by {origin.quantization}" if kind else f"by {origin.quantization}"


def _weight_files(origin: SourceFolder) -> list[Path]:
    folder = origin.folder
    if origin.first_file is None:
        sharded = any(folder.glob("model-*.safetensors"))
        raise QadmmError(f"{folder} has no {WEIGHT_FILES[1] if sharded else 'weights: model.safetensors is missing'}.")
    with explained(f"{origin.first_file} does not list the shards"):
        files = origin.files
    if missing := [file.name for file in files if not file.is_file()]:
        raise QadmmError(f"{folder} lacks the shard {listed(missing)}. Download or copy it again.")
    for file in files:
        with file.open("rb") as stream:
            if stream.read(24) == b"version https://git-lfs.":
                raise QadmmError(f"{file} is a Git LFS pointer, not the weights. Run `git lfs pull` in its folder.")
        if file.suffix == ".safetensors":
            with explained(f"{file} is truncated or damaged"), safetensors.safe_open(file, "pt"):
                pass
    with explained(f"Cannot read the weights in {folder}"):
        narrow = [
            name for name, one in origin.tensors.items() if one.dtype.is_floating_point and one.dtype.itemsize == 1
        ]
    if narrow and origin.quantization is None:  # transformers would load them without their scales
        raise QadmmError(
            f"{folder} holds FP8 tensors such as {narrow[0]}, and config.json does not say how to scale them."
        )
    return files


def _modules(path: Path) -> list[dict[str, Any]]:
    if not (path / "modules.json").is_file():
        return []
    with explained(f"{path / 'modules.json'} does not list modules"):
        entries = json.loads((path / "modules.json").read_bytes())
        return [{"type": str(entry["type"]), "path": str(entry["path"])} for entry in entries]


def _pools(path: Path) -> bool:
    return any("Pooling" in module["type"] for module in _modules(path))


def _has_head(config: Any, origin: SourceFolder | None) -> bool:
    if origin is None or getattr(config.get_text_config(), "tie_word_embeddings", False):
        return True
    return any(re.search(r"lm_head|embed_out|(^|\.)(head|output)\.weight", name) for name in origin.tensors)


def _processor(path: Path, task: Task) -> Any:
    if task not in ("image-classification", "speech-seq2seq", "speech-ctc"):
        return None
    if not any((path / name).is_file() for name in ("preprocessor_config.json", "processor_config.json")):
        raise QadmmError(f"{path} has no processor. Save the model's there, with processor.save_pretrained.")
    kind: Any = transformers.AutoImageProcessor if task == "image-classification" else transformers.AutoFeatureExtractor
    with explained(f"Cannot load the processor of {path}"):
        return kind.from_pretrained(**_arguments(path))


def _checked_gguf(path: Path) -> Path:
    with path.open("rb") as stream:
        if stream.read(4) != b"GGUF":
            raise QadmmError(f"{path} is neither a transformers folder nor a GGUF file.")
    if re.search(r"-\d{5}-of-(?!00001)\d{5}$", path.stem):
        raise QadmmError(f"{path} is one shard of a GGUF model. Join them first, with llama-gguf-split --merge.")
    gguf.check_file(path)
    return path


def _tokenizer(path: Path) -> Any:
    # From a folder without these files, transformers makes a tokenizer that knows no word.
    if path.is_dir() and not any(any(path.glob(pattern)) for pattern in _TOKENIZER_FILES):
        raise QadmmError(f"{path} has no tokenizer. Save the model's there, with tokenizer.save_pretrained.")
    with explained(f"Cannot load the tokenizer of {path}"):
        return transformers.AutoTokenizer.from_pretrained(**_arguments(path))
