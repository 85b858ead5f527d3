"""The transformers folder around a packed file. docs/reference/file-format.md specifies it."""

import json
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.formats import packed_file
from qadmm.formats.model_folder.configs import write_config
from qadmm.formats.model_folder.origin import UNUSED_FILE
from qadmm.formats.model_folder.side_files import carry_side_files, side_files, write_modules
from qadmm.formats.model_folder.tensors import Carrier
from qadmm.formats.model_folder.writing import atomic_folder, file_bytes, write_tensors
from qadmm.formats.packed_file import PackedFile
from qadmm.model.naming import named_tensors
from qadmm.weights import Scheme

VERSION = 1
WEIGHTS = "packed.safetensors"

# Faced with an unknown quantization, transformers only warns, and goes on with random weights. But it refuses a
# `transformers_weights` that is no file name, and quotes it. So config.json has this, and the plug-in replaces it.
_FIELDS = {
    "quantization_config": {"quant_method": "qadmm", "version": VERSION},
    "transformers_weights": "this model is in qadmm's format. Run `import qadmm` before you open it",
}
_ENTRY = {"dtype": "bfloat16", "first": -128, "stride": 1, "radix": 256}  # the longest that a weight's header adds
_METADATA_BYTES = 200  # the format, the version and the checksums


def write(given: nn.Module, model: Any, contents: PackedFile, folder: Path, dtype: torch.dtype | None) -> None:
    """`contents` are those of the transformers `model`, which is the `given` one or its `whole_model`."""
    carrier, state = Carrier(model, dtype), named_tensors(model)
    tensors = {name: carrier.kept(name, value) for name, value in contents.tensors.items()}
    dtypes = {name: carrier.dtype_of(name, state[name]) for name in contents.dtypes} if dtype else contents.dtypes
    with atomic_folder(folder) as partial:
        packed_file.write(replace(contents, tensors=tensors, dtypes=dtypes), partial / WEIGHTS)
        if carrier.unused:
            write_tensors(dict(carrier.unused_tensors()), partial / UNUSED_FILE)
        write_config(model, partial, _FIELDS, dtype)
        write_modules(given, partial)
        carry_side_files(model, partial, folder)


def folder_bytes(model: Any, schemes: Mapping[str, Scheme], dtype: torch.dtype) -> int:
    """The size of the folder for these schemes, or a little more. The model may be on the meta device."""
    carrier, state = Carrier(model, dtype), named_tensors(model)
    first = {id(state[name]): name for name in schemes}
    aliases = {name: stored for name, one in state.items() if (stored := first.setdefault(id(one), name)) != name}
    floats = {name: one for name, one in state.items() if name not in schemes and name not in aliases}
    tensors = {name: carrier.kept(name, _empty(one.dtype, one.shape)) for name, one in floats.items()}
    for name, scheme in schemes.items():
        tensors |= {f"{name}:{key}": part for key, part in _parts(scheme).items()}
    header = {"weights": {name: scheme.to_json() | _ENTRY for name, scheme in schemes.items()}, "aliases": aliases}
    total = file_bytes(tensors, len(json.dumps(json.dumps(header, separators=(",", ":")))) + _METADATA_BYTES)
    total += file_bytes(dict(carrier.unused_tensors(empty=True))) if carrier.unused else 0
    with tempfile.TemporaryDirectory() as scratch:
        write_config(model, Path(scratch), _FIELDS, dtype)
        return total + sum(file.stat().st_size for file in (*Path(scratch).iterdir(), *side_files(model).values()))


def _parts(scheme: Scheme) -> dict[str, Tensor]:
    scales = {key: _empty(dtype, shape) for key, (dtype, shape) in scheme.stored_scales.items()}
    return {"codes": _empty(torch.uint8, (packed_file.code_bytes(scheme),)), **scales}


def _empty(dtype: torch.dtype, shape: Any) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")
