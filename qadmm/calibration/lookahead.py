"""Statistics of the later calls of a shared weight, from plain passes through the float model."""

from collections.abc import Iterable, Sequence

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.survey import Survey
from qadmm.calibration.capture.tracking import MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use
from qadmm.calibration.collecting import summed
from qadmm.calibration.statistics import Sample, Statistics, gather
from qadmm.distributed import Workers

_ELEMENTS = 1 << 26


class LookAhead:
    """Gathers for as many parts at once as there is room for."""

    def __init__(
        self, forwards: Sequence[Forward], survey: Survey, rules: MaskRules, workers: Workers, *, skip_first: bool
    ) -> None:
        self.forwards, self.survey, self.rules, self.skip_first = forwards, survey, rules, skip_first
        self._workers = workers
        self.totals: dict[Part, Statistics | None] = {}

    def pop(self, part: Part, later: Iterable[Part]) -> Statistics | None:
        """The statistics of a part's uses, without the first of each pass if so asked. `later` are asked for next."""
        if part not in self.totals:
            self.totals, room = {}, _ELEMENTS
            for one in (part, *later):
                if one not in self.totals and room > 0:
                    self.totals[one] = None
                    room -= self.survey.inventory.named[one.name].layout.inputs ** 2
            for forward in self._workers.share(self.forwards):
                forward(_LaterCalls(self, forward))
        inventory = self.survey.inventory
        return summed(self.totals.pop(part), self._workers, inventory.device(inventory.named[part.name].parameter))


class _LaterCalls(Tracker):
    def __init__(self, owner: LookAhead, forward: Forward) -> None:
        super().__init__(owner.survey.variant, forward, owner.rules)
        self._owner = owner

    def before_matmul(self, use: Use) -> None:
        owner, part = self._owner, use.part
        use.kept, _ = self.count_use(part, use.inputs, use.count)
        if part in owner.totals and self.uses[part] > owner.skip_first:
            statistics = gather([Sample(use)], share=1 / (len(owner.forwards) * owner.survey.steps[part]))
            earlier = owner.totals[part]
            owner.totals[part] = statistics if earlier is None else earlier + statistics
