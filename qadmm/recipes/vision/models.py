"""Builds a model from its name: a built-in, a torchvision model, or a function in the user's file."""

import importlib.util
import math
import sys
from pathlib import Path

from torch import nn

from qadmm.errors import QadmmError, unknown
from qadmm.recipes.vision.config import DataConfig, ModelConfig
from qadmm.recipes.vision.networks import CifarResNet, mlp

_CIFAR_DEPTHS = {f"resnet{depth}": depth for depth in (20, 32, 44, 56, 110)}
_IMAGENET = {"channels": 3, "mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}


def is_user_code(name: str) -> bool:
    return ".py:" in name or name.endswith(".py")


def data_defaults(name: str, data: DataConfig) -> DataConfig:
    """Fill in what the config leaves open with the inputs that the named model usually takes."""
    usual: dict[str, object] = {}
    if name in _CIFAR_DEPTHS:
        usual = _IMAGENET | {"image_size": 32}
    elif name != "mlp" and not is_user_code(name):
        _check_torchvision_name(name)
        size = 299 if name == "inception_v3" else 224
        usual = _IMAGENET | {"image_size": size} | ({} if data.image_size else {"resize": round(size / 0.875)})
    return data.model_copy(update={key: value for key, value in usual.items() if getattr(data, key) is None})


def build_model(config: ModelConfig, classes: int, input_shape: tuple[int, ...]) -> nn.Module:
    """A model with random weights. Nothing is downloaded."""
    name = config.name or ""
    if name == "mlp":
        return mlp(config.widths, math.prod(input_shape), classes, config.input_dropout, config.dropout)
    if name in _CIFAR_DEPTHS:
        return CifarResNet(_CIFAR_DEPTHS[name], classes)
    if is_user_code(name):
        return _from_file(name)
    import torchvision

    _check_torchvision_name(name)
    options = {"init_weights": False} if name in ("googlenet", "inception_v3") else {}
    return torchvision.models.get_model(name, weights=None, num_classes=classes, **options)


def _check_torchvision_name(name: str) -> None:
    import torchvision

    names = torchvision.models.list_models(torchvision.models)
    if name not in names:
        raise unknown("model", name, ["mlp", *_CIFAR_DEPTHS, "FILE.py:FUNCTION", *names])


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
