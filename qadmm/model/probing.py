"""Backward passes that need no labels, from a random probe of the output (see `Reference.probe`)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.model.outputs import Reference


class Probe:
    """With g a gradient that this gives, a small change Δ of that tensor moves the output by a KL of E[(g·Δ)²] / 2."""

    def __init__(self, seed: int = 0) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        with torch.inference_mode(False):  # every graph starts here, so that no parameter's gradient is computed
            self._anchor = torch.zeros((), device="cpu", requires_grad=True)

    def observe(self, tensor: Tensor, on_gradient: Callable[[Tensor], object]) -> Tensor:
        """The tensor to go on with, so that `backward` hands its gradient to a function."""
        if not torch.is_grad_enabled():  # as under the model's own no_grad
            return tensor

        def hook(gradient: Tensor | None) -> None:
            if gradient is not None:
                on_gradient(gradient)

        tensor = tensor + self._anchor  # no view, which would lose its hook if the model wrote to it
        tensor.register_hook(hook)
        return tensor

    def backward(
        self, output: Any, reference: Reference, leaves: Sequence[Tensor] = (), *, keep_graph: bool = False
    ) -> None:
        """Differentiate by what was observed, or by `leaves`. Raises if the output depends on nothing observed."""
        scalar = reference.probe(output, self.generator)
        if not leaves:
            torch.autograd.grad(scalar, self._anchor, retain_graph=keep_graph)
        elif scalar.requires_grad:
            scalar.backward(inputs=leaves, retain_graph=keep_graph)


@contextmanager
def differentiable(model: nn.Module) -> Iterator[None]:
    """Enable gradients for a model in eval mode, where cuDNN's recurrent layers have no backward pass."""
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        yield
