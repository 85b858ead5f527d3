"""Reads a few batches of a transformers Trainer's own data, without disturbing its run."""

import inspect
import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from qadmm.distributed import share_from_first, world_size
from qadmm.errors import QadmmError
from qadmm.model import Inputs
from qadmm.model.naming import unwrapped

_EXAMPLES, _TOKENS, _ENTRIES = 512, 2**16, 2**25
"""Calibration takes batches until one of these is reached. The last counts pixels and audio frames."""
_FOR_THE_LOSS = {"label", "labels", "shift_labels", "num_items_in_batch", "return_loss"}


@contextmanager
def reading(loader: Any, seed: int) -> Iterator[Iterator[Any]]:
    """The loader's batches, the same at every call. torch's generator and accelerate's state stay as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            yield iter(loader)
        finally:
            if hasattr(loader, "gradient_state") and loader.gradient_state.active_dataloader is loader:
                loader.end()


def calibration_batches(trainer: Any, examples: int | None) -> list[Inputs]:
    """The model's arguments for the first training batches, on the CPU. All processes must call this."""
    with reading(trainer.get_train_dataloader(), trainer.args.seed) as batches:
        if (first := next(batches, None)) is None:
            raise QadmmError("The trainer has no training data to calibrate with.")
        found = model_inputs(trainer, first)
        count = torch.tensor(_batch_count(found, trainer.args.train_batch_size, examples))
        share_from_first([count], [None] if world_size() > 1 else [])  # some loaders communicate for each batch
        return found + [
            one for batch in itertools.islice(batches, int(count) - 1) for one in model_inputs(trainer, batch)
        ]


def model_inputs(trainer: Any, batch: Any) -> list[Inputs]:
    """The calls of the model that a training batch stands for, made so that it returns its scores and no loss."""
    if not isinstance(batch, Mapping):
        raise QadmmError(f"The trainer's batches are of type {type(batch).__name__}, not mappings. Give `calibration`.")
    if hasattr(trainer, "collect_features"):  # sentence-transformers runs the model on each column
        return [Inputs(features).to("cpu") for features in trainer.collect_features(dict(batch))[0]]
    model = unwrapped(trainer.model)
    return [Inputs(**without_labels(model, batch, trainer.label_names)).to("cpu")]


def without_labels(model: nn.Module, batch: Mapping[str, Any], label_names: list[str]) -> dict[str, Any]:
    """The keyword arguments. Labels stay where the model cannot run without them."""
    inner: Any = model.get_base_model() if hasattr(type(model), "get_base_model") else model  # type: ignore[operator]
    parameters = inspect.signature(inner.forward).parameters
    needed = {name for name, one in parameters.items() if one.default is one.empty}
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    inputs = {name: value for name, value in batch.items() if takes_any or name in parameters}
    is_seq2seq = getattr(getattr(inner, "config", None), "is_encoder_decoder", False)
    if is_seq2seq and "labels" in inputs and "decoder_input_ids" not in inputs:
        if hasattr(inner, "prepare_decoder_input_ids_from_labels"):
            inputs["decoder_input_ids"] = inner.prepare_decoder_input_ids_from_labels(labels=inputs["labels"])
        else:
            needed.add("labels")
    return {name: value for name, value in inputs.items() if name not in {*_FOR_THE_LOSS, *label_names} - needed}


def _batch_count(first: list[Inputs], batch_size: int, examples: int | None) -> int:
    if examples is not None:
        return math.ceil(examples / batch_size)
    arguments = [one.args[0] if one.args else one.kwargs for one in first]
    tokens = sum(one["input_ids"].numel() for one in arguments if "input_ids" in one)
    entries = sum(leaf.numel() for one in arguments for leaf in tree_leaves(dict(one)) if isinstance(leaf, Tensor))
    return math.ceil(min(_EXAMPLES / batch_size, _TOKENS / max(tokens, 1), _ENTRIES / max(entries, 1)))
