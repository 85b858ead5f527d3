"""Writes a folder that transformers opens: its configuration, and the step that puts new weights in place."""

import copy
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from qadmm.errors import QadmmError, require
from qadmm.files import PathLike
from qadmm.model.naming import named_tensors, plain_modules

_WEIGHT_FILE = re.compile(r"(pytorch_model|model|packed)(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?")


def transformers_model(model: nn.Module) -> Any:
    """The transformers model itself, from under DDP or torch.compile."""
    for prefix, module in plain_modules(model):
        if not prefix and hasattr(type(module), "save_pretrained") and hasattr(type(module), "config_class"):
            return module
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


def keep_in_float32(model: Any) -> None:
    """Widen the tensors of an empty model that its architecture keeps in float32, as transformers does on loading."""
    for part, dtype in model._get_dtype_plan(model.dtype).items():
        for name, tensor in named_tensors(model).items():
            if part in name and tensor.is_floating_point():
                tensor.data = tensor.data.to(dtype)


def write_config(model: Any, folder: Path, fields: dict[str, Any]) -> None:
    """Write the model's configuration files, with `fields` added to config.json. The model is not changed."""
    config = copy.deepcopy(model.config)
    config.architectures, config.dtype = [type(model).__name__], model.dtype
    vars(config).pop("quantization_config", None)
    config.save_pretrained(folder)
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | fields, indent=2, sort_keys=True) + "\n", "utf-8")
    if model.can_generate():  # its save_pretrained would refuse settings that many published models have
        model.generation_config.to_json_file(folder / "generation_config.json")


@contextmanager
def atomic_folder(folder: PathLike) -> Iterator[Path]:
    """Yield an empty folder, whose files move to `folder` only if the block succeeds.

    They replace the weights of an earlier export. Other files, such as a tokenizer's, stay.
    """
    target = Path(os.path.abspath(folder))  # noqa: PTH100 (resolve() would follow a link out of the user's folder)
    check_replaceable(target)
    # Inside an existing folder, since that may be a mount point or have a parent that cannot be written.
    existed = target.exists()
    partial = (target if existed else target.parent) / f".{target.name}.{uuid.uuid4().hex[:8]}.partial"
    partial.mkdir(parents=True)
    try:
        yield partial
        for path in partial.iterdir():
            path.chmod(partial.stat().st_mode & 0o666)  # safetensors ignores the umask
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        if existed:
            _move_in(partial, target)
        else:
            partial.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _weight_files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _WEIGHT_FILE.fullmatch(path.name)]


def check_replaceable(folder: Path) -> None:
    """Refuse a folder that holds a float model."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise QadmmError(f"Cannot write the folder {folder}: it is a file.")
    config = folder / "config.json"
    if _weight_files(folder) and not (config.is_file() and b'"quantization_config"' in config.read_bytes()):
        raise QadmmError(f"{folder} holds another model's weights, which this would destroy. Choose another folder.")


def _move_in(partial: Path, target: Path) -> None:
    """The old weights go first, so that at no moment does a config describe weights that are not its own."""
    for path in _weight_files(target):
        path.unlink()
    for path in sorted(partial.iterdir(), key=lambda path: path.name != "config.json"):
        path.replace(target / path.name)
