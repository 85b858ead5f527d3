"""Carries over what lies beside a checkpoint's weights: the tokenizer, the processor, modules, the licence."""

import filecmp
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

from qadmm.errors import listed, warn_user
from qadmm.formats.model_folder.configs import changed_settings
from qadmm.formats.model_folder.models import is_sentence_model, transformers_model
from qadmm.formats.model_folder.origin import SourceFolder
from qadmm.model.naming import unwrapped

_LARGEST = 200 * 10**6  # bytes. Beside a model that is smaller still, more than this is the user's data
_WRITTEN_ANEW = r"config\.json|generation_config\.json|(packed|unused)\.safetensors|quant\w*_config\.json"
_THE_SAME_WEIGHTS = (
    r"((pytorch|tf|flax|rust|openvino|adapter)_)?model([.-].*)?\.(safetensors|bin|h5|msgpack|ot|xml|sig)(\.index.*)?"
    r"|consolidated.*|params\.json|adapter_config\.json|.*\.(gguf|onnx|onnx.data|tflite|mlmodel|mlpackage|nemo)"
    r"|original|onnx|openvino|coreml|metal|gguf"
)
_OF_A_RUN = (
    r"(optimizer|scheduler|scaler|rng_state\w*|training_args)\.(pt|pth|bin)|trainer_state\.json|checkpoint-\d+|runs"
)
_LEFT_BEHIND = re.compile(rf"\..*|__pycache__|{_WRITTEN_ANEW}|{_THE_SAME_WEIGHTS}|{_OF_A_RUN}")
_TOKENIZER = re.compile(r"tokenizer.*|special_tokens_map\.json|added_tokens\.json|vocab\..*|merges\.txt|.*\.model")
_OF_THE_TOKENIZER = {"vocab_size", "bos_token_id", "eos_token_id", "pad_token_id"}


def side_files(model: Any, destination: Path | None = None) -> dict[Path, Path]:
    """The files that a folder for this model takes from its source, by their paths within the folder."""
    origin = SourceFolder.of(model.config)
    if origin is None:
        return {}
    entries = [path for path in sorted(origin.folder.iterdir()) if _is_side_entry(path, origin, destination)]
    tokenizer = [path for path in entries if _TOKENIZER.fullmatch(path.name)]
    if destination and (destination / "tokenizer_config.json").exists():  # two tokenizers' files must not mix
        entries = [path for path in entries if path not in tokenizer]
    elif tokenizer and (changed := changed_settings(model.config, origin) & _OF_THE_TOKENIZER):
        warn_user(f"The model's {listed(sorted(changed))} has changed, so its old tokenizer is not copied. Save yours.")
        entries = [path for path in entries if path not in tokenizer]
    files = {entry: list(_files_in(entry)) for entry in entries}
    most = max(_LARGEST, sum(file.stat().st_size for file in origin.files if file.is_file()))
    if large := [entry for entry, own in files.items() if sum(file.stat().st_size for file in own) > most]:
        warn_user(
            f"{listed(entry.name for entry in large)} in {origin.folder} is larger than the model, and is not copied."
        )
    return {file.relative_to(origin.folder): file for entry, own in files.items() if entry not in large for file in own}


def carry_side_files(model: Any, folder: Path, destination: Path | None = None) -> None:
    """Copy `side_files` into `folder`, but for those that it has, or the `destination` that its files will move to."""
    places, inner = [folder, destination or folder], transformers_model(model)
    for name, file in side_files(inner, _with_tokenizer(places)).items():
        if not any((place / name).exists() for place in places):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / name)
    origin, source = SourceFolder.of(inner.config), inner.config.name_or_path
    if source and not Path(source).exists() and SourceFolder.at(source) is None:
        warn_user(
            f"{source} is neither a folder nor in the hub's default cache, so the result lacks its tokenizer, its "
            "other files, and tensors that transformers does not load. To keep them, load it from its folder."
        )
    if origin and destination and (other := _left_over(origin, folder, destination)):
        warn_user(
            f"{destination} keeps its {listed(other, 3)}, which differs from that in {origin.folder}. "
            "If it is left from another model's export, empty the folder and export again."
        )


def write_modules(model: nn.Module, folder: Path) -> None:
    """Of a SentenceTransformer, write all but the transformers model: its pooling, its prompts and its tokenizer."""
    chain: Any = unwrapped(model)
    if not is_sentence_model(chain):
        return
    attributes = vars(transformers_model(chain))
    own = {name: attributes[name] for name in ["save_pretrained"] if name in attributes}
    attributes["save_pretrained"] = lambda *_, **__: None
    try:
        chain.save(str(folder), create_model_card=False)
    finally:
        del attributes["save_pretrained"]
        attributes.update(own)


def _left_over(origin: SourceFolder, folder: Path, destination: Path) -> list[str]:
    """The side files that stay from an earlier export in `destination`, and are not the source's."""
    if not (destination / "config.json").exists():
        return []
    entries = (path for path in sorted(origin.folder.iterdir()) if _is_side_entry(path, origin, destination))
    names = (file.relative_to(origin.folder).as_posix() for entry in entries for file in _files_in(entry))
    staying = [name for name in names if not (folder / name).exists()]
    return filecmp.cmpfiles(origin.folder, destination, staying, shallow=False)[1]


def _with_tokenizer(places: list[Path]) -> Path:
    return next((place for place in places if (place / "tokenizer_config.json").exists()), places[-1])


def _is_side_entry(path: Path, origin: SourceFolder, destination: Path | None) -> bool:
    if _LEFT_BEHIND.fullmatch(path.name) or path in (origin.first_file, *origin.files):
        return False
    if not path.is_dir():
        return path.is_file()
    if path.is_symlink() or (destination and destination.resolve().is_relative_to(path.resolve())):
        return False
    other = SourceFolder.at(path)
    is_a_result = (path / "report.json").exists() or (path / "checkpoint.pt").exists()
    return not is_a_result and not (other and other.fields.get("model_type") == origin.fields["model_type"])


def _files_in(entry: Path) -> Iterator[Path]:
    if entry.is_file():
        yield entry
    for parent, folders, names in os.walk(entry):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__pycache__")))
        yield from filter(Path.is_file, (Path(parent, name) for name in sorted(names) if not name.startswith(".")))
