"""Reads a transformers model, and builds one without weights."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, require
from qadmm.model.naming import named_tensors, unwrapped


def is_sentence_model(model: nn.Module) -> bool:
    """Whether it is one of sentence-transformers' chains of modules, with a transformers model in the first."""
    return isinstance(model, nn.Sequential) and hasattr(model, "save") and hasattr(model[0], "auto_model")


def transformers_model(model: nn.Module) -> Any:
    """The transformers model itself, from under DDP, torch.compile or a SentenceTransformer."""
    inner = unwrapped(model)
    if is_sentence_model(inner):
        inner = unwrapped(next(inner.children()).auto_model)  # type: ignore[arg-type]
    if hasattr(type(inner), "save_pretrained") and hasattr(type(inner), "config_class"):
        return inner
    hint = " Merge its adapters first, with merge_and_unload()." if hasattr(model, "merge_and_unload") else ""
    raise QadmmError(f"This format holds a transformers model, and {type(model).__name__} is not one.{hint}")


def value_of(model: nn.Module, name: str) -> Tensor:
    """A parameter or buffer, also where accelerate has offloaded it."""
    parent, _, attribute = name.rpartition(".")
    module = model.get_submodule(parent)
    value = getattr(module, attribute).detach()
    if value.is_meta and hasattr(module, "_hf_hook"):
        with require("accelerate.utils", "language").align_module_device(module):
            value = getattr(module, attribute).detach()
    if value.is_meta:
        raise QadmmError(f"{name} is on the meta device and has no values.")
    return value


def skeleton(kind: Any, config: Any, dtype: torch.dtype) -> Any:
    """The model that `from_pretrained` would build for a float checkpoint, on the meta device."""
    config = copy.deepcopy(config)
    vars(config).pop("quantization_config", None)
    with torch.device("meta"):
        model = kind._from_config(config, dtype=dtype)
    keep_in_float32(model)
    return model.eval()


def keep_in_float32(model: Any) -> None:
    """Widen the tensors of an empty model that its architecture keeps in float32, as transformers does on loading."""
    for part, dtype in model._get_dtype_plan(model.dtype).items():
        for name, tensor in named_tensors(model).items():
            if part in name and tensor.is_floating_point():
                tensor.data = tensor.data.to(dtype)
