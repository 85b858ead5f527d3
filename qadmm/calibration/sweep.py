"""Takes a model's weights in the order in which it uses them, and solves each from the inputs that reach it."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

from torch import nn

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.memory import Trimmer
from qadmm.calibration.capture.merging import MOST_BATCHES, merged
from qadmm.calibration.capture.passes import Passes, Route, started, stateful_modules
from qadmm.calibration.capture.survey import Order, Step, Survey, mask_rules
from qadmm.calibration.capture.uses import Part
from qadmm.calibration.checking import warn_of_overwritten
from qadmm.calibration.collecting import Collector
from qadmm.calibration.curvature import Curvatures, measured
from qadmm.calibration.lookahead import LookAhead
from qadmm.calibration.normalization import Moments, batch_moments, corrected, pooled
from qadmm.calibration.options import CalibrationJob
from qadmm.calibration.results import Results
from qadmm.calibration.settling import Settler
from qadmm.distributed import Workers
from qadmm.model.batch_norm import batch_norms
from qadmm.model.substituting import Variant

_PLENTY = 2.5  # samples for each input of a layer
_MERGED_BYTES = 1 << 28  # the inputs of all layers, up to which small batches are joined
_MERGED_IF_REPLAYED = 1 << 18  # those of the widest layer, where passes need no thread to wait
_LEAST_REPLAYED = 1 << 21  # bytes of the widest layer's inputs over all batches, below which passes hold everything


class Sweep:
    """Finds quantized weights, biases and BatchNorm statistics for a model, which it does not change.

    Every batch runs through the quantized model and through the float model beside it. All passes wait at a layer
    until it is solved, so the work grows with the depth and not its square, whatever the model's structure.
    """

    def __init__(
        self,
        model: nn.Module,
        forwards: Sequence[Forward],
        results: Results,
        request: CalibrationJob,
        workers: Workers | None = None,
    ) -> None:
        workers = workers or Workers()
        self.results, inventory = results, results.inventory
        self._request, self._targets, self._float = request, inventory.named, Variant(inventory)
        norms = batch_norms(model) if request.batch_norm else []
        self._norms = {id(norm.running_mean): norm for norm in norms if id(norm.running_mean) not in results.floats}
        self._norm_ids, self._workers = list(self._norms), workers
        self.has_batch_norm = bool(self._norms)
        self._survey = Survey(self._float, forwards[0])
        stateful = stateful_modules(model, lambda: forwards[0](self._survey))
        warn_of_overwritten(forwards[0], self.results, self._survey.written)
        self._order = Order(model, list(self._targets.values()), self._survey)
        if request.method.halves_batches and self._is_plenty(len(forwards) // 2):
            forwards = forwards[::2]
        self._scale = sum(forward.size for forward in forwards) / forwards[0].size
        inputs = self._survey.input_bytes
        share = max(inputs) / _MERGED_IF_REPLAYED if self._gains_from_replay() else sum(inputs) / _MERGED_BYTES
        self._forwards = merged(forwards, self._float, max(MOST_BATCHES, math.ceil(share * self._scale)))
        for index, forward in enumerate(self._forwards):
            forward.index = index
        masks = mask_rules([*forwards, *self._forwards], self._float)
        residuals = self._survey.residuals if request.method.follows_float else {}
        self._route = Route(self._is_open, masks, residuals, stateful)
        self._later_uses = LookAhead(self._forwards, self._survey, masks, workers, skip_first=True)

    @property
    def reuses_batch_norm(self) -> bool:
        """Whether some BatchNorm runs several times in a pass. Its statistics here come from the first."""
        return any(isinstance(step, int) and count > 1 for step, count in self._survey.steps.items())

    def run(self) -> None:
        method, own = self._request.method, self._workers.share(self._forwards)
        weighs = method.weighs_outputs and own and not self._is_done()
        with measured(own, self._float, self._route.masks) if weighs else nullcontext(Curvatures()) as curvatures:
            curvatures.workers = self._workers
            settler = Settler(self._request, self._survey, curvatures, self.results)
            self._solve_tables(settler)
            variants = [self.results.variant, *[self._float] * method.follows_float]
            trim = Trimmer(seconds=0) if self.results.inventory.offloaded else Trimmer()
            with started(own, variants, self._route, len(own) > 2 and self._gains_from_replay()) as passes:
                size = sum(forward.size for forward in self._forwards)
                collect = Collector(passes, self._survey, curvatures, self._workers, size)
                while not self._is_done() and (step := self._next(passes)) is not None:
                    if isinstance(step, int):
                        self._normalize(step, passes)
                    else:
                        self._solve(step, passes, collect, settler)
                    trim()
            for target in self._targets.values():
                settler.finish(target)
        if self._workers.size > 1:
            self.results.share_floats(self._workers)

    def _is_done(self) -> bool:
        return not self._norms and len(self.results.weights) == len(self._targets)

    def _gains_from_replay(self) -> bool:
        """Experts and BatchNorm layers make many steps of a block, and it would run again for each."""
        widest = max(self._survey.input_bytes, default=0) * self._scale
        has_experts = any(target.role == "expert" for target in self._targets.values())
        return widest >= _LEAST_REPLAYED and not (has_experts or self._norms or self._is_done())

    def _next(self, passes: Passes) -> Step | None:
        """The earliest step at which a pass of any process is known to wait."""
        own = min(passes.waiting(), key=self._order, default=None)
        found = self._workers.gather(self._norm_ids.index(own) if isinstance(own, int) else own)
        steps = [self._norm_ids[one] if isinstance(one, int) else one for one in found if one is not None]
        return min(steps, key=self._order, default=None)

    def _is_plenty(self, batches: int) -> bool:
        """Whether so many batches like the first reach every weight, with enough samples for each matmul."""
        samples = self._survey.samples
        seen = self._survey.lookups | {part.name for part in samples}
        is_routed = any(target.role == "expert" for target in self._targets.values())
        return not is_routed and seen >= self._targets.keys() and batches * min(samples.values(), default=0) >= _PLENTY

    def _is_open(self, step: Step) -> bool:
        return step in self._norms if isinstance(step, int) else self.results.is_open(step)

    def _solve_tables(self, settler: Settler) -> None:
        """Solve the weights that are read other than by a matmul, as embeddings are, before any pass reads them."""
        survey = self._survey
        tables = [
            name for name, one in self._targets.items() if name in survey.lookups or id(one.parameter) in survey.reads
        ]
        matmuls = [step for step in survey.steps if isinstance(step, Part) and step.name in tables]
        all_uses = LookAhead(self._forwards, survey, self._route.masks, self._workers, skip_first=False)
        for name in tables:
            own = [part for part in matmuls if part.name == name]
            for part in own or [Part(name, 0, self._targets[name].layout.channels)]:
                if self._is_open(part) and settler.is_known(part):
                    settler.recall(part)
                elif self._is_open(part):
                    settler.table(part, all_uses.pop(part, filter(self._is_open, matmuls)) if own else None)
            settler.finish(self._targets[name])

    def _solve(self, part: Part, passes: Passes, collect: Collector, settler: Settler) -> None:
        if settler.is_known(part):
            return settler.recall(part)
        target = self._targets[part.name]
        outputs = target.layout.inputs if part.transposed else part.stop - part.start
        device = self.results.inventory.device(target.parameter)
        statistics, factors = collect(part, partial(settler.weight, part), outputs, device)
        earliest = self._next(passes)
        if earliest is not None and self._order(earliest) < self._order(part):  # some batch has taken another way
            return collect.forget()
        if statistics is not None and self._survey.steps[part] > 1:
            reused = (one for one, count in self._survey.steps.items() if isinstance(one, Part) and count > 1)
            if later := self._later_uses.pop(part, filter(self._is_open, reused)):
                statistics = statistics + later
        settler.product(part, statistics, factors)

    def _normalize(self, step: int, passes: Passes) -> None:
        own = [
            [batch_moments(x) if x is not None and x.numel() else None for x in row] for row in passes.arrivals(step)
        ]
        rows = [row for share in self._workers.gather(own) for row in share]
        quantized, *exact = ([one for one in column if one is not None] for column in zip(*rows, strict=True))
        norm, moments = self._norms.pop(step), pooled(quantized)
        assert norm.running_mean is not None
        assert norm.running_var is not None
        if moments and self._request.batch_norm == "correct":
            stored = Moments(*(self.results.inventory.load(one).cpu() for one in (norm.running_mean, norm.running_var)))
            reference = pooled(exact[0]) if exact else None
            moments = reference and corrected(stored, moments, reference, norm.eps)
        if moments:
            self.results.set_float(norm.running_mean, moments.mean)
            self.results.set_float(norm.running_var, moments.variance)
