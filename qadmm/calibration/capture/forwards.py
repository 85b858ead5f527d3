"""One batch's pass through a model whose torch functions are watched."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn

from qadmm.calibration.capture.blocks import checkpointed
from qadmm.calibration.capture.memory import trim_between_batches
from qadmm.calibration.capture.padding import Padding
from qadmm.model import Inputs
from qadmm.model.hooks import set_until_exit
from qadmm.model.offloading import Spill, loading_disabled
from qadmm.model.outputs import OutputKind, Reference
from qadmm.model.probing import Probe
from qadmm.model.running import Caller, observable


class Forward:
    """One batch, with its padding cleared."""

    def __init__(self, caller: Caller, inputs: Inputs, index: int) -> None:
        self.caller, self.given_index = caller, index
        self.index = index
        """Its place among the batches that are used, once some are joined or left out. Errors name the given one."""
        self.inputs = Padding(caller.model, inputs).cleared()
        self.padding = Padding(caller.model, self.inputs)
        self.size = max((tensor.numel() for tensor in inputs.tensors()), default=1) or 1
        """A number to which the activations are about proportional."""

    def __call__(self, watcher: Any, autocast: torch.dtype | None = None) -> Any:
        return self.caller(self.inputs, self.given_index, watcher, autocast)

    def backward(
        self, watcher: Any, probe: Probe, autocast: torch.dtype | None = None, kind: OutputKind | None = None
    ) -> None:
        """A forward and a backward pass. For an offloaded model, the blocks' inputs wait on disk in between."""

        def run() -> None:
            with torch.enable_grad():
                output = self(watcher, autocast)
                probe.backward(output, Reference(output, self.inputs, kind))

        trim_between_batches()
        if not watcher.inventory.offloaded:
            return run()
        with watcher.variant.saving_to(Spill()):
            with suppress(RuntimeError), checkpointed(self.caller.model, watcher):
                return run()
            watcher.rewind()  # a block that fills a cache cannot run twice, so all activations go to disk
            return run()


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
                set_until_exit(stack, parameter, "requires_grad", False)
        yield
