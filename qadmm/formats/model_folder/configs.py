"""Writes config.json and generation_config.json: the source's own, unless the model's settings have changed."""

import copy
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from qadmm.formats.model_folder.origin import SourceFolder

_OF_THE_FILES = ("quantization_config", "transformers_weights")
_NO_SETTINGS = {*_OF_THE_FILES, "architectures", "dtype", "torch_dtype", "transformers_version"}


def write_config(model: Any, folder: Path, fields: Mapping[str, Any], dtype: torch.dtype | None = None) -> None:
    """Write the model's configuration files, with `fields` added to config.json. The model is not changed."""
    origin, config, path = SourceFolder.of(model.config), stored_config(model, dtype), folder / "config.json"
    if origin and is_its_class(model, origin) and not changed_settings(config, origin):
        own = copy.deepcopy(origin.fields)
    else:
        config.save_pretrained(folder)
        own = json.loads(path.read_bytes())
    _describe_files(own, config.dtype)
    path.write_text(json.dumps(own | dict(fields), indent=2, sort_keys=True) + "\n", "utf-8")
    if model.can_generate():
        _write_generation_config(model.generation_config, origin, folder / "generation_config.json")


def stored_config(model: Any, dtype: torch.dtype | None) -> Any:
    """The config from which transformers builds this very model again."""
    config = copy.deepcopy(model.config)
    config.architectures, config.dtype = [_class_name(model)], dtype or model.dtype
    for key in _OF_THE_FILES:
        vars(config).pop(key, None)
    if _has_left_its_tie(model):
        for part in (config, config.get_text_config()):
            part.tie_word_embeddings = False
    return config


def is_its_class(model: Any, origin: SourceFolder) -> bool:
    """False for a model that was loaded with another head than the checkpoint's."""
    import transformers

    named = [name for name in origin.fields.get("architectures") or () if hasattr(transformers, str(name))]
    own = _class_name(model)
    return not named or any(name == own or name.partition("For")[2] == own.partition("For")[2] != "" for name in named)


def source_config(config: Any, origin: SourceFolder) -> Any:
    """The origin's config, as the class of `config` reads it."""
    return type(config).from_pretrained(origin.folder, local_files_only=True)


def changed_settings(config: Any, origin: SourceFolder) -> set[str]:
    """The keys, also of inner configs, whose values are no longer the source's."""
    return set(_differences(config.to_dict(), source_config(config, origin).to_dict()))


def _differences(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> Iterator[str]:
    for key in {*first, *second} - _NO_SETTINGS:
        if isinstance(first.get(key), dict) and isinstance(second.get(key), dict):
            yield from _differences(first[key], second[key])
        elif first.get(key) != second.get(key) and not str(key).startswith("_"):
            yield str(key)


def _class_name(model: Any) -> str:
    return type(model).__name__.removeprefix("FSDP")


def _has_left_its_tie(model: Any) -> bool:
    """transformers unties an output layer that differs from the embedding in the files, but leaves the config."""
    if model.config.is_encoder_decoder:  # there the one setting also ties the encoder's embedding to the decoder's
        return False
    ties = model.get_expanded_tied_weights_keys(all_submodels=True)
    pairs = [[model.get_parameter_or_buffer(name) for name in pair] for pair in ties.items()]
    head = getattr(model.get_output_embeddings(), "weight", None) if pairs else None
    return any(
        first is not second and not first.is_meta and (first is head or second is head) for first, second in pairs
    )


def _describe_files(fields: dict[str, Any], dtype: torch.dtype) -> None:
    """Give the new files' dtype, under the key that the config has for it, and drop what described the old ones."""
    if not any(fields.get(key) for key in ("dtype", "torch_dtype")):
        fields["dtype"] = "unknown"
    name = str(dtype).removeprefix("torch.")
    is_new = name not in (fields.get("dtype"), fields.get("torch_dtype"))
    for part in (fields, *(one for one in fields.values() if isinstance(one, dict))):
        part.update({key: name for key in ("dtype", "torch_dtype") if is_new and part.get(key)})
        for key in _OF_THE_FILES:
            part.pop(key, None)


def _write_generation_config(settings: Any, origin: SourceFolder | None, path: Path) -> None:
    if origin and (origin.folder / path.name).is_file():
        text = (origin.folder / path.name).read_bytes()
        if not any(_differences(settings.to_dict(), type(settings).from_dict(json.loads(text)).to_dict())):
            path.write_bytes(text)
            return
    settings.to_json_file(path)  # its save_pretrained would refuse settings that many published models have
