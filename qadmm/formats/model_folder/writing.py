"""Writes a folder atomically, and tensors as safetensors files of the size that transformers uses."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import safetensors.torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.files import PathLike
from qadmm.formats.model_folder.origin import SourceFolder

_WEIGHT_FILE = re.compile(r"(pytorch_model|model|packed|unused)(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?")
_EXPORTED = "qadmm", "compressed-tensors"
_SHARD_BYTES = 4 * 10**9
_INDEX = "model.safetensors.index.json"


@contextmanager
def atomic_folder(folder: PathLike, formats: Container[str | None] = _EXPORTED) -> Iterator[Path]:
    """Yield an empty folder, whose files move to `folder` only if the block succeeds.

    They replace the weights of an earlier export in one of these `formats`. Other files, such as a tokenizer's, stay.
    """
    target = Path(os.path.abspath(folder))  # noqa: PTH100 (resolve() would follow a link out of the user's folder)
    check_replaceable(target, formats)
    # Inside an existing folder, since that may be a mount point or have a parent that cannot be written.
    existed = target.exists()
    partial = (target if existed else target.parent) / f".{target.name}.{uuid.uuid4().hex[:8]}.partial"
    partial.mkdir(parents=True)
    try:
        yield partial
        for path in filter(Path.is_file, partial.rglob("*")):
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


def check_replaceable(folder: Path, formats: Container[str | None] = _EXPORTED) -> None:
    """Refuse a folder that holds a float model, or one in none of these formats, such as FP8 or GPTQ."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise QadmmError(f"Cannot write the folder {folder}: it is a file.")
    if _weight_files(folder) and not ((held := SourceFolder.at(folder)) and held.quantization in formats):
        raise QadmmError(f"{folder} holds another model's weights, which this would destroy. Choose another folder.")


def _move_in(partial: Path, target: Path) -> None:
    """The old weights go first, so that at no moment does a config describe weights that are not its own."""
    for path in _weight_files(target):
        path.unlink()
    for path in sorted(filter(Path.is_file, partial.rglob("*")), key=lambda path: path != partial / "config.json"):
        new = target / path.relative_to(partial)
        new.parent.mkdir(parents=True, exist_ok=True)
        path.replace(new)


def write_tensors(tensors: Mapping[str, Tensor], path: Path) -> None:
    try:
        safetensors.torch.save_file(dict(tensors), path, {"format": "pt"})
    except safetensors.SafetensorError as error:
        raise OSError(f"Cannot write the weights: {error}") from error


def write_shards(tensors: Iterable[tuple[str, Tensor]], folder: Path) -> None:
    """Write one file, or for a large model several and their index, holding one of them in memory at a time."""
    contents, total = [], 0
    for number, shard in enumerate(_shards((name, one.to("cpu", copy=True).contiguous()) for name, one in tensors)):
        write_tensors(shard, folder / str(number))
        contents.append(list(shard))
        total += sum(tensor.nbytes for tensor in shard.values())
        shard.clear()
    if len(contents) == 1:
        (folder / "0").rename(folder / "model.safetensors")
        return
    for number in range(len(contents)):
        (folder / str(number)).rename(folder / _shard_name(number, len(contents)))
    (folder / _INDEX).write_text(_index(contents, total), "utf-8")


def shards_bytes(tensors: Iterable[tuple[str, Tensor]]) -> int:
    """An upper bound on what `write_shards` writes, within a few bytes a tensor. They may be on the meta device."""
    shards = list(_shards(tensors))
    index = _index([list(shard) for shard in shards], 10**15) if len(shards) > 1 else ""
    return sum(map(file_bytes, shards)) + len(index)


def file_bytes(tensors: Mapping[str, Tensor], metadata: int = len('{"format":"pt"}')) -> int:
    """An upper bound on the size of a safetensors file, whose metadata takes so many bytes."""
    data = sum(tensor.nbytes for tensor in tensors.values())
    types = {dtype: name for name, dtype in safetensors.torch._TYPES.items()}
    entries = {
        name: {"dtype": types[tensor.dtype], "shape": list(tensor.shape), "data_offsets": [data, data]}
        for name, tensor in tensors.items()
    }
    return 16 + len(json.dumps({"__metadata__": 0} | entries, separators=(",", ":"))) + metadata + data


def _shard_name(number: int, count: int) -> str:
    return f"model-{number + 1:05}-of-{count:05}.safetensors"


def _index(contents: list[list[str]], total: int) -> str:
    files = {name: _shard_name(number, len(contents)) for number, names in enumerate(contents) for name in names}
    return json.dumps({"metadata": {"total_size": total}, "weight_map": files}, indent=2) + "\n"


def _shards(tensors: Iterable[tuple[str, Tensor]]) -> Iterator[dict[str, Tensor]]:
    shard: dict[str, Tensor] = {}
    size = 0
    for name, tensor in tensors:
        if shard and size + tensor.nbytes > _SHARD_BYTES:
            yield shard
            shard, size = {}, 0
        shard[name] = tensor
        size += tensor.nbytes
    yield shard
