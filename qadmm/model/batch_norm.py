"""Finds a model's BatchNorm layers, and gathers their statistics anew."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode

from qadmm.model.running import each_batch, observable, run_batch
from qadmm.model.selection import check_finite

_BATCH_NORM = inspect.signature(F.batch_norm)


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
