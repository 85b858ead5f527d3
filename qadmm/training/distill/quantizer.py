"""ADMMQuantizer as distillation uses it: from given weights, with its own method, among the student's processes."""

from qadmm.distributed import Groups
from qadmm.training.distill.method import ScaleLearning, Settling
from qadmm.training.distill.optimizer import RelativeAdam
from qadmm.training.distill.scales import ScaleSteps
from qadmm.training.distill.schedule import Schedule, SettlingSchedule
from qadmm.training.distill.start import grid_of
from qadmm.training.distill.student import Student
from qadmm.training.options import Options
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.training.run import TrainingRun
from qadmm.weights import ModelWeights


class _Run(TrainingRun):
    def __init__(self, student: Student, start: ModelWeights, adam: RelativeAdam, options: Options) -> None:
        activations = {layer or "*": grid.name for layer, grid in student.places.grids.items()}
        super().__init__(student.model, adam, grid_of(start), None, options, activations or None)
        self._peers = student.peers
        self.ranges.has_junctions = False  # they are fitted once it is known whether the end is kept

    def peers(self) -> Groups:
        """They may be only a part of the job."""
        return self._peers


class StudentQuantizer(ADMMQuantizer):
    def __init__(
        self, student: Student, start: ModelWeights, schedule: Schedule, adam: RelativeAdam, scale_steps: ScaleSteps
    ) -> None:
        self._wrap(adam)
        settings = schedule.settings
        options = Options("proximal", settings.steps, keep_zeros=settings.keep_zeros, constants=schedule.constants)
        run = _Run(student, start, adam, options)
        if isinstance(schedule, SettlingSchedule):
            run.method = Settling(options, schedule, scale_steps, adam)
        else:
            run.method = ScaleLearning(options, schedule, scale_steps)
        self._begin(run, None, False)
        run.begin_at(start, calibrated=start.keys() - start.rounded)
