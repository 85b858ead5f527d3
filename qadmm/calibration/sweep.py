"""Takes a model's weights in the order in which it uses them, and solves each from the inputs that reach it."""

from collections.abc import Sequence
from contextlib import nullcontext

from torch import Tensor, nn

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.memory import Trimmer
from qadmm.calibration.capture.merging import merged
from qadmm.calibration.capture.passes import Passes, Route, started, stateful_modules
from qadmm.calibration.capture.survey import Order, Step, Survey, mask_rules
from qadmm.calibration.capture.uses import Part, Use
from qadmm.calibration.checking import warn_of_overwritten
from qadmm.calibration.curvature import Curvatures, measured
from qadmm.calibration.lookahead import LookAhead
from qadmm.calibration.normalization import Moments, channel_moments, corrected
from qadmm.calibration.options import Request
from qadmm.calibration.results import Results
from qadmm.calibration.settling import Settler
from qadmm.calibration.statistics import Gatherer, Sample
from qadmm.model.batch_norm import batch_norms
from qadmm.model.substituting import Variant

_PLENTY = 2.5  # samples for each input of a layer


class Sweep:
    """Finds quantized weights, biases and BatchNorm statistics for a model, which it does not change.

    Every batch runs through the quantized model and through the float model beside it. All passes wait at a layer
    until it is solved, so each layer runs once per pass, whatever the model's structure.
    """

    def __init__(self, model: nn.Module, forwards: Sequence[Forward], results: Results, request: Request) -> None:
        self.results, inventory = results, results.inventory
        self._request, self._targets, self._float = request, inventory.named, Variant(inventory)
        self._norms = {id(norm.running_mean): norm for norm in batch_norms(model) if request.batch_norm}
        self.has_batch_norm = bool(self._norms)
        self._survey = Survey(self._float, forwards[0])
        stateful = stateful_modules(model, lambda: forwards[0](self._survey))
        warn_of_overwritten(forwards[0], self.results, self._survey.written)
        self._order = Order(model, list(self._targets.values()), self._survey)
        if request.method.halves_batches and self._is_plenty(len(forwards) // 2):
            forwards = forwards[::2]
        self._given, self._forwards = forwards, merged(forwards, self._float)
        masks = mask_rules([*forwards, *self._forwards], self._float)
        residuals = self._survey.residuals if request.method.follows_float else {}
        self._route = Route(self._is_open, masks, residuals, stateful)
        self._later_uses = LookAhead(self._forwards, self._survey, masks, skip_first=True)
        self._gather = Gatherer()

    @property
    def reuses_batch_norm(self) -> bool:
        """Whether some BatchNorm runs several times in a pass. Its statistics here come from the first."""
        return any(isinstance(step, int) and count > 1 for step, count in self._survey.steps.items())

    def run(self) -> None:
        method = self._request.method
        weighing = measured(self._forwards, self._float, self._route.masks)
        with weighing if method.weighs_outputs else nullcontext(Curvatures()) as curvatures:
            settler = Settler(self._request, self._survey, curvatures, self.results)
            self._solve_tables(settler)
            variants, trim = [self.results.variant, *[self._float] * method.follows_float], Trimmer()
            with started(self._forwards, variants, self._route) as passes:
                while waiting := passes.waiting():
                    self._step(min(waiting, key=self._order), passes, settler, curvatures)
                    trim()
                    if not self._norms and len(self.results.weights) == len(self._targets):
                        break
                    passes.advance(lambda stop: stop is not None and not self._is_open(stop.step))
            for target in self._targets.values():
                settler.finish(target)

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
        all_uses = LookAhead(self._forwards, survey, self._route.masks, skip_first=False)
        for name in tables:
            own = [part for part in matmuls if part.name == name]
            for part in own or [Part(name, 0, self._targets[name].layout.channels)]:
                if self._is_open(part) and settler.is_known(part):
                    settler.recall(part)
                elif self._is_open(part):
                    settler.table(part, all_uses.pop(part, filter(self._is_open, matmuls)) if own else None)
            settler.finish(self._targets[name])

    def _step(self, step: Step, passes: Passes, settler: Settler, curvatures: Curvatures) -> None:
        arrivals = passes.at(step)
        if isinstance(step, int):
            return self._normalize(step, *([x for x in row if x is not None] for row in arrivals))
        if settler.is_known(step):
            return settler.recall(step)
        references: list[Use | None] = arrivals[1] if len(arrivals) > 1 else [None] * len(arrivals[0])
        pairs, gain = zip(arrivals[0], references, strict=True), self._survey.norm_gain(step)
        samples = [Sample(use, reference, curvatures.importance(use), gain) for use, reference in pairs if use]
        if not samples:
            return settler.product(step, None)
        factors = None if samples[0].use.factors is None else samples[0].use.factors().float()

        def weight() -> Tensor:
            return settler.weight(step) if factors is None else settler.weight(step) * factors

        outputs = self._targets[step.name].layout.inputs if step.transposed else step.stop - step.start
        statistics = self._gather(samples, weight, outputs)
        if self._survey.steps[step] > 1:
            reused = (one for one, count in self._survey.steps.items() if isinstance(one, Part) and count > 1)
            if later := self._later_uses.pop(step, filter(self._is_open, reused)):
                statistics = statistics + later
        settler.product(step, statistics, factors)

    def _normalize(self, step: int, inputs: list[Tensor], float_inputs: Sequence[Tensor] = ()) -> None:
        norm = self._norms.pop(step)
        assert norm.running_mean is not None
        assert norm.running_var is not None
        moments = channel_moments(inputs)
        if moments and self._request.batch_norm == "correct":
            stored = Moments(*map(self.results.inventory.load, (norm.running_mean, norm.running_var)))
            exact = channel_moments(float_inputs)
            moments = exact and corrected(stored, moments, exact, norm.eps)
        if moments:
            self.results.set_float(norm.running_mean, moments.mean)
            self.results.set_float(norm.running_var, moments.variance)
