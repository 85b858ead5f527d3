"""Sums what the passes bring to a layer, batch by batch and over all processes."""

import itertools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import fields

import torch
from torch import Tensor

from qadmm.calibration.capture.passes import Passes
from qadmm.calibration.capture.survey import Survey
from qadmm.calibration.capture.uses import Part, Use
from qadmm.calibration.curvature import Curvatures
from qadmm.calibration.statistics import Sample, Statistics, gather
from qadmm.distributed import Workers


class Collector:
    """Gathers statistics, but only once for consecutive layers that read the same tensors, as query and key do."""

    def __init__(self, passes: Passes, survey: Survey, curvatures: Curvatures, workers: Workers, size: int) -> None:
        """`size` is that of all processes' batches together."""
        self._passes, self._workers, self._size = passes, workers, size
        self._survey, self._curvatures = survey, curvatures
        self._sources: list[tuple[weakref.ref[Tensor], int]] = []
        self._statistics: Statistics | None = None

    def forget(self) -> None:
        self._sources, self._statistics = [], None

    def __call__(
        self, part: Part, weight: Callable[[], Tensor], outputs: int, device: torch.device
    ) -> tuple[Statistics | None, Tensor | None]:
        """The statistics if any batch arrives, and the factors by which the model may multiply the weight."""
        uses: list[Use] = self._passes.held(part)
        has_residual = part in self._passes.route.residuals
        is_shareable = not has_residual and not any(use.window or use.inputs.is_inference() for use in uses)
        if self._statistics is not None and all(self._workers.gather(is_shareable and self._is_unchanged(uses))):
            return self._statistics, _factors(uses[0]) if uses else None
        self.forget()  # make room first
        patches = sum(use.count for use in uses) * self._size // max(self._passes.held_size, 1)
        statistics, factors, samples = None, None, self._samples(part)
        if (first := next(samples, None)) is not None:
            factors, window = _factors(first.use), first.use.window
            is_narrow = has_residual or 2 * outputs < (window.groups if window else 1) * first.use.width
            is_shareable &= bool(uses) and not is_narrow
            applied = weight if factors is None else lambda: weight() * factors
            statistics = gather(itertools.chain([first], samples), applied if is_narrow else None, patches=patches)
        statistics = summed(statistics, self._workers, device)
        if all(self._workers.gather(is_shareable)):
            self._sources = [(weakref.ref(use.inputs), use.inputs._version) for use in uses]
            self._statistics = statistics
        shared = self._workers.first(factors.cpu() if factors is not None and self._workers.size > 1 else factors)
        return statistics, None if shared is None else shared.to(device)

    def _samples(self, part: Part) -> Iterator[Sample]:
        for use, *others in self._passes.arrivals(part):
            if use is not None:
                reference = others[0] if others else None
                yield Sample(use, reference, self._curvatures.importance(use), self._survey.norm_gain(part))

    def _is_unchanged(self, uses: list[Use]) -> bool:
        if self._workers.size > 1 and any(use.factors for use in uses):  # a process without batches would lack them
            return False
        return len(uses) == len(self._sources) and all(
            source() is use.inputs and version == use.inputs._version
            for use, (source, version) in zip(uses, self._sources, strict=True)
        )


def summed(statistics: Statistics | None, workers: Workers, device: torch.device) -> Statistics | None:
    """Those of all processes together."""
    if workers.size == 1:
        return statistics
    names = [one.name for one in fields(Statistics) if one.name != "metrics"]
    sums = workers.add_up({name: getattr(statistics, name, None) for name in names}, device)
    return Statistics(**sums) if sums else None


def _factors(use: Use | None) -> Tensor | None:
    return None if use is None or use.factors is None else use.factors().float()
