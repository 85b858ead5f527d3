"""Image classifiers in folders that transformers' `save_pretrained` wrote. No code in a folder is run."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, require
from qadmm.recipes.copies import find_copies
from qadmm.recipes.weight_files import read_json

_OFFLINE = {"local_files_only": True, "trust_remote_code": False}


def build(folder: Path, classes: int) -> nn.Module:
    """The folder's architecture, with random weights."""
    with _transformers(f"{folder} holds no image classifier that transformers can build") as transformers:
        config = transformers.AutoConfig.from_pretrained(folder, **_OFFLINE)
        config.num_labels = classes
        return transformers.AutoModelForImageClassification.from_config(config, trust_remote_code=False)


def labels_in(folder: Path) -> list[str]:
    """The names of the model's classes, unless they are transformers' placeholders."""
    table = read_json(folder / "config.json").get("id2label") if (folder / "config.json").is_file() else None
    labels = [str(table.get(str(number))) for number in range(len(table))] if isinstance(table, dict) else []
    return [] if labels[:1] == ["LABEL_0"] else labels


def usual_inputs(folder: Path) -> dict[str, Any]:
    """Those of the folder's image processor, or else the size in its config."""
    config = read_json(folder / "config.json") if (folder / "config.json").is_file() else {}
    stated = {"image_size": config.get("image_size"), "channels": config.get("num_channels")}
    if not has_processor(folder):
        return stated
    with _transformers(f"Cannot read {folder / 'preprocessor_config.json'}") as transformers:
        settings = transformers.AutoImageProcessor.from_pretrained(folder, **_OFFLINE).to_dict()
        sizes = _sizes(settings) if settings.get("do_resize") else {}
        interpolation = "bicubic" if settings.get("resample") == 3 else "bilinear"
        others = {"interpolation": interpolation, "bgr": bool(settings.get("do_flip_channel_order"))}
        return stated | sizes | _normalisation(settings) | others


def has_processor(folder: Path) -> bool:
    return (folder / "preprocessor_config.json").is_file()


def in_own_names(model: nn.Module, saved: Any) -> Any:
    """transformers renames and merges tensors between its files and its models. Have it do so for these."""
    is_flat = isinstance(saved, dict) and all(isinstance(value, Tensor) for value in saved.values())
    if not hasattr(model, "base_model_prefix") or not is_flat:
        return saved
    parameters = {name for name, _ in model.named_parameters()}
    found = max((len(parameters & one.tensors.keys()) for one in find_copies(saved, model.state_dict())), default=0)
    if found == len(parameters):
        return saved
    with _transformers("transformers cannot read the checkpoint"):
        options = {"output_loading_info": True, "ignore_mismatched_sizes": True, "state_dict": dict(saved)}
        loaded, info = type(model).from_pretrained(None, config=copy.deepcopy(model.config), **options)  # type: ignore[attr-defined]
    state = {name: value for name, value in loaded.state_dict().items() if name not in info["missing_keys"]}
    # Tensors that were not loaded stand there by name and shape only, so that they are reported like any others.
    state |= {name: torch.empty(shape, device="meta") for name, shape, _ in info["mismatched_keys"]}
    state |= {name: saved.get(name, torch.empty(1, 1, device="meta")) for name in info["unexpected_keys"]}
    return state if len(parameters & state.keys()) > found else saved


def _sizes(settings: dict[str, Any]) -> dict[str, Any]:
    size, crop = settings["size"], settings.get("crop_size") if settings.get("do_center_crop") else None
    side, fraction = size.get("shortest_edge"), settings.get("crop_pct")
    if crop:
        resize = int((side or size["height"]) / (fraction or 1))
        return {"image_size": [crop["height"], crop["width"]], "resize": resize, "stretch": not side}
    if not side:
        return {"image_size": [size["height"], size["width"]], "stretch": True}
    if fraction and side >= 384:  # ConvNeXt's processor cuts nothing off at such sizes
        return {"image_size": side, "stretch": True}
    return {"image_size": side, "resize": int(side / (fraction or 1))}


def _normalisation(settings: dict[str, Any]) -> dict[str, list[float]]:
    """The processor's steps as one mean and deviation of values from 0 to 1."""
    scale = 255 * (settings["rescale_factor"] if settings.get("do_rescale") else 1)
    mean, std = (settings["image_mean"], settings["image_std"]) if settings.get("do_normalize") else (0, 1)
    shift = np.atleast_1d(mean) + bool(settings.get("rescale_offset"))
    divisor = np.atleast_1d(std) * (np.atleast_1d(settings["image_std"]) if settings.get("include_top") else 1)
    return {"mean": (shift / scale).tolist(), "std": (divisor / scale).tolist()}


@contextmanager
def _transformers(failure: str) -> Iterator[Any]:
    """The library, without its progress bars and reports, and with its errors as one line."""
    transformers = require("transformers", "stacks")
    logging = transformers.utils.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except (OSError, ValueError, KeyError, TypeError, AttributeError, ImportError) as error:
        raise QadmmError(f"{failure}: {str(error).strip().splitlines()[0]}") from error
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
