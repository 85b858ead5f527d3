"""Finds out before any training whether the model takes the images, and whether the run fits in memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from qadmm.errors import QadmmError
from qadmm.model.running import evaluating
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.memory import check_memory
from qadmm.recipes.vision.config import Config
from qadmm.recipes.vision.datasets import Dataset
from qadmm.recipes.vision.scoring import logits_of


def check_inputs_fit(config: Config, data: Dataset, hardware: Hardware) -> None:
    """Refuse inputs that are too large even without the model."""
    shape = " x ".join(map(str, data.input_shape))
    count = max(_images_a_step(config, data, hardware), 2)
    channels, *sides = data.input_shape
    needed = count * channels * (4 * math.prod(sides) + math.prod(side + 2 * data.config.shift for side in sides))
    check_memory(
        needed, f"A batch of {count} images of {shape}", "Lower data.image_size or data.shift.", hardware.device
    )


def check_model(model: nn.Module, classes: int, config: Config, data: Dataset, hardware: Hardware) -> None:
    inputs, _ = next(data.sample(2, hardware.device))
    with _trying(model, inputs):
        kept = _kept_for_backward(model, inputs) / len(inputs)
        output = model(inputs)
    scores = logits_of(output).shape
    if len(scores) != 2 or scores[0] != len(inputs):
        raise QadmmError(f"The model must return [images, classes] scores, but for 2 images it returns {list(scores)}.")
    if scores[1] != classes or classes < data.classes:
        keep = f", or keep its head with --set model.classes={scores[1]}" if scores[1] > data.classes else ""
        raise QadmmError(
            f"The model scores {scores[1]} classes, but the data has {data.classes}. "
            f"Build it for that many and give --new-head{keep}."
        )
    _check_training_fits(model, kept, config, data, hardware)


def count_scores(model: nn.Module, data: Dataset, device: torch.device) -> int:
    inputs, _ = next(data.sample(2, device))
    with _trying(model, inputs):
        output = model(inputs)
    return logits_of(output).shape[-1]


@contextmanager
def _trying(model: nn.Module, inputs: Tensor) -> Iterator[None]:
    try:
        with evaluating(model):
            yield
    except (RuntimeError, AssertionError, ValueError, TypeError, AttributeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise QadmmError(
            f"The model cannot take images of shape {list(inputs.shape[1:])}: {cause}. "
            "Set data.image_size or data.channels."
        ) from error


def _check_training_fits(model: nn.Module, kept: float, config: Config, data: Dataset, hardware: Hardware) -> None:
    """Both figures are lower bounds, so that no run is refused that would have fitted."""
    count, weights = _images_a_step(config, data, hardware), sum(p.numel() for p in model.parameters())
    activations = count * kept * hardware.precision.itemsize / 4
    what = f"Training {weights:,} parameters on batches of {count} images"
    way_on = "Lower --batch-size, pretrain.batch_size or data.image_size."
    check_memory(8 * weights + activations, what, way_on, hardware.device)
    calibration = min(config.quantize.calibration_images, len(data.train))
    way_on = "Lower quantize.calibration_images or data.image_size."
    needed = 4 * calibration * math.prod(data.input_shape)
    check_memory(needed, f"Calibrating on {calibration} images", way_on, hardware.device)


def _images_a_step(config: Config, data: Dataset, hardware: Hardware) -> int:
    sizes = [phase.batch_size for phase in (config.pretrain, config.train) if any(phase.epochs)]
    return min(max(sizes, default=0), len(data.train)) // hardware.world


def _kept_for_backward(model: nn.Module, inputs: Tensor) -> int:
    """The bytes of activations that a training step on `inputs` would hold. They are counted, and not kept."""
    sizes = {StorageWeakRef(tensor.untyped_storage()): 0 for tensor in (*model.parameters(), *model.buffers())}

    def count(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided and tensor.dim() and len(tensor) % len(inputs) == 0:
            sizes.setdefault(
                StorageWeakRef(tensor.untyped_storage()), min(tensor.nbytes, tensor.untyped_storage().nbytes())
            )
        return tensor.new_empty(0)

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        model(inputs)
    return sum(sizes.values())
