"""Checks an ONNX model and writes it atomically."""

import tempfile
from pathlib import Path

import onnx
from onnxscript import ir

from qadmm.errors import QadmmError
from qadmm.files import PathLike, atomic_write

_LARGEST_FILE = 2**31 - 2**26  # protobuf's limit, less some room for the graph


def write(model: ir.Model, path: PathLike) -> None:
    """Write one file. Where that cannot hold the tensors, they go to a second one with ".data" added to the name."""
    ir.passes.common.ClearMetadataAndDocStringPass()(model)  # stack traces, with the paths of the user's machine
    for value in (*model.graph.inputs, *model.graph.outputs, *model.graph.initializers.values()):
        value.metadata_props.clear()
    size = sum(value.const_value.nbytes for value in model.graph.initializers.values() if value.const_value is not None)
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
