"""Runs a model to measure how much an error in each weight moves its output.

Only gradients of the weights are used, so it does not matter how a model multiplies them.
"""

import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.calibration.capture.forwards import watchable
from qadmm.calibration.capture.watching import Watcher
from qadmm.calibration.plan.moments import LayerMoments, Sensitivity
from qadmm.errors import QadmmError, is_out_of_memory, warn_user
from qadmm.model import Inputs, Target
from qadmm.model.offloading import Spill
from qadmm.model.outputs import OutputKind, Reference
from qadmm.model.probing import Probe, differentiable
from qadmm.model.running import Caller, observable, run_batch
from qadmm.model.substituting import Inventory, Variant, substituted

_PROBES, _MOST_PROBES_PER_BATCH = 16, 4
_NOISE, _NOISE_BATCHES = 0.05, 2  # for weights without a gradient: the error relative to a row's size, and its trials

OnGradient = Callable[[Target, Tensor], None]


def float_matrix(inventory: Inventory, target: Target) -> Tensor:
    return target.layout.to_matrix(inventory.load(target.parameter)).float()


def measure_sensitivities(
    model: nn.Module,
    batches: Sequence[Inputs],
    inventory: Inventory,
    kind: OutputKind | None,
    on_batch: Callable[[], object],
) -> tuple[dict[str, Sensitivity], bool]:
    """Return the sensitivity of each of the inventory's targets, and whether the distance is a KL divergence."""
    runner = (_Offloaded if inventory.offloaded else _InMemory)(model, batches, inventory)
    with runner.prepared():
        references = [Reference(runner.run(i), x, kind) for i, x in enumerate(batches[:_NOISE_BATCHES])]
        try:
            found = _by_gradients(runner, kind, on_batch)
        except (RuntimeError, QadmmError) as error:
            cause = error.__cause__ if isinstance(error, QadmmError) else error
            if is_out_of_memory(cause) or not isinstance(cause, RuntimeError):
                raise
            for index in range(len(batches)):  # a batch that also fails without gradients is at fault itself
                runner.run(index)
            reason = str(cause).partition("\n")[0]
            warn_user(f"The model has no backward pass, so plan runs it for each weight: {reason}")
            found = {}
        for name, target in inventory.named.items():
            if name not in found and (distance := _noise_distance(runner, references, target)):
                found[name] = Sensitivity.even(float_matrix(inventory, target), distance / _NOISE**2)
        runner.run(0)  # layers that cache a product of their weight, as pruned ones do, drop the stand-in
    return found | _unreached(inventory, found), all(reference.is_kl for reference in references)


class _InMemory:
    """Runs a model's batches with other parameters in place of its own."""

    def __init__(self, model: nn.Module, batches: Sequence[Inputs], inventory: Inventory) -> None:
        self.model, self.batches, self.inventory, self.probe = model, batches, inventory, Probe()

    @contextmanager
    def prepared(self) -> Iterator[None]:
        with torch.inference_mode(False), observable(self.model):
            yield

    def run(self, index: int) -> Any:
        return run_batch(self.model, self.batches[index], index)

    def run_with(self, index: int, target: Target, values: Tensor) -> Any:
        with substituted(target, nn.Parameter(torch.empty_like(target.parameter).copy_(values), requires_grad=False)):
            return self.run(index)

    @contextmanager
    def traced(self, index: int, on_gradient: OnGradient) -> Iterator[tuple[Any, list[Tensor]]]:
        """The output and the leaves to differentiate by. Each gradient is freed as soon as it is handed over."""

        def take(target: Target, leaf: Tensor) -> None:
            assert leaf.grad is not None
            gradient, leaf.grad = leaf.grad, None
            on_gradient(target, gradient)

        with ExitStack() as stack:
            leaves: list[Tensor] = []
            for target in self.inventory.named.values():
                leaves.append(leaf := nn.Parameter(target.parameter.detach()))
                leaf.register_post_accumulate_grad_hook(partial(take, target))
                stack.enter_context(substituted(target, leaf))
            yield self.run(index), leaves


