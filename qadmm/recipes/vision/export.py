"""What a packed file says about its classifier, and `qadmm export`, which builds the classifier again from that."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic
import torch

from qadmm.errors import QadmmError
from qadmm.formats import packed_file
from qadmm.formats.onnx import export_onnx
from qadmm.recipes.memory import check_memory
from qadmm.recipes.output import refuse_to_replace
from qadmm.recipes.terminal import say
from qadmm.recipes.vision import models
from qadmm.recipes.vision.config import ModelConfig
from qadmm.recipes.vision.setup import Setup
from qadmm.runtime.saving import load

_METADATA = {"class_names": "class_names", "preprocessing": "inputs"}  # the name in ONNX of each of the notes


class _Notes(pydantic.BaseModel):
    """The part of a file's notes that `export` reads."""

    model: ModelConfig = ModelConfig()
    input_shape: tuple[pydantic.PositiveInt, ...] = ()


def notes_for(setup: Setup) -> dict[str, Any]:
    """The notes of a run's packed file. A shared file should not carry its author's folders, so no path is whole."""
    model, name = setup.architecture, setup.architecture.name or ""
    forms = {
        "auxiliary_heads": model.auxiliary_heads,
        "transform_input": model.transform_input,
        "wide_stem": model.wide_stem,
    }
    return {
        "model": {
            "name": Path(name).name + ("/" if models.kind_of(name) == "folder" else ""),
            "classes": setup.classes,
            "widths": model.widths,
            "input_dropout": model.input_dropout,
            "dropout": model.dropout,
            **{key: value for key, value in forms.items() if value is not None},
        },
        "input_shape": setup.data.input_shape,
        "inputs": setup.data.preparation(),
        "class_names": setup.data.class_names,
    }


def export(
    file: Path, out: Path | None, name: str | None, input_shape: tuple[int, ...] | None, *, overwrite: bool, exact: bool
) -> None:
    """Rebuild the model of a packed file and write it as ONNX."""
    out = out or file.with_suffix(".onnx")
    name = name and models.full_name(name)
    refuse_to_replace([file, *models.files_of(name or "")], [out, Path(f"{out}.data")], within=False)
    if out.exists() and not overwrite:
        raise QadmmError(f"{out} exists. Give --overwrite to replace it, or another --out.")
    contents = packed_file.read(file)
    config, shape = _read_notes(contents.notes, file, name, input_shape)
    classes = config.classes or [*contents.weights.values()][-1].layout.channels
    model = load(models.build_model(config, classes, shape).float(), file).eval()
    with torch.no_grad():  # a half-precision file is exported in float32, from the same codes
        for key, weight in contents.weights.items():
            model.get_parameter(key).copy_(weight.dequantize())
    about = {name: contents.notes[key] for name, key in _METADATA.items() if contents.notes.get(key)}
    export_onnx(model, contents.model_weights(), (torch.zeros(2, *shape),), out, exact=exact, metadata=about)
    say(f"Wrote {out} ({out.stat().st_size:,} bytes)")


def _read_notes(
    stored: Mapping[str, Any], file: Path, name: str | None, shape: tuple[int, ...] | None
) -> tuple[ModelConfig, tuple[int, ...]]:
    """The architecture and the shape of one input. What the user gave wins."""
    try:
        notes = _Notes.model_validate(stored)
    except pydantic.ValidationError as error:
        raise QadmmError(f"{file} is damaged: its description of the model cannot be read.") from error
    own = notes.model.name or ""
    if name is None and (not own or models.files_of(own) or own.endswith("/")):  # a file never chooses code or paths
        raise QadmmError(f"Say which model {file} holds, with --model {own or 'NAME or FILE.py:FUNCTION'}.")
    if not (shape := shape or notes.input_shape):
        raise QadmmError("Give the shape of one input, without the batch, such as --input-shape 3,224,224.")
    check_memory(8 * math.prod(shape), f"An input of shape {list(shape)}", "Give a smaller --input-shape.")
    return models.settled(notes.model.model_copy(update={"name": name or models.full_name(own)}), None), shape
