"""Checks an ONNX model and writes it atomically."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import onnx
from onnxscript import ir

from qadmm.errors import QadmmError
from qadmm.files import PathLike, atomic_write

_LARGEST_FILE = 2**31 - 2**26  # protobuf's limit, less some room for the graph


def as_text(metadata: Mapping[str, Any] | None) -> dict[str, str]:
    """ONNX's metadata holds only strings, so anything else is written as JSON."""
    try:
        items = dict(metadata or {}).items()
        return {str(key): one if isinstance(one, str) else json.dumps(one, ensure_ascii=False) for key, one in items}
    except (TypeError, ValueError) as error:
        raise QadmmError(f"`metadata` must map names to strings or to what JSON can hold: {error}") from error


def write(model: ir.Model, path: PathLike, metadata: Mapping[str, str]) -> None:
    """Write one file. Where that cannot hold the tensors, they go to a second one with ".data" added to the name."""
    ir.passes.common.ClearMetadataAndDocStringPass()(model)  # stack traces, with the paths of the user's machine
    for value in (*model.graph.inputs, *model.graph.outputs, *model.graph.initializers.values()):
        value.metadata_props.clear()
    model.metadata_props.update(metadata)
    tensors = [value.const_value for graph in model.graphs() for value in graph.initializers.values()]
    size = sum(tensor.nbytes for tensor in tensors if tensor is not None)
    data = f"{Path(path).name}.data" if size > _LARGEST_FILE else None
    with atomic_write(path) as partial, tempfile.TemporaryDirectory(prefix=".", dir=partial.parent) as folder:
        draft = Path(folder, "draft.onnx")
        ir.save(model, draft, external_data=data)
        try:
            onnx.checker.check_model(draft, full_check=True)
        except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError) as error:
            raise QadmmError(f"The traced graph is not valid ONNX: {error}") from error
        draft.replace(partial)
        if data is not None:
            Path(folder, data).replace(partial.with_name(data))
