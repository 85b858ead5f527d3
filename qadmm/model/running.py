"""Runs a model on batches in the forms that users have."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from qadmm.errors import QadmmError, is_out_of_memory
from qadmm.model.hooks import set_until_exit, uncompiled
from qadmm.model.inputs import Inputs, as_inputs, explain, warn_of_dropped_inputs


def each_batch(batches: Iterable[Any], purpose: str) -> Iterator[Any]:
    """Go through `batches` once, refusing a single batch and none at all. `purpose` reads like "calibrate"."""
    is_iterable = hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")
    if isinstance(batches, Tensor | Mapping | str) or not is_iterable:
        raise QadmmError(
            f"`batches` must be an iterable of batches, not {type(batches).__name__}. Put a single batch in a list."
        )
    empty = True
    for batch in batches:
        empty = False
        yield batch
    if empty:
        raise QadmmError(f"There are no batches to {purpose} with. Is the iterator used up?")


def input_device(model: nn.Module) -> torch.device:
    """Where the model's first parameter is. If all are offloaded, accelerate's hooks move the inputs from the CPU."""
    return next((one.device for one in model.parameters() if not one.is_meta), torch.device("cpu"))


def read_batch(model: nn.Module, batch: Any, *, move: bool = True) -> Inputs:
    """The model's arguments, moved to its device. Warns if a tuple's later items look like inputs."""
    warn_of_dropped_inputs(model, batch)
    return as_inputs(batch).to(input_device(model)) if move else as_inputs(batch)


def run_batch(model: nn.Module, batch: Any, index: int | None = None, mode: TorchFunctionMode | None = None) -> Any:
    """The model's output for a batch of any form, under `mode`. The batch is copied, since a model may write to it.

    A failure is a QadmmError that names batch `index` and the way on.
    """
    inputs = read_batch(model, batch)
    own = inputs.clone()
    with explaining(model, inputs, index), mode or nullcontext():
        return model(*own.args, **own.kwargs)


class Caller:
    """`run_batch` on any thread, with the autocast, default device and CUDA stream of the thread that made this."""

    def __init__(self, model: nn.Module, device: torch.device) -> None:
        self.model, self.device = model, device
        self.autocast = torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else None
        self._default_device = torch.get_default_device()
        self._stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def __call__(self, inputs: Inputs, index: int, mode: TorchFunctionMode, autocast: torch.dtype | None = None) -> Any:
        with ExitStack() as stack:
            if torch.get_default_device() != self._default_device:
                stack.enter_context(self._default_device)
            if dtype := self.autocast or autocast:
                stack.enter_context(torch.autocast(self.device.type, dtype, cache_enabled=False))
            if self._stream is not None:
                stack.enter_context(torch.cuda.device(self.device))
                stack.enter_context(torch.cuda.stream(self._stream))
            return run_batch(self.model, inputs, index, mode)


@contextmanager
def explaining(model: nn.Module, inputs: Inputs, index: int | None = None) -> Iterator[None]:
    """Turn what the model raises in the block into a QadmmError. A lack of memory is not the fault of the form."""
    try:
        yield
    except Exception as error:
        if isinstance(error, QadmmError | Warning) or is_out_of_memory(error):
            raise
        raise explain(model, inputs, index, error) from error


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode without gradients, and give each module its own mode back on exit."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def observable(model: nn.Module) -> Iterator[None]:
    """Eval mode, without compilation, and without transformers' key-value cache, which would grow with depth."""
    with ExitStack() as stack:
        stack.enter_context(evaluating(model))
        stack.enter_context(uncompiled())
        for module in model.modules():
            config: Any = vars(module).get("config")
            if getattr(config, "use_cache", None) is True:
                set_until_exit(stack, config, "use_cache", False)
        yield
