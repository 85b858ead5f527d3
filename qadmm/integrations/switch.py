"""What the callbacks share: `quantized()` for a trainer that enters it in one hook and leaves it in another."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

from torch import nn

from qadmm.activations import installed
from qadmm.distributed import is_sharded, reshard
from qadmm.errors import QadmmError, listed
from qadmm.model import model_weights, named_tensors
from qadmm.model.naming import plain_modules, unwrapped
from qadmm.training.lora.quantizer import LoraQuantizer
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import ModelWeights


class Switch:
    """Serves all of a trainer's ADMMQuantizers. If they were given different modules, names start from `root`."""

    def __init__(self, root: nn.Module, optimizers: Iterable[Any], batches: list[Any] | None, advice: str) -> None:
        self.optimizers = [inner for inner in map(inner_optimizer, optimizers) if isinstance(inner, ADMMQuantizer)]
        if not self.optimizers:
            raise QadmmError(f"QuantizerCallback needs one ADMMQuantizer or more, and the trainer has none. {advice}")
        self._models = [unwrapped(_model_of(optimizer)) for optimizer in self.optimizers]
        self.model = self._models[0] if len(set(self._models)) == 1 else root
        # A model's statistics are refreshed once, when all of its weights are in.
        self._batches = [None if one in self._models[i + 1 :] else batches for i, one in enumerate(self._models)]
        self.weights = ModelWeights()
        """The codes and scales of the weights that are in."""
        self._stack = ExitStack()

    def on(self) -> None:
        """Put the discrete weights in the model, unless they are in. With LoRA, it always holds what it trains on."""
        if not self.weights and not any(isinstance(one, LoraQuantizer) for one in self.optimizers):
            with ExitStack() as stack:
                pairs = zip(self.optimizers, self._batches, strict=True)
                self.weights = self._merged([stack.enter_context(one.quantized(batches)) for one, batches in pairs])
                self._stack = stack.pop_all()

    def off(self, *, check: bool = True) -> None:
        """Put the training weights back. With `check`, refuse to overwrite what someone else has swapped in."""
        replaced = self._replaced() if check and self.weights else []
        self.weights = ModelWeights()
        self._stack.close()
        if replaced:
            raise QadmmError(
                f"Something replaced {listed(replaced, 3)} while the discrete weights were in the model, as a callback "
                "that swaps in averaged weights does. In Lightning, use its WeightAveraging or EMAWeightAveraging. "
                "Elsewhere, load the average after training and call finalize()."
            )

    def finalize(self) -> ModelWeights:
        return self._merged(
            [one.finalize(batches) for one, batches in zip(self.optimizers, self._batches, strict=True)]
        )

    def _replaced(self) -> list[str]:
        """The weights of which most entries have changed. A layer may change a few itself, as max_norm does."""
        reshard(self.model)
        tensors = named_tensors(self.model)
        plain = ((name, tensors[name]) for name in self.weights if not is_sharded(tensors[name]))
        return [
            name
            for name, tensor in plain
            if (self.weights[name].dequantize(tensor.dtype).to(tensor.device) != tensor).float().mean() > 0.5
        ]

    def _merged(self, parts: Sequence[ModelWeights]) -> ModelWeights:
        if len(parts) == 1:
            return parts[0]
        prefixes = {module: prefix for prefix, module in reversed(list(plain_modules(self.model)))}
        if foreign := [type(one).__name__ for one in self._models if one not in prefixes]:
            raise QadmmError(f"An ADMMQuantizer was given a {foreign[0]} that is no part of the trainer's model.")
        weights, trained, rounded = ModelWeights(), set(), set()
        for one, part in zip(self._models, parts, strict=True):
            weights |= {prefixes[one] + name: weight for name, weight in part.items()}
            trained |= {prefixes[one] + name for name in part.trained}
            rounded |= {prefixes[one] + name for name in part.rounded}
        return model_weights(self.model, weights, trained=trained, rounded=rounded, activations=installed(self.model))


def _model_of(optimizer: ADMMQuantizer) -> nn.Module:
    return optimizer.lora.model if isinstance(optimizer, LoraQuantizer) else optimizer._run.model


def inner_optimizer(optimizer: Any) -> Any:
    """The optimizer inside accelerate's and Lightning's wrappers."""
    while not isinstance(optimizer, ADMMQuantizer) and hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer
