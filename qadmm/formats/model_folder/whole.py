"""Finds the transformers model that a folder is to hold, which may be more or less than the one that was quantized."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

from qadmm.errors import listed, warn_user
from qadmm.formats.model_folder.models import is_sentence_model, skeleton, transformers_model
from qadmm.formats.model_folder.names import CheckpointNames
from qadmm.formats.model_folder.origin import SourceFolder
from qadmm.model.naming import named_tensors, plain_modules, unwrapped
from qadmm.weights import ModelWeights, QuantizedWeight

_Weights = Mapping[str, QuantizedWeight]


def whole_model(model: nn.Module, weights: _Weights) -> tuple[Any, _Weights]:
    """The model to write, and `weights` by its names. It shares its modules with `model`, which is not changed.

    Of a SentenceTransformer it is the first module's. For some vision-language checkpoints `AutoModelForCausalLM`
    loads only the text model, and that gets its vision tower back.
    """
    inner = transformers_model(model)
    if not isinstance(weights, Mapping):
        return inner, weights
    if is_sentence_model(unwrapped(model)) and weights.keys() <= named_tensors(model).keys():
        weights = _renamed(weights, model, inner)
    whole = _around(inner)
    return (inner, weights) if whole is None else (whole, _renamed(weights, inner, whole))


def _renamed(weights: _Weights, old: nn.Module, new: nn.Module) -> ModelWeights:
    prefixes = {id(module): prefix for prefix, module in plain_modules(new)}
    moved = {prefix: prefixes.get(id(module)) for prefix, module in plain_modules(old)}

    def rename(name: str) -> str | None:
        attribute = name.rpartition(".")[2]
        prefix = moved.get(name.removesuffix(attribute), name.removesuffix(attribute))
        return None if prefix is None else prefix + attribute

    if outside := [name for name in weights if rename(name) is None]:
        warn_user(f"{listed(outside, 3)} is outside the transformers model, and is stored as float values.")
    renamed = ModelWeights({new_name: weight for name, weight in weights.items() if (new_name := rename(name))})
    ranges = getattr(weights, "activations", {}).items()
    renamed.activations = {prefix[:-1]: limits for layer, limits in ranges if (prefix := moved.get(f"{layer}."))}
    return renamed


def _around(model: Any) -> Any:
    """The checkpoint's own class with `model` as its text model, or None if it is no such part."""
    import transformers

    origin = SourceFolder.at(model.config.name_or_path)
    if (
        origin is None
        or SourceFolder.of(model.config)
        or origin.text_fields.get("model_type") != model.config.model_type
    ):
        return None
    kind = getattr(transformers, str((origin.fields.get("architectures") or [""])[0]), None)
    whole = (
        kind not in (None, type(model))
        and origin.quantization is None
        and _filled(_grafted(kind, origin, model), origin, model)
    )
    if not whole:
        warn_user(
            f"This {type(model).__name__} is only the text model of {origin.folder}, so the result will lack the rest, "
            "such as a vision tower. To keep it, load the checkpoint by the class that its config.json names."
        )
    return whole or None


def _grafted(kind: Any, origin: SourceFolder, model: Any) -> Any:
    config = kind.config_class.from_pretrained(origin.folder, local_files_only=True)
    config.name_or_path, config.text_config = str(origin.folder), copy.deepcopy(model.config)
    vars(config.text_config).pop("quantization_config", None)
    whole = skeleton(kind, config, model.dtype)
    whole.generation_config = getattr(model, "generation_config", None) or whole.generation_config
    if place := next((name for name, module in whole.named_modules() if type(module) is type(model)), None):
        whole.set_submodule(place, model)
    elif model.get_output_embeddings() is not None:
        whole.set_decoder(model.get_decoder())
        whole.set_output_embeddings(model.get_output_embeddings())
    return whole


def _filled(whole: Any, origin: SourceFolder, model: Any) -> Any:
    """Read the tensors that are not the text model's. None if transformers would rearrange one, or it is missing."""
    own, tensors = set(map(id, named_tensors(model).values())), named_tensors(whole)
    keys, rest = CheckpointNames(whole, origin.tensors).keys, [name for name in tensors if id(tensors[name]) not in own]
    if not own <= set(map(id, tensors.values())) or not all(name in keys for name in rest):
        return None
    values = {name: origin.read(keys[name]).to(tensors[name].dtype) for name in rest}
    whole.load_state_dict(values, strict=False, assign=True)
    return whole
