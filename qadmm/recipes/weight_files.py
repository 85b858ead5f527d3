"""Finds and reads pretrained weights: one file, an index of shards, or a Hugging Face folder."""

import json
import re
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from qadmm.errors import QadmmError, listed
from qadmm.formats import packed_file
from qadmm.recipes.memory import check_memory
from qadmm.recipes.torch_files import CONVERT, read_torch_file

_IN_A_FOLDER = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".th", ".ckpt", ".pth.tar")
_SAVE = "Load it with the library that wrote it, and save a state_dict with torch.save or safetensors."
_OTHER_FORMATS = {
    rb"version https://git-lfs": "is a Git LFS pointer, not the checkpoint. Run `git lfs pull`.",
    rb"(?i)\s*<(!doctype|html|\?xml)": "is a web page, not the checkpoint. Download it again.",
    rb"\x1f\x8b|\xfd7zXZ|BZh|\x28\xb5\x2f\xfd": "is compressed. Unpack it first.",
    rb"\x89HDF": f"is an HDF5 file, as Keras writes. {_SAVE}",
    rb"\x93NUMPY": f"is a NumPy array. {_SAVE}",
    rb"GGUF": f"is a GGUF file. {_SAVE}",
    rb"\x08[\x03-\x1f]\x12": f"seems to be an ONNX model. {_SAVE}",
    rb"(?s).{257}ustar": f"is a tar archive. Unpack it, unless torch 0.1 wrote it as a checkpoint. {CONVERT}",
}
"""How the files start that people give by mistake, and what to tell them."""


def read_weights(path: Path) -> Any:
    """The contents of a file, or the tensors of all shards as one mapping."""
    file = weights_file(path)
    shards = _shards(file)
    needed = sum(part.stat().st_size for part in shards or [file])
    check_memory(needed, f"The checkpoint {path}", "Save the model's state_dict alone, or use a larger machine.")
    if not shards:
        return _read_file(file)
    tensors: dict[str, Any] = {}
    for shard in shards:
        if not isinstance(part := _read_file(shard), dict):
            raise QadmmError(f"The shard {shard} holds no mapping from names to tensors.")
        tensors |= part
    return tensors


def weights_file(path: Path) -> Path:
    """The file or index that `path` stands for. One shard stands for the index beside it."""
    if path.is_dir():
        usual = [path / name for name in _IN_A_FOLDER if (path / name).is_file()]
        files = [file for file in sorted(path.iterdir()) if file.is_file() and not file.name.startswith(".")]
        indexes = [file for file in files if file.name.endswith(".index.json")]
        found = usual[:1] or indexes or [file for file in files if file.name.endswith(_SUFFIXES)]
        if len(found) != 1:
            held = f"several files of weights ({listed(file.name for file in found)})" if found else "no weights"
            raise QadmmError(f"{path} is a folder with {held}. Name the file with --checkpoint.")
        return found[0]
    if not path.is_file():
        raise QadmmError(f"There is no checkpoint at {path}.")
    index = path.with_name(re.sub(r"-\d+-of-\d+(?=\.)", "", path.name) + ".index.json")
    return index if "-of-" in path.name and index.is_file() else path


def read_json(path: Path) -> dict[str, Any]:
    try:
        contents = json.loads(path.read_bytes())
    except ValueError as error:
        raise QadmmError(f"{path} is not valid JSON: {error}.") from error
    if not isinstance(contents, dict):
        raise QadmmError(f"{path} does not hold a JSON object.")
    return contents


def _shards(index: Path) -> list[Path]:
    """The files that an index names, or none if this is no index."""
    if index.suffix.lower() != ".json":
        return []
    where = read_json(index).get("weight_map")
    if not isinstance(where, dict) or not where or not all(isinstance(name, str) for name in where.values()):
        raise QadmmError(f"{index} is JSON, but no index of shards: it has no weight_map. Name its folder instead.")
    names = sorted(set(where.values()))
    if outside := [name for name in names if Path(name).anchor or ".." in Path(name).parts]:
        raise QadmmError(f"The index {index} names files outside its folder: {listed(outside)}.")
    if missing := [name for name in names if not (index.parent / name).is_file()]:
        raise QadmmError(f"The index {index} names shards that are not beside it: {listed(missing)}.")
    return [index.parent / name for name in names]


def _read_file(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(512)
    if start[5:9] == b"\0\0\0{":
        return _read_safetensors(path)
    for pattern, fault in _OTHER_FORMATS.items():
        if re.match(pattern, start):
            raise QadmmError(f"{path} {fault}")
    return read_torch_file(path)


def _read_safetensors(path: Path) -> dict[str, Tensor]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            if (file.metadata() or {}).get("format") != "qadmm":
                return safetensors.torch.load_file(path)
    except safetensors.SafetensorError as error:
        raise QadmmError(f"{path} is truncated or damaged ({error}).") from error
    contents = packed_file.read(path)
    return {name: contents.value(name) for name in contents.shapes()}
