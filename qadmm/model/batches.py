"""Runs a model on batches in the forms that users have, and refreshes BatchNorm from them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_map_only

from qadmm.errors import QadmmError
from qadmm.model.selection import check_finite


def batch_arguments(batch: Any, device: torch.device) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A model's arguments, on `device`, from a tensor, a sequence that starts with the input, or a mapping."""
    if isinstance(batch, tuple | list) and batch:
        batch = batch[0]
    elif not isinstance(batch, Tensor | Mapping):
        raise QadmmError(
            "A batch must be a tensor, a tuple or list that starts with the input, or a mapping of keyword "
            f"arguments, not {type(batch).__name__}."
        )
    arguments = ((), dict(batch)) if isinstance(batch, Mapping) else ((batch,), {})
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), arguments)


def run_batch(model: nn.Module, batch: Any) -> Any:
    args, kwargs = batch_arguments(batch, next(model.parameters()).device)
    return model(*args, **kwargs)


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


def batch_norms(model: nn.Module) -> list[_BatchNorm]:
    return [module for module in model.modules() if isinstance(module, _BatchNorm) and module.track_running_stats]


def refresh_batch_norm(model: nn.Module, batches: Iterable[Any]) -> None:
    """Gather BatchNorm statistics anew for the current weights, with dropout off and batches weighted by size.

    On any failure the old statistics stay.
    """
    norms = batch_norms(model)
    if not norms:
        return
    saved = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers(recurse=False)]
    momenta = [norm.momentum for norm in norms]
    seen = dict.fromkeys(norms, 0)

    def weigh(norm: Any, inputs: tuple[Tensor, ...]) -> None:
        count = inputs[0].numel() // inputs[0].shape[1]
        norm.training = count > 1  # a single value has no variance
        if norm.training:
            seen[norm] += count
            norm.momentum = count / seen[norm]

    hooks = [norm.register_forward_pre_hook(weigh) for norm in norms]
    try:
        with evaluating(model):
            empty = True
            for batch in batches:
                run_batch(model, batch)
                empty = False
        if empty:
            raise QadmmError("There are no batches to refresh BatchNorm with. Is the iterator used up?")
        check_finite(
            [("the refreshed BatchNorm statistics", torch.stack([new.float().sum().cpu() for new, _ in saved]))]
        )
    except BaseException:
        for buffer, old in saved:
            buffer.copy_(old)
        raise
    finally:
        for norm, momentum, hook in zip(norms, momenta, hooks, strict=True):
            norm.momentum = momentum
            hook.remove()
