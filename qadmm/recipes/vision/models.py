"""Builds a model from its name, and knows the inputs that it usually takes."""

import importlib.util
import itertools
import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from qadmm.errors import QadmmError, require, unknown
from qadmm.recipes.copies import find_copies
from qadmm.recipes.memory import check_memory
from qadmm.recipes.vision import hub_models, timm_models
from qadmm.recipes.vision.config import ModelConfig
from qadmm.recipes.vision.networks import CifarResNet, mlp

IMAGENET = {"channels": 3, "mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
_CIFAR_DEPTHS = {f"resnet{depth}": depth for depth in (20, 32, 44, 56, 110)}

Kind = Literal["built-in", "code", "folder", "timm", "torchvision"]


def kind_of(name: str) -> Kind:
    """`name` is one that `full_name` gave."""
    if name == "mlp" or name in _CIFAR_DEPTHS:
        return "built-in"
    if ".py:" in name or name.endswith(".py"):
        return "code"
    if name.startswith(timm_models.PREFIX):
        return "timm"
    return "folder" if Path(name).is_absolute() else "torchvision"


def files_of(name: str) -> list[str]:
    """The user's file or folder that a model is built from, if there is one."""
    return {"code": [name.rpartition(":")[0] or name], "folder": [name]}.get(kind_of(name), [])


def full_name(name: str, has_weights: bool = True, download: bool = False) -> str:
    """What the user typed, in a form that means the same from any folder. A model on the hub becomes its folder.

    If the run `has_weights` from elsewhere, timm/NAME stands for the architecture alone.
    """
    path = Path(name).expanduser()
    if kind_of(name) in ("built-in", "timm"):
        return name
    if kind_of(name) == "code":
        return str(path.resolve())
    if name in _torchvision().names():
        return name
    if (path / "config.json").is_file():
        return str(path.resolve())
    in_timm = timm_models.names()
    wants_hub = name.startswith("timm/") and (download or not has_weights)
    if name.removeprefix("timm/").partition(".")[0] in in_timm and not wants_hub:
        return timm_models.PREFIX + name.removeprefix("timm/")
    if path.is_dir():
        raise QadmmError(f"The folder {name} has no config.json. Give --model NAME, and the folder as --checkpoint.")
    if "/" in name and not path.exists():
        require("transformers", "stacks")
        from qadmm.recipes.language.source import locate

        return str(locate(name, download).resolve())
    error = unknown("model", name, ["mlp", *_CIFAR_DEPTHS, "FILE.py:FUNCTION", *_torchvision().names(), *in_timm])
    more = "" if in_timm else ' For timm\'s models, run in a clone of qadmm: pip install ".[timm]"'
    raise QadmmError(f"{error} A model on the Hugging Face hub is named OWNER/NAME.{more}")


def settled(config: ModelConfig, saved: Any) -> ModelConfig:
    """Fill in what follows from the checkpoint, whose contents are `saved`."""
    name = config.name or ""
    if kind_of(name) == "folder":
        return config.model_copy(update={"name": timm_models.name_in(Path(name)) or name})
    if kind_of(name) != "torchvision":
        return config
    if saved is not None and _is_timms(config, saved):
        return config.model_copy(update={"name": timm_models.PREFIX + name})
    form = _torchvision().read_form(config, saved)
    return config.model_copy(update={key: value for key, value in form.items() if getattr(config, key) is None})


def usual_inputs(config: ModelConfig, saved: Any, folder: Path | None) -> dict[str, Any]:
    """Values for the keys of [data]. `folder` is the one that describes the model, if there is one."""
    name = config.name or ""
    if name in _CIFAR_DEPTHS:
        return IMAGENET | {"image_size": 32}
    if kind_of(name) == "timm":
        return timm_models.usual_inputs(name, folder)
    if kind_of(name) == "torchvision":
        return _torchvision().usual_inputs(config, saved)
    if folder and (in_timm := timm_models.name_in(folder)):
        return timm_models.usual_inputs(in_timm, folder)
    return hub_models.usual_inputs(folder) if folder else {}


def build_model(config: ModelConfig, classes: int, input_shape: tuple[int, ...]) -> nn.Module:
    """A model with random weights, unless the user's function loads some."""
    name = config.name or ""
    if name == "mlp":
        sizes = [math.prod(input_shape), *config.widths, classes]
        what = f"An mlp with layers of {', '.join(f'{size:,}' for size in sizes)} values"
        check_memory(4 * sum(map(math.prod, itertools.pairwise(sizes))), what, "Lower data.image_size or model.widths.")
        return mlp(config.widths, sizes[0], classes, config.input_dropout, config.dropout)
    if name in _CIFAR_DEPTHS:
        return CifarResNet(_CIFAR_DEPTHS[name], classes)
    if kind_of(name) == "code":
        return _from_file(name)
    if kind_of(name) == "folder":
        return hub_models.build(Path(name), classes)
    try:
        if kind_of(name) == "timm":
            return timm_models.build(name, classes, input_shape)
        return _torchvision().build(config, classes, input_shape)
    except AssertionError as error:
        raise QadmmError(f"{name} cannot take images of shape {list(input_shape)}: {error}") from error


def _torchvision() -> Any:
    """Imported on demand, as that takes a second."""
    from qadmm.recipes.vision import torchvision_models

    return torchvision_models


def _is_timms(config: ModelConfig, saved: Any) -> bool:
    """Whether a name that both libraries have, such as efficientnet_b0, means timm's: its tensors' names fit better."""

    def share_found(name: str) -> float:
        with suppress(NotImplementedError, RuntimeError), torch.device("meta"):  # RegNets compute while they are built
            own = build_model(config.model_copy(update={"name": name}), 2, (3, 224, 224)).state_dict()
            return max(
                (len(copy.tensors.keys() & own.keys()) / len(own) for copy in find_copies(saved, own)), default=0
            )
        return 1

    name = config.name or ""
    share = share_found(name)
    return share < 0.5 and name in timm_models.names() and share_found(timm_models.PREFIX + name) > share


def _from_file(name: str) -> nn.Module:
    file, _, function = name.rpartition(":")
    if not file.endswith(".py"):
        raise QadmmError(f"Name the function that builds the model too: {name}:FUNCTION.")
    path = Path(file).resolve()
    spec = importlib.util.spec_from_file_location(f"qadmm_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise QadmmError(f"There is no Python file at {file}.")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # the file may import its neighbours
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
        model = getattr(module, function)() if hasattr(module, function) else None
    except Exception as error:
        raise QadmmError(f"{name} failed with {type(error).__name__}: {error}") from error
    if not hasattr(module, function):
        raise unknown(f"function in {file}:", function, [key for key, value in vars(module).items() if callable(value)])
    if not isinstance(model, nn.Module):
        raise QadmmError(f"{name} returned {type(model).__name__}, not a torch.nn.Module.")
    return model
