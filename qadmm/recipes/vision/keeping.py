"""Keeps a run's calibrated start, so that training never hands over a model that is worse on the validation images."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from qadmm.formats import packed_file
from qadmm.model import model_weights
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.vision.datasets import Dataset
from qadmm.recipes.vision.scoring import accuracy_and_loss
from qadmm.runtime.saving import load_contents, pack_model
from qadmm.weights import ModelWeights


def describe_start(model: nn.Module, weights: ModelWeights, data: Dataset, hardware: Hardware) -> dict[str, Any]:
    """What a checkpoint keeps of the quantized model: its packed file, and its score. All processes must call this."""
    with tempfile.TemporaryDirectory() as folder:
        packed_file.write(pack_model(model, weights), file := Path(folder, "start.safetensors"))
        packed = torch.frombuffer(bytearray(file.read_bytes()), dtype=torch.uint8)
    return {"packed": packed, "rounded": list(weights.rounded), "validation": _score(model, data, hardware)}


def keep_better(
    model: nn.Module, weights: ModelWeights, start: dict[str, Any], data: Dataset, hardware: Hardware
) -> tuple[ModelWeights, dict[str, Any]]:
    """Put the start back into the trained model if it is more accurate, or as accurate with a lower loss.

    Returns the weights that the model then holds, and the choice for the report.
    """
    first, last = start["validation"], _score(model, data, hardware)
    is_gain = (last["accuracy"], -last["loss"]) >= (first["accuracy"], -first["loss"])
    choice = {"kept": "trained" if is_gain else "calibrated", "validation": {"calibrated": first, "trained": last}}
    if is_gain:
        return weights, choice
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "start.safetensors")).write_bytes(start["packed"].numpy().tobytes())
        contents = packed_file.read(file)
    load_contents(model, contents, file, packed=False)
    return model_weights(model, contents.weights, rounded=start["rounded"], activations=contents.activations), choice


def _score(model: nn.Module, data: Dataset, hardware: Hardware) -> dict[str, float]:
    assert data.validation is not None
    accuracy, loss = accuracy_and_loss(model, data, data.validation, hardware)
    return {"accuracy": accuracy, "loss": loss}
