"""Calls the model on one batch, on any thread."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from qadmm.calibration.capture.offloading import loading_disabled
from qadmm.calibration.capture.padding import Padding
from qadmm.model import Inputs
from qadmm.model.batches import explaining, observable


class Caller:
    """Calls a model with the settings of the thread that made this: autocast, the default device, the CUDA stream."""

    def __init__(self, model: nn.Module, device: torch.device) -> None:
        self.model, self.device = model, device
        self.autocast = torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else None
        self._default_device = torch.get_default_device()
        self._stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def __call__(self, inputs: Inputs, index: int, watcher: Any, autocast: torch.dtype | None = None) -> Any:
        with ExitStack() as stack:
            if torch.get_default_device() != self._default_device:
                stack.enter_context(self._default_device)
            if dtype := self.autocast or autocast:
                stack.enter_context(torch.autocast(self.device.type, dtype, cache_enabled=False))
            if self._stream is not None:
                stack.enter_context(torch.cuda.device(self.device))
                stack.enter_context(torch.cuda.stream(self._stream))
            own = inputs.clone()  # a model may write to its input
            with explaining(self.model, inputs, index), watcher:
                return self.model(*own.args, **own.kwargs)


class Forward:
    """One batch, with its padding cleared. `index` names it in errors."""

    def __init__(self, caller: Caller, inputs: Inputs, index: int) -> None:
        self.caller, self.index = caller, index
        self.inputs = Padding(caller.model, inputs).cleared()
        self.padding = Padding(caller.model, self.inputs)

    def __call__(self, watcher: Any, autocast: torch.dtype | None = None) -> Any:
        return self.caller(self.inputs, self.index, watcher, autocast)


@contextmanager
def watchable(model: nn.Module) -> Iterator[None]:
    """Prepare a model for passes that are watched. On exit it is as it was, even the attributes that passes rebind."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for module in model.modules():
            stack.callback(vars(module).update, dict(vars(module)))
            settings = getattr(vars(module).get("config"), "__dict__", {})
            # transformers' other ways to run experts may copy an expert's weights for each token.
            if (way := settings.get("_experts_implementation_internal")) not in (None, "eager"):
                stack.callback(settings.update, {"_experts_implementation_internal": way})
                settings["_experts_implementation_internal"] = "eager"
        stack.enter_context(observable(model))
        stack.enter_context(loading_disabled(model))
        for parameter in model.parameters():
            if parameter.requires_grad and not parameter.is_inference():
                stack.callback(parameter.requires_grad_, True)
                parameter.requires_grad_(False)
        yield
