"""Writes a transformers model as the folder of ONNX files that optimum and sentence-transformers open."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from onnxscript import ir
from torch import Tensor, nn

from qadmm.errors import QadmmError, warn_user
from qadmm.files import PathLike
from qadmm.formats import model_folder
from qadmm.formats.onnx import decoders, writing
from qadmm.formats.onnx.graphs import Export
from qadmm.formats.onnx.layout import BATCH, DECODER, ENCODER, LENGTH, MODEL
from qadmm.formats.onnx.settings import is_language_model
from qadmm.weights import QuantizedWeight

_NOT_FOR_THE_ENCODER = "label", "decoder_", "special_tokens_mask", "offset_mapping"
_EXAMPLE_ROWS = 2


def write_folder(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    example: Mapping[str, Any],
    folder: PathLike,
    processor: Any,
    **kernels: bool,
) -> None:
    inner = model_folder.transformers_model(model)
    export, inputs = Export(inner, weights, **kernels), _inputs(inner, example)
    with model_folder.atomic_folder(folder, formats=()) as partial:
        model_folder.write_modules(model, partial)
        if processor is not None:
            processor.save_pretrained(partial)
        model_folder.write_config(inner, partial, {}, torch.float32)
        model_folder.carry_side_files(inner, partial, Path(folder))
        metadata = writing.as_text(_metadata(inner, [partial, Path(folder)]))
        for name, graph in _graphs(export, inner, inputs):
            writing.write(graph, partial / name, metadata)
        written = {path.name for path in partial.iterdir()}
    for stale in {name + ending for name in (MODEL, ENCODER, DECODER) for ending in ("", ".data")} - written:
        Path(folder, stale).unlink(missing_ok=True)
    export.warn(dispensable=[name for name, _ in inner.named_parameters() if "pooler." in name])


def _inputs(model: Any, example: Mapping[str, Any]) -> dict[str, Tensor]:
    if not isinstance(example, Mapping):
        raise QadmmError(f"The example must be a batch from the tokenizer or processor, not {type(example).__name__}.")
    ignored = (*_NOT_FOR_THE_ENCODER, *["attention_mask"] * (model.config.model_type == "whisper"))
    inputs = {
        name: one[:_EXAMPLE_ROWS].to(model.device, model.dtype if one.is_floating_point() else None)
        for name, one in example.items()
        if isinstance(one, Tensor) and one.dim() > 1 and not name.startswith(ignored)
    }
    if not inputs:
        raise QadmmError('The example holds no batch of tensors. Call the tokenizer with return_tensors="pt".')
    return inputs


def _graphs(export: Export, model: Any, inputs: dict[str, Tensor]) -> Iterator[tuple[str, ir.Model]]:
    if is_language_model(model) and decoders.has_plain_cache(model):
        if model.config.get_text_config() is not model.config:
            warn_user("The ONNX file holds only the text model, so it cannot carry a vision or audio tower.")
        yield MODEL, decoders.causal_graph(export, model)
    elif model.can_generate() and model.config.is_encoder_decoder:
        yield ENCODER, export.graph(inputs, _axes(inputs), decoders.encode)
        yield DECODER, decoders.seq2seq_graph(export, model, inputs)
    else:
        export.drops_cache = model.can_generate()
        yield MODEL, export.graph(inputs, _axes(inputs), _task_outputs)


def _axes(inputs: Mapping[str, Tensor]) -> list[dict[int, str]]:
    """The second axis is a length in tokens, in samples of sound, and in whatever has a mask along it."""
    masked = inputs["attention_mask"].shape if "attention_mask" in inputs else None
    return [
        {0: BATCH, 1: LENGTH} if name != "pixel_values" and (one.dim() == 2 or one.shape[:2] == masked) else {0: BATCH}
        for name, one in inputs.items()
    ]


def _task_outputs(model: Any, **inputs: Tensor) -> dict[str, Tensor]:
    """The logits or the last hidden states, first. No tool reads a text model's pooler, which is often untrained."""
    no_cache = {"use_cache": False} if getattr(model.config.get_text_config(), "use_cache", False) else {}
    outputs = model(**inputs, **no_cache, return_dict=True)
    ignored = ("encoder_", *["pooler_output"] * ("input_ids" in inputs and "last_hidden_state" in outputs))
    return {name: one for name, one in outputs.items() if isinstance(one, Tensor) and not name.startswith(ignored)}


def _metadata(model: Any, folders: list[Path]) -> dict[str, Any]:
    """What a program needs that has the ONNX file alone."""
    metadata: dict[str, Any] = {}
    if any(word in type(model).__name__ for word in ("Classification", "Detection", "Segmentation")):
        metadata["class_names"] = [name for _, name in sorted(model.config.id2label.items())]
    files = [folder / name for folder in folders for name in ("preprocessor_config.json", "processor_config.json")]
    if file := next(filter(Path.is_file, files), None):
        settings = json.loads(file.read_bytes())
        metadata["preprocessing"] = {key: one for key, one in settings.items() if key != "mel_filters"}
    return metadata