class _Offloaded(_InMemory):
    """Loads each weight only where it is used, in the backward pass too. Activations wait on disk in between."""

    @contextmanager
    def prepared(self) -> Iterator[None]:
        with watchable(self.model):
            yield

    def run(self, index: int, variant: Variant | None = None) -> Any:
        caller = Caller(self.model, self.inventory.device(next(iter(self.inventory.named.values())).parameter))
        return caller(self.batches[index], index, Watcher(variant or Variant(self.inventory)), None)

    def run_with(self, index: int, target: Target, values: Tensor) -> Any:
        (variant := Variant(self.inventory)).replace(target.parameter, lambda: values)
        return self.run(index, variant)

    @contextmanager
    def traced(self, index: int, on_gradient: OnGradient) -> Iterator[tuple[Any, list[Tensor]]]:
        variant = _Observed(self.inventory, self.probe, on_gradient)
        with variant.saving_to(Spill()):
            yield self.run(index, variant), []


class _Observed(Variant):
    """The float model, with the gradient of each load of a target handed to a function."""

    def __init__(self, inventory: Inventory, probe: Probe, on_gradient: OnGradient) -> None:
        super().__init__(inventory)
        self._probe, self._on_gradient = probe, on_gradient
        for target in inventory.named.values():
            self.replace(target.parameter, partial(inventory.load, target.parameter))

    def value(self, tensor: Tensor) -> Tensor | None:
        values, target = super().value(tensor), self.inventory.targets.get(id(tensor))
        if values is not None and target is not None and not values.requires_grad:
            values = self._recent[id(tensor)] = self._probe.observe(values, partial(self._on_gradient, target))
        return values


def _by_gradients(runner: _InMemory, kind: OutputKind | None, on_batch: Callable[[], object]) -> dict[str, Sensitivity]:
    """The sensitivities of the targets that a gradient reaches."""
    batches, inventory, done = runner.batches, runner.inventory, 0
    repeats = min(-(-_PROBES // len(batches)), _MOST_PROBES_PER_BATCH)
    moments = {
        name: LayerMoments(target.layout, torch.device("cpu") if inventory.offloaded else target.parameter.device)
        for name, target in inventory.named.items()
    }

    def add(target: Target, gradient: Tensor) -> None:
        moments[target.name].add(gradient, half=int(2 * done >= repeats * len(batches)))

    for index, inputs in enumerate(batches):
        with differentiable(runner.model), runner.traced(index, add) as (output, leaves):
            reference = Reference(output, inputs, kind)
            for repeat in range(repeats):
                runner.probe.backward(output, reference, leaves, keep_graph=repeat < repeats - 1)
                done += 1
        del output, reference  # make room for the next batch
        on_batch()
    return {name: one.sensitivity(done) for name, one in moments.items() if one.is_usable}


def _noise_distance(runner: _InMemory, references: Sequence[Reference], target: Target) -> float:
    """The distance that noise in this weight alone gives, by forward passes."""
    matrix = float_matrix(runner.inventory, target)
    noise = torch.randn(matrix.shape, generator=runner.probe.generator, device="cpu").to(matrix.device)
    noisy = target.layout.from_matrix(matrix + _NOISE * matrix.square().mean(1, keepdim=True).sqrt() * noise)
    outputs = (runner.run_with(index, target, noisy) for index in range(len(references)))
    distance = statistics.mean(float(one.distance(output)) for one, output in zip(references, outputs, strict=True))
    return max(distance, 0.0) if distance < torch.inf else 1.0


def _unreached(inventory: Inventory, found: Mapping[str, Sensitivity]) -> dict[str, Sensitivity]:
    """Other inputs may use these weights, so they must not get the fewest bits merely because these batches do not."""
    if not found:
        raise QadmmError("The model's output for these batches depends on none of the weights to quantize.")
    missing = [target for name, target in inventory.named.items() if name not in found]
    if not missing:
        return {}
    reached = ((one, float_matrix(inventory, inventory.named[name])) for name, one in found.items())
    typical = statistics.median(one.distance(matrix) / matrix.numel() for one, matrix in reached)
    return {
        one.name: Sensitivity.even(float_matrix(inventory, one), typical * one.parameter.numel(), reached=False)
        for one in missing
    }
