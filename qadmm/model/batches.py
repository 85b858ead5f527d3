"""Runs a model on batches in the forms that users have, and refreshes BatchNorm from them."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode

from qadmm.errors import QadmmError, is_out_of_memory
from qadmm.model.inputs import Inputs, as_inputs, explain, warn_of_dropped_inputs
from qadmm.model.selection import check_finite

_BATCH_NORM = inspect.signature(F.batch_norm)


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


def read_batch(model: nn.Module, batch: Any) -> Inputs:
    """The model's arguments, on its device. Warns if a tuple's later items look like inputs."""
    warn_of_dropped_inputs(model, batch)
    return as_inputs(batch).to(input_device(model))


def run_batch(model: nn.Module, batch: Any, index: int | None = None) -> Any:
    """The model's output for a batch of any form. A failure is a QadmmError that names batch `index` and the way on."""
    inputs = read_batch(model, batch)
    with explaining(model, inputs, index):
        return model(*inputs.args, **inputs.kwargs)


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
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for module in model.modules():
            config: Any = vars(module).get("config")
            if getattr(config, "use_cache", None) is True:
                stack.callback(setattr, config, "use_cache", True)
                config.use_cache = False
        yield


def batch_norms(model: nn.Module) -> list[_BatchNorm]:
    return [module for module in model.modules() if isinstance(module, _BatchNorm) and module.track_running_stats]


def refresh_batch_norm(model: nn.Module, batches: Iterable[Any]) -> dict[_BatchNorm, int]:
    """Gather BatchNorm statistics anew for the current weights, with dropout off and batches weighted by size.

    Returns the number of values that each channel of each layer saw. SyncBatchNorm does not communicate here, so
    processes may have unequal numbers of batches. On any failure the old statistics stay.
    """
    norms = batch_norms(model)
    if not norms:
        return {}
    saved = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers(recurse=False)]
    averaging = _Averaging(norms)
    try:
        with observable(model):
            for norm in norms:
                norm.training = not isinstance(norm, nn.SyncBatchNorm)  # a subclass may update in its own way
            for index, batch in enumerate(each_batch(batches, "refresh BatchNorm")):
                with averaging:
                    run_batch(model, batch, index)
        check_finite(
            [("the refreshed BatchNorm statistics", torch.stack([new.float().sum().cpu() for new, _ in saved]))]
        )
    except BaseException:
        for buffer, old in saved:
            buffer.copy_(old)
        raise
    return averaging.seen


class _Averaging(TorchFunctionMode):
    """Makes each of these layers update its statistics, with the momentum that weighs all values alike."""

    def __init__(self, norms: Sequence[_BatchNorm]) -> None:
        super().__init__()
        self.seen = dict.fromkeys(norms, 0)
        self._norms = {id(norm.running_mean): norm for norm in norms}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        if func is not F.batch_norm:
            return func(*args, **kwargs or {})
        call = _BATCH_NORM.bind(*args, **kwargs or {}).arguments
        if (norm := self._norms.get(id(call["running_mean"]))) is not None:
            count = call["input"].numel() // call["input"].shape[1]
            call["training"] = count > 1  # a single value has no variance
            if count > 1:
                self.seen[norm] += count
                call["momentum"] = count / self.seen[norm]
        return func(**call)
