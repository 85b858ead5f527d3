"""What makes several processes give the result of one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from qadmm.calibration.checkpoint import SolvedWeights, weight_from_state, weight_state
from qadmm.calibration.layer import LayerSolution, LayerSolver
from qadmm.calibration.options import Method
from qadmm.calibration.problem import LayerProblem
from qadmm.distributed import Workers
from qadmm.errors import QadmmError, listed
from qadmm.model.offloading import Spill, on_disk
from qadmm.weights import QuantizedWeight


def check_same(identity: Mapping[str, Any], workers: Workers) -> None:
    everyones = workers.gather(identity)
    if other := [key for key in identity if any(one[key] != identity[key] for one in everyones)]:
        raise QadmmError(
            f"The processes differ in their {listed(other)}. Give each the same model, settings and all of the "
            "batches: calibrate shares the work among them."
        )


def shared_checkpoint(checkpoint: SolvedWeights | None, workers: Workers, spills: bool) -> dict[str, QuantizedWeight]:
    """The weights that the first process finds there. If it `spills`, the others keep them on disk."""
    own = checkpoint.solved() if checkpoint is not None and workers.rank == 0 else {}
    spill = Spill() if spills and workers.rank else None
    for name in workers.first(list(own)) if workers.size > 1 else ():
        weight = weight_from_state(workers.first(None if workers.rank else weight_state(own[name])))
        own.setdefault(name, weight if spill is None else on_disk(weight, spill))
    return own


def shared_method(method: Method, workers: Workers) -> Method:
    """Each process solves some of a layer's independent rows."""
    if workers.size == 1:
        return method

    def solve(problem: LayerProblem) -> LayerSolution:
        def map_pieces(function: Callable[[int], LayerSolution], count: int) -> list[LayerSolution]:
            return [_moved(one, device) for one in workers.map(lambda index: _moved(function(index), "cpu"), count)]

        device, solver = problem.centre.device, method.solve
        solution = (replace(solver, map_pieces=map_pieces) if isinstance(solver, LayerSolver) else solver)(problem)
        # What each process computes for itself could differ in the last digit.
        return _moved(workers.first(None if workers.rank else _moved(solution, "cpu")), device)

    return replace(method, solve=solve)


def _moved(solution: LayerSolution, device: Any) -> LayerSolution:
    return LayerSolution(solution.codes.to(device), solution.scales.map(lambda part: part.to(device)))
