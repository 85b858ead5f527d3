"""Scores models against the float model's recorded outputs on held-out batches, and times them."""

import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qadmm.errors import QadmmError
from qadmm.recipes.language.reopening import Opened
from qadmm.recipes.language.tasks.examples import GIVEN, Batch, moved
from qadmm.recipes.language.tasks.measures import Figures, Measure, joined

_VERIFIED_BATCHES = 2
# A result may be so far from the quantized model: a constant for the engine, and a share of the quantized model's own
# distance from the float one. Activations that are rounded twice over differ by as much as either rounding adds.
_FLOAT_ROUNDING, _ENGINE_ROUNDING = 1e-3, 0.02
_SHARE, _SHARE_WITH_ACTIVATIONS = 0.2, 2.0
_SIMULATED = 2.0  # times the distance that the engine's rounding of activations causes in PyTorch
_TIMINGS, _TIMING_SECONDS = 7, 2.0


class Evaluation:
    """All that is measured of a run's models. It holds the float model's outputs, and not that model."""

    def __init__(
        self, measure: Measure, model: Any, kinds: Mapping[str, Sequence[Batch]], device: torch.device
    ) -> None:
        self._measure, self._device = measure, device
        self._float = _Outputs(measure, model, [(kind, one) for kind, some in kinds.items() for one in some], device)
        self.example = max(next(iter(kinds.values())), key=lambda batch: len(next(iter(batch.values()))))
        """A whole batch."""

    def score(self, model: Any) -> dict[str, Any]:
        """The figures of each of the `kinds`, and above them those of the user's data, or else of all together."""
        figures = self._float.compare(model)
        if not all(one[self._measure.distance].isfinite().all() for one in figures.values()):
            raise QadmmError(
                "The model's output has NaN or infinity. If its weights are sound, give --set precision=float32."
            )
        headline = figures.get(GIVEN) or joined(list(figures.values()))
        kinds = {kind: self._measure.summarize(one) for kind, one in figures.items()}
        return self._measure.summarize(headline) | {"kinds": kinds}

    def expect(
        self, quantized: Any, engine_rounding: AbstractContextManager[None], *, rounds_activations: bool
    ) -> None:
        """Record the quantized model's outputs for a few batches, which `verify` compares the result's with."""
        self._quantized = _Outputs(self._measure, quantized, self._float.batches[:_VERIFIED_BATCHES], self._device)
        share = _SHARE_WITH_ACTIVATIONS if rounds_activations else _SHARE
        self._allowance = share * self._float.distance(quantized, _VERIFIED_BATCHES)
        self._engine_rounding = _ENGINE_ROUNDING
        if not isinstance(engine_rounding, nullcontext):
            with engine_rounding:
                self._engine_rounding += _SIMULATED * max(self._quantized.distance(quantized, _VERIFIED_BATCHES), 0.0)

    def verify(self, opened: Opened) -> float:
        """The result's distance from the quantized model. It is refused if rounding does not explain that."""
        distance = self._quantized.distance(opened, _VERIFIED_BATCHES)
        allowed = self._allowance + (self._engine_rounding if opened.rounds else _FLOAT_ROUNDING)
        if not distance <= allowed:
            name = self._measure.distance.replace("kl", "KL").replace("_", " ")
            raise QadmmError(
                f"In {opened.engine} it differs from the quantized model by a {name} of {distance:.3g}, "
                f"and rounding would explain {allowed:.3g}."
            )
        return max(distance, 0.0)

    def milliseconds(self, model: Any) -> dict[str, float]:
        """The time of a forward pass for one example and for a batch, by the number of examples."""
        batch = moved(self.example, self._device)
        first = {key: value[:1] if isinstance(value, Tensor) else value for key, value in batch.items()}
        by_size = {str(len(next(iter(one.values())))): one for one in (first, batch)}
        return {count: 1000 * _fastest(model, one, self._device) for count, one in by_size.items()}


class _Outputs:
    """A model's outputs for some batches, each of which has a kind."""

    @torch.no_grad()
    def __init__(self, measure: Measure, model: Any, batches: list[tuple[str, Batch]], device: torch.device) -> None:
        self.batches, self._measure, self._device = batches, measure, device
        self._recorded = [measure.record(model, moved(batch, device)) for _, batch in _with_bar(batches)]

    @torch.no_grad()
    def compare(self, model: Any, first: int | None = None) -> dict[str, Figures]:
        found: dict[str, list[Figures]] = {}
        for (kind, batch), recorded in zip(_with_bar(self.batches[:first]), self._recorded, strict=False):
            found.setdefault(kind, []).append(self._measure.compare(recorded, model, moved(batch, self._device)))
        return {kind: joined(parts) for kind, parts in found.items()}

    def distance(self, model: Any, first: int) -> float:
        return joined(list(self.compare(model, first).values()))[self._measure.distance].mean().item()


@torch.no_grad()
def _fastest(model: Any, batch: Batch, device: torch.device) -> float:
    """The least of a few passes, since the first prepares the kernels and other programs only ever add time."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < _TIMINGS and sum(seconds) < _TIMING_SECONDS):
        started = time.perf_counter()
        model(**batch)
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def _with_bar(batches: Sequence[Any]) -> Any:
    return tqdm(batches, desc="Measuring", unit="batch", leave=False, disable=None)
