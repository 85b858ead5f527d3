"""What a calibration is asked to do."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from torch import Tensor

from qadmm.calibration.layer import LayerSolution, LayerSolver, is_huge
from qadmm.calibration.problem import LayerProblem
from qadmm.errors import unknown
from qadmm.model import Target
from qadmm.weights import QuantizedWeight

BatchNormMode = Literal["correct", "reestimate"]
Solver = Callable[[LayerProblem], LayerSolution]


@dataclass(frozen=True)
class Method:
    """The ingredients of a calibration. Benchmarks give a peer its own `solve`, with or without the others."""

    solve: Solver = field(default_factory=LayerSolver)
    follows_float: bool = True
    """Whether each layer makes up for the error of those before it, which takes a pass through the float model."""
    weighs_outputs: bool = True
    """Whether errors are weighed by their effect on the model's output, which takes a backward pass."""
    is_checked: bool = True
    """Whether the result is compared with rounding."""
    cross_validates: bool = True
    """Whether the damping is chosen on held-out rows, which takes several factorizations."""
    halves_batches: bool = False
    """Whether every second batch is left out where there is plenty, which pays for the pass through the float model."""


QUICK = Method(
    LayerSolver(iterations=6, most_iterations=48, work=2**27, moves=4, scale_steps=0, starts=1),
    weighs_outputs=False,
    halves_batches=True,
)


def quick_method(targets: Iterable[Target]) -> Method:
    """For a model with huge layers it takes about as long as GPTQ, and so neither corrects nor cross-validates."""
    layers = (one.layout for one in targets if one.role not in ("embedding", "output"))
    if any(is_huge(layout.channels // layout.blocks, layout.inputs) for layout in layers):
        return replace(QUICK, follows_float=False, cross_validates=False)
    return QUICK


@dataclass(frozen=True)
class CalibrationJob:
    """See `calibrate_targets`."""

    method: Method
    batch_norm: BatchNormMode | None
    """None leaves the statistics as they are."""
    refit_floats: bool
    zeros: Mapping[str, Tensor]
    solved: Mapping[str, QuantizedWeight]
    on_finished: Callable[[str, QuantizedWeight], object]

    def __post_init__(self) -> None:
        if self.batch_norm not in (None, "correct", "reestimate"):
            raise unknown("treatment of BatchNorm", self.batch_norm, ("correct", "reestimate"))
