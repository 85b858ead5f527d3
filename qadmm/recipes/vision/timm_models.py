"""timm's classifiers, named `timm:NAME`."""

import importlib.util
from pathlib import Path
from typing import Any

from torch import nn

from qadmm.errors import QadmmError, require, unknown
from qadmm.recipes.weight_files import read_json

PREFIX = "timm:"


def names() -> list[str]:
    """None if timm is not installed."""
    return require("timm", "timm").list_models() if importlib.util.find_spec("timm") else []


def name_in(folder: Path) -> str | None:
    """The model of a folder that timm wrote for the Hugging Face hub."""
    architecture = _hub_config(folder).get("architecture")
    return f"{PREFIX}{architecture}" if isinstance(architecture, str) else None


def build(name: str, classes: int, input_shape: tuple[int, ...]) -> nn.Module:
    sized = {"img_size": tuple(input_shape[1:])} if _defaults(name).get("fixed_input_size") else {}
    create = require("timm", "timm").create_model
    return create(name.removeprefix(PREFIX), pretrained=False, num_classes=classes, in_chans=input_shape[0], **sized)


def usual_inputs(name: str, folder: Path | None) -> dict[str, Any]:
    """Those in the checkpoint's folder, or else those of the name's published weights."""
    hub = _hub_config(folder) if folder else {}
    settings = _defaults(name) | (hub.get("pretrained_cfg", hub) if "architecture" in hub else {})
    channels, height, width = settings["input_size"]
    return {
        "channels": channels,
        "image_size": height if height == width else [height, width],
        "resize": int(min(height, width) / settings["crop_pct"]),
        "stretch": settings.get("crop_mode") == "squash",
        "interpolation": "bicubic" if settings["interpolation"] == "bicubic" else "bilinear",
        "mean": list(settings["mean"]),
        "std": list(settings["std"]),
    }


def labels_in(folder: Path) -> list[str]:
    labels = _hub_config(folder).get("label_names")
    return list(map(str, labels)) if isinstance(labels, list) else []


def _hub_config(folder: Path) -> dict[str, Any]:
    return read_json(folder / "config.json") if (folder / "config.json").is_file() else {}


def _defaults(name: str) -> dict[str, Any]:
    timm, name = require("timm", "timm"), name.removeprefix(PREFIX)
    if ":" in name or "/" in name or not timm.is_model(name):  # timm would download what such a name points to
        raise unknown("timm model", name, names())
    try:
        return (timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()).to_dict()
    except RuntimeError as error:  # an unknown tag after the dot
        raise QadmmError(str(error)) from error
