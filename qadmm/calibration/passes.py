"""Forward passes that stop at each layer, so that all batches cross the model together and only once."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from qadmm.calibration.coroutine import Coroutine
from qadmm.calibration.inputs import Use
from qadmm.calibration.watching import Watcher
from qadmm.errors import QadmmError, listed
from qadmm.model import Target
from qadmm.model.batches import batch_arguments, evaluating
from qadmm.weights import QuantizedWeight

_MOST_THREADS = 2048  # each thread that runs torch on a CPU keeps a pool of workers of its own


class Forward:
    """Calls the model on one batch, on any thread, with the autocast and the CUDA stream of the one that made it."""

    def __init__(self, model: nn.Module, batch: Any, index: int) -> None:
        self._model, self._index = model, index
        self._device = device = next(model.parameters()).device
        self._arguments = batch_arguments(batch, device)
        self._autocast = torch.is_autocast_enabled(device.type), torch.get_autocast_dtype(device.type)
        self._stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        mask = self._arguments[1].get("attention_mask")
        self.mask = mask if isinstance(mask, Tensor) and mask.dim() == 2 and not mask.all() else None
        """Which tokens are not padding, if some are."""

    def __call__(self) -> None:
        enabled, dtype = self._autocast
        with ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            if enabled:
                stack.enter_context(torch.autocast(self._device.type, dtype, cache_enabled=False))
            if self._stream is not None:
                stack.enter_context(torch.cuda.stream(self._stream))
            args, kwargs = tree_map_only(Tensor, torch.clone, self._arguments)  # a model may write to its input
            try:
                self._model(*args, **kwargs)
            except (RuntimeError, TypeError, IndexError) as error:
                if isinstance(error, torch.OutOfMemoryError):
                    raise
                shapes = [str(tuple(leaf.shape)) for leaf in tree_leaves(self._arguments) if isinstance(leaf, Tensor)]
                raise QadmmError(
                    f"The model fails on batch {self._index}, of shape {listed(shapes)}: {error}"
                ) from error


class Normalization(NamedTuple):
    """The inputs of a BatchNorm, which is known by the id of its running mean."""

    name: int
    inputs: Tensor


@dataclass
class Variant:
    """What stands in for the model's own tensors in some passes. They stop at each step that is still `open`.

    With `moments` of None, BatchNorm keeps its own statistics and is no step.
    """

    open: set[str | int]
    weights: Mapping[str, QuantizedWeight] = field(default_factory=dict)
    moments: Mapping[int, tuple[Tensor, Tensor]] | None = None
    _latest: tuple[str, Tensor] | None = None

    def value(self, target: Target) -> Tensor | None:
        """The quantized weight. The passes ask for it one after another, so only the latest is kept in float."""
        if target.name not in self.weights:
            return None
        if self._latest is None or self._latest[0] != target.name:
            values = self.weights[target.name].dequantize()
            self._latest = target.name, torch.empty_like(target.parameter).copy_(values)
        return self._latest[1]


class Pass(Watcher):
    """One batch on its way through one variant of the model."""

    def __init__(
        self, forward: Forward, variant: Variant, targets: Sequence[Target], stateful: Sequence[nn.Module], threads: int
    ) -> None:
        super().__init__(targets)
        self.mask = forward.mask
        self._variant = variant
        self._attributes = {module: dict(vars(module)) for module in stateful}

        def run() -> None:
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)
            with self:
                forward()

        self._coroutine: Coroutine[Use | Normalization] = Coroutine(run)

    @property
    def event(self) -> Use | Normalization | None:
        """Where the pass waits."""
        return self._coroutine.event

    def advance(self) -> None:
        """Go on to the next open step. Modules that keep activations as attributes get this pass's own back first."""
        for module, attributes in self._attributes.items():
            vars(module).update(attributes)
        self._coroutine.advance()
        self._attributes = {module: dict(vars(module)) for module in self._attributes}

    def close(self) -> None:
        self._coroutine.close()

    def multiplies(self, use: Use) -> None:
        if use.name in self._variant.open:
            self._coroutine.suspend(use)

    def value(self, target: Target) -> Tensor | None:
        return self._variant.value(target)

    def normalizes(self, inputs: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self._variant.moments is None:
            return mean, variance
        if id(mean) in self._variant.open:
            self._coroutine.suspend(Normalization(id(mean), inputs))
        new_mean, new_variance = self._variant.moments.get(id(mean), (mean, variance))
        return new_mean.to(mean.dtype), new_variance.to(variance.dtype)


@contextmanager
def started(
    forwards: Sequence[Forward], variants: Sequence[Variant], targets: Sequence[Target], stateful: Sequence[nn.Module]
) -> Iterator[list[list[Pass]]]:
    """Give a pass for each variant and batch, waiting at its first step. All are unwound on exit."""
    available = torch.get_num_threads()
    threads = max(1, min(available, _MOST_THREADS // (len(forwards) * len(variants))))
    passes = [[Pass(forward, variant, targets, stateful, threads) for forward in forwards] for variant in variants]
    with ExitStack() as stack:
        if threads != available:
            stack.callback(torch.set_num_threads, available)
        for one in (one for row in passes for one in row):
            stack.callback(one.close)
            one.advance()
        yield passes


def stateful_modules(model: nn.Module, run: Callable[[], object]) -> list[nn.Module]:
    """The modules whose attributes `run` rebinds."""
    before = {module: dict(vars(module)) for module in model.modules()}
    run()
    return [
        module
        for module, old in before.items()
        if any(key not in old or old[key] is not value for key, value in vars(module).items())
    ]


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
