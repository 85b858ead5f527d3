"""torchvision's classifiers, built and fed as the checkpoint at hand was."""

import hashlib
import math
import re
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torchvision
from torch import Tensor, nn

from qadmm.recipes.copies import walk
from qadmm.recipes.terminal import warn
from qadmm.recipes.vision.config import ModelConfig

_WITH_AUXILIARY_HEADS = ("googlenet", "inception_v3")


def names() -> list[str]:
    return torchvision.models.list_models(torchvision.models)


def build(config: ModelConfig, classes: int, input_shape: tuple[int, ...]) -> nn.Module:
    name, options = config.name or "", {}
    if name in _WITH_AUXILIARY_HEADS:
        options = {"aux_logits": config.auxiliary_heads is not False, "transform_input": bool(config.transform_input)}
        options["init_weights"] = False
    sized = {"image_size": input_shape[-1]} if name.startswith("vit_") else {}
    model = torchvision.models.get_model(name, weights=None, num_classes=classes, **options, **sized)
    if name.startswith("mnasnet") and config.wide_stem:  # the model takes that form when it loads a state of version 1
        state: Any = OrderedDict()
        state._metadata = {"": {"version": 1}}
        with warnings.catch_warnings(action="ignore"):
            model.load_state_dict(state, strict=False)
    if name == "inception_v3" and min(input_shape[1:]) < 299:
        model.AuxLogits.forward = lambda features: features  # it takes no smaller images, and the loss does not use it
    return model


def read_form(config: ModelConfig, saved: Any) -> dict[str, bool]:
    """The keys of `config` that follow from the checkpoint."""
    name = config.name or ""
    if name.startswith("mnasnet") and name != "mnasnet1_0":
        return {"wide_stem": _shape(saved, r"layers\.0\.weight")[:1] == (32,)}
    if name not in _WITH_AUXILIARY_HEADS or saved is None:
        return {}
    published = _shape(saved, r"(?<!AuxLogits\.)fc\.weight")[:1] == (1000,)
    if config.transform_input is None and not published:
        warn(f"If this {name} was trained from torchvision's weights, give --set model.transform_input=true.")
    auxiliary = _shape(saved, r"(aux1\.fc2|AuxLogits\.fc)\.weight")
    return {"auxiliary_heads": bool(auxiliary), "transform_input": published}


def usual_inputs(config: ModelConfig, saved: Any) -> dict[str, Any]:
    """How torchvision prepares images for the published weights that the checkpoint is, or is most like."""
    name = config.name or ""
    choices = torchvision.models.get_model_weights(name)
    side = choices["DEFAULT"].transforms().crop_size[0]
    if name.startswith("vit_"):
        positions, patch = _shape(saved, r"encoder\.pos_embedding"), int(name.rpartition("_")[2])
        side = math.isqrt(positions[1] - 1) * patch if len(positions) == 3 else 224
    published = _published(choices, Path(config.checkpoint)) if config.checkpoint else []
    alike = [weights for weights in choices if weights.transforms().crop_size[0] == side]
    preset = [*published, *alike, *choices][0].transforms()
    sizes = {"image_size": preset.crop_size[0], "resize": preset.resize_size[0]}
    return (sizes if published or alike else {"image_size": side, "resize": round(side / 0.875)}) | {
        "channels": 3,
        "interpolation": preset.interpolation.value,
        "mean": list(preset.mean),
        "std": list(preset.std),
    }


def _published(choices: Any, file: Path) -> list[Any]:
    """A published file's name ends with the start of its SHA-256, so it is known under any name."""
    named = [weights for weights in choices if weights.url.endswith(f"/{file.name}")]
    if named or len(choices) == 1 or not file.is_file():
        return named
    with file.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    return [weights for weights in choices if f"-{digest[:8]}" in weights.url]


def _shape(saved: Any, ending: str) -> tuple[int, ...]:
    """That of the first tensor in the checkpoint whose name ends so."""
    mappings = (value for _, value in walk(saved) if isinstance(value, Mapping))
    tensors = ((str(key), value) for mapping in mappings for key, value in mapping.items() if isinstance(value, Tensor))
    return next((tuple(value.shape) for key, value in tensors if re.search(rf"(^|\.){ending}$", key)), ())
