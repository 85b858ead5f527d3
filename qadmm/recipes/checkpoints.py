"""Loads pretrained weights in the forms that people save, without ever running code from the file."""

import argparse
import pickle
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed
from qadmm.formats import packed_file
from qadmm.model import check_finite

_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "module", "weights")
_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module"}
_CONVERT = (
    "If you trust the file, convert it once in Python: saved = torch.load(PATH, weights_only=False), then "
    "torch.save(saved.state_dict(), NEW_PATH), taking the model or its state_dict out first if `saved` is a dict."
)


def load_checkpoint(model: nn.Module, path: Path) -> None:
    """Fill the model, or name every key that does not fit and leave the model unchanged."""
    own = model.state_dict(keep_vars=True)
    names = {_unwrapped(name): name for name in own}
    candidates = [_strip_prefix(state, names) for state in _state_dicts(read_checkpoint(path))]
    if not candidates:
        raise QadmmError(f"{path} holds no state_dict: no mapping from names to tensors.")
    found = max(candidates, key=lambda state: len(state.keys() & names.keys()))
    state = {names.get(name, name): value for name, value in found.items()}
    given = {id(own[name]): value for name, value in state.items() if name in own}
    for name, tensor in own.items():
        if id(tensor) in given:
            state.setdefault(name, given[id(tensor)])  # safetensors keeps one name of a tied weight
        elif name.endswith("num_batches_tracked"):
            state[name] = tensor  # older than this counter
    _check_fit(own, state, path)
    check_finite((f"{name} of {path}", state[name]) for name, _ in model.named_parameters() if name in state)
    model.load_state_dict(state)


def read_checkpoint(path: Path) -> Any:
    if not path.is_file():
        raise QadmmError(f"There is no checkpoint at {path}.")
    with path.open("rb") as file:
        start = file.read(32)
    if start.startswith(b"version https://git-lfs"):
        raise QadmmError(f"{path} is a Git LFS pointer, not the checkpoint. Run `git lfs pull`.")
    return _read_safetensors(path) if start[8:9] == b"{" else _read_torch(path)


def _read_safetensors(path: Path) -> dict[str, Tensor]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            if (file.metadata() or {}).get("format") != "qadmm":
                return safetensors.torch.load_file(path)
    except safetensors.SafetensorError as error:
        raise QadmmError(f"{path} is truncated or damaged ({error}).") from error
    contents = packed_file.read(path)
    return {name: contents.value(name) for name in contents.shapes()}


class _Ignored(dict[Any, Any]):
    """Stands in for plain records beside the weights, such as NumPy scalars, so that their code never runs."""

    def __init__(self, *_: Any) -> None:
        super().__init__()


def _harmless() -> list[Any]:
    """Classes that training scripts often save beside the weights, and that only hold data."""
    import numpy as np

    scalar, array = np.float64(0).__reduce__()[0], np.zeros(0).__reduce__()[0]
    numpy = [(f, f"numpy.{core}.multiarray.{f.__name__}") for f in (scalar, array) for core in ("core", "_core")]  # type: ignore[union-attr]
    dtypes = [type(np.dtype(code)) for code in "?bhilqBefd"]
    paths = [(_Ignored, f"pathlib{local}.{kind}Path") for kind in ("Posix", "Windows") for local in ("", "._local")]
    return [argparse.Namespace, np.dtype, np.ndarray, *numpy, *dtypes, *paths]


def _read_torch(path: Path) -> Any:
    try:
        with torch.serialization.safe_globals(_harmless()), warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        culprit = re.search(r"GLOBAL (\S+)", str(error))
        if culprit and not _ends_in(path, culprit[1]):
            raise QadmmError(
                f"{path} is a pickled whole model or holds other Python objects ({culprit[1]}), "
                f"and opening it could run any code. {_CONVERT}"
            ) from error
        raise QadmmError(f"{path} is damaged, or is not a checkpoint that torch can read safely.") from error
    except Exception as error:  # a damaged file can fail anywhere in torch's readers
        if "TorchScript" in str(error):
            raise QadmmError(f"{path} is a TorchScript model. Save torch.jit.load(PATH).state_dict().") from error
        raise QadmmError(f"{path} is truncated, damaged or not a PyTorch checkpoint.") from error


def _ends_in(path: Path, name: str) -> bool:
    """Whether a legacy file is cut off within this name, which then looks like an unknown class."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2 * len(name)))
        return name.strip(".").encode() in file.read().replace(b"\n", b".")


def _state_dicts(saved: Any) -> Iterator[dict[str, Tensor]]:
    """Every mapping from names to tensors inside `saved`. The usual places come first, and so win over an EMA copy."""
    if isinstance(saved, Mapping):
        if tensors := {_unwrapped(k): v for k, v in saved.items() if isinstance(k, str) and isinstance(v, Tensor)}:
            yield tensors
        for key in sorted(saved, key=lambda key: key not in _USUAL_KEYS):
            yield from _state_dicts(saved[key])
    elif isinstance(saved, list | tuple):
        for item in saved:
            yield from _state_dicts(item)


def _unwrapped(name: str) -> str:
    *modules, last = name.split(".")
    return ".".join([*(part for part in modules if part not in _WRAPPERS), last])


def _strip_prefix(state: dict[str, Tensor], names: Mapping[str, str]) -> dict[str, Tensor]:
    """Take the model out of a larger module, such as Lightning's: keep the prefix under which most names match."""
    prefixes = dict.fromkeys(["", *(name[: dot.end()] for name in state for dot in re.finditer(r"\.", name))])
    best = max(prefixes, key=lambda prefix: sum(prefix + name in state for name in names))
    return {name.removeprefix(best): value for name, value in state.items() if name.startswith(best)}


def _check_fit(own: Mapping[str, Any], state: Mapping[str, Tensor], path: Path) -> None:
    tensors = {name: value for name, value in own.items() if isinstance(value, Tensor)}
    misshapen = [name for name, value in tensors.items() if name in state and state[name].shape != value.shape]
    faults = {
        "missing keys": [name for name in own if name not in state],
        "extra keys": [name for name in state if name not in own],
        "misshapen keys": [f"{n} (checkpoint {list(state[n].shape)}, model {list(own[n].shape)})" for n in misshapen],
    }
    found = [f"{fault} {listed(names)}" for fault, names in faults.items() if names]
    last = [name for name, value in tensors.items() if value.dim() > 1][-1:]
    for name in set(last) & set(misshapen):
        if state[name].shape[1:] == own[name].shape[1:]:
            found.append(f"it was trained for {len(state[name])} classes, and the model has {len(own[name])}")
    if found:
        raise QadmmError(f"{path} does not fit the model: {'; '.join(found)}.")
