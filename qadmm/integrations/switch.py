"""What the callbacks share: `quantized()` for a trainer that enters it in one hook and leaves it in another."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from qadmm.errors import QadmmError
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import QuantizedWeight


class Switch:
    def __init__(self, optimizers: Iterable[Any], batches: list[Any] | None, advice: str) -> None:
        found = [inner for inner in map(_unwrapped, optimizers) if isinstance(inner, ADMMQuantizer)]
        if len(found) != 1:
            raise QadmmError(f"QuantizerCallback needs one ADMMQuantizer, and the trainer has {len(found)}. {advice}")
        self.optimizer, self.batches = found[0], batches
        self.weights: dict[str, QuantizedWeight] = {}
        """The codes and scales of the weights that are in."""
        self._stack = ExitStack()

    def on(self) -> None:
        """Put the discrete weights in the model, unless they are in."""
        if not self.weights:
            self.weights = self._stack.enter_context(self.optimizer.quantized(self.batches))

    def off(self) -> None:
        self.weights = {}
        self._stack.close()


def _unwrapped(optimizer: Any) -> Any:
    while not isinstance(optimizer, ADMMQuantizer) and hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer
