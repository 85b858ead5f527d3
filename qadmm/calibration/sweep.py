"""Takes a model's weights in the order in which it uses them, and hands each to a solver with its statistics."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.calibration.inputs import Use
from qadmm.calibration.memory import Trimmer
from qadmm.calibration.passes import Forward, Pass, Variant, started, stateful_modules
from qadmm.calibration.statistics import Gatherer, Sample, Statistics, channel_moments
from qadmm.calibration.survey import Survey, look_ahead
from qadmm.errors import QadmmError
from qadmm.grids import Binary, Sign
from qadmm.model import Target
from qadmm.model.batches import batch_norms
from qadmm.weights import QuantizedWeight

LayerSolver = Callable[[Target, Statistics], QuantizedWeight]

_LOOK_AHEAD_ELEMENTS = 1 << 26


class Sweep:
    """Finds quantized weights and BatchNorm statistics for a model, which it does not change.

    Every batch runs through the quantized model and, with `follow_float`, through the float model beside it. All
    passes wait at a layer until it is solved, so each layer runs once per pass, whatever the model's structure.
    """

    def __init__(
        self,
        model: nn.Module,
        forwards: Sequence[Forward],
        targets: Sequence[Target],
        solve: LayerSolver,
        *,
        follow_float: bool = True,
        on_weight: Callable[[], object] = lambda: None,
    ) -> None:
        self.weights: dict[str, QuantizedWeight] = {}
        self.rounded: set[str] = set()
        self.moments: dict[int, tuple[Tensor, Tensor]] = {}
        """The mean and variance that each BatchNorm sees in the quantized model, by the id of its running mean."""
        self._forwards, self._solve, self._on_weight = forwards, solve, on_weight
        self._targets = {target.name: target for target in targets}
        self._open: set[str | int] = {*self._targets, *(id(norm.running_mean) for norm in batch_norms(model))}
        self._variants = [Variant(self._open, self.weights, self.moments), *[Variant(self._open)] * follow_float]
        self._later_uses: dict[str, Statistics | None] = {}
        self._gather = Gatherer()
        self._survey = Survey(targets)
        self._stateful = stateful_modules(model, self._run_survey)
        self._ranks = self._survey.ranks(model, targets)

    @property
    def reuses_batch_norm(self) -> bool:
        """Whether some of `moments` cover only the first of several calls."""
        return any(self._survey.steps[name] > 1 for name in self.moments)

    def run(self) -> None:
        self._settle_tables()
        trim = Trimmer()
        with started(self._forwards, self._variants, list(self._targets.values()), self._stateful) as passes:
            while waiting := {one.event.name for row in passes for one in row if one.event}:
                self._step(min(waiting, key=self._ranks.__getitem__), passes)
                trim()
                if not self._open:
                    break
                for one in (one for row in passes for one in row):
                    if one.event and one.event.name not in self._open:
                        one.advance()
        for name in self._targets:
            if name not in self.weights:
                self._settle(name, None)

    def _run_survey(self) -> None:
        with self._survey:
            self._forwards[0]()

    def _settle_tables(self) -> None:
        """Settle the weights that are read other than by a product, as embeddings are, before any pass reads them."""
        reads, steps = self._survey.reads, self._survey.steps
        for name in reads:
            if not steps[name]:
                self._settle(name, None)
        tied = [name for name in reads if 0 < steps[name] < reads[name]]
        while chosen := self._fitting(tied):
            for name, statistics in look_ahead(self._forwards, chosen, self._survey, skip_first=False).items():
                if statistics is not None:  # a lookup, as in an embedding tied to the output layer, weighs inputs alike
                    diagonal = statistics.gram.diagonal(dim1=1, dim2=2)
                    diagonal += diagonal.median()
                self._settle(name, statistics)

    def _fitting(self, names: Iterable[str]) -> list[Target]:
        """The first open weights among these, as many as one extra pass has room to gather statistics for."""
        chosen, room = [], _LOOK_AHEAD_ELEMENTS
        for name in dict.fromkeys(names):
            if name in self._open and room > 0:
                chosen.append(self._targets[name])
                room -= chosen[-1].layout.inputs ** 2
        return chosen

    def _step(self, name: str | int, passes: list[list[Pass]]) -> None:
        events: list[list[Any]] = [
            [one.event if one.event and one.event.name == name else None for one in row] for row in passes
        ]
        if isinstance(name, int):
            self._refresh(name, [event.inputs for event in events[0] if event])
        elif any(events[0]):
            samples = _samples(events, [one.mask for one in passes[0]])
            statistics = self._gather(samples, self._targets[name].layout.inputs)
            later = self._look_ahead(name)
            self._settle(name, statistics if later is None else statistics + later)
        else:
            self._settle(name, None)

    def _refresh(self, name: int, inputs: list[Tensor]) -> None:
        self._open.discard(name)
        if (moments := channel_moments(inputs)) is not None:
            if not torch.stack(moments).isfinite().all():
                raise QadmmError("Non-finite activations (NaN or infinity) reach a BatchNorm layer.")
            self.moments[name] = moments

    def _look_ahead(self, name: str) -> Statistics | None:
        """The statistics of a weight's uses after its first."""
        if self._survey.steps[name] < 2:
            return None
        if name not in self._later_uses:
            reused = [step for step, count in self._survey.steps.items() if isinstance(step, str) and count > 1]
            self._later_uses = look_ahead(self._forwards, self._fitting([name, *reused]), self._survey, skip_first=True)
        return self._later_uses.pop(name)

    def _settle(self, name: str, statistics: Statistics | None) -> None:
        target = self._targets[name]
        parts = [] if statistics is None else [statistics.gram, statistics.drift]
        if not all(part.isfinite().all() for part in parts if part is not None):
            raise QadmmError(f"Non-finite activations (NaN or infinity) reach {name}. Check the batches.")
        if statistics is None or not statistics.gram.any():
            self.weights[name] = QuantizedWeight.nearest(target.parameter, target.grid, target.layout)
            self.rounded.add(name)
        elif isinstance(target.grid, Sign) and name in self._survey.normalized:
            # BatchNorm makes up for any scale, so the signs need only match the output's direction.
            scaled = replace(target, grid=Binary(), layout=replace(target.layout, group_size=None))
            signs = self._solve(scaled, statistics).codes
            self.weights[name] = QuantizedWeight.nearest(signs, target.grid, target.layout)
        else:
            self.weights[name] = self._solve(target, statistics)
        self._open.discard(name)
        self._on_weight()


def _samples(events: list[list[Use | None]], masks: list[Tensor | None]) -> list[Sample]:
    """Pair each batch's inputs with the float model's, unless the two models route their data differently."""
    uses, references = events[0], events[-1]
    paired = len(events) > 1 and all(
        use.matches(reference) if use and reference else use is reference
        for use, reference in zip(uses, references, strict=True)
    )
    return [
        Sample(use, reference if paired else None, mask)
        for use, reference, mask in zip(uses, references, masks, strict=True)
        if use
    ]
