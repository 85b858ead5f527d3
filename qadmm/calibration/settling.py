"""Settles one part of a weight from its statistics, together with the float tensors that go with it."""

from dataclasses import replace

import torch
from torch import Tensor

from qadmm.calibration.capture.survey import Survey
from qadmm.calibration.capture.uses import Part
from qadmm.calibration.curvature import Curvatures
from qadmm.calibration.layer import LayerSolution
from qadmm.calibration.metric import positive_median
from qadmm.calibration.options import CalibrationJob
from qadmm.calibration.problem import LayerProblem, Regression, output_metrics
from qadmm.calibration.results import Results, matrix_scheme, rows_of
from qadmm.calibration.statistics import Statistics
from qadmm.errors import QadmmError
from qadmm.grids import as_grid
from qadmm.model import Target
from qadmm.weights import Scheme


class Settler:
    """States and solves the problem of each part that the sweep reaches, and adds the outcome to `results`."""

    def __init__(self, request: CalibrationJob, survey: Survey, curvatures: Curvatures, results: Results) -> None:
        self._request, self._survey, self._curvatures, self._results = request, survey, curvatures, results
        self._inventory = results.inventory

    def weight(self, part: Part) -> Tensor:
        """The float values as the product sees them, [outputs, inputs]."""
        matrix = self._results.matrix(part)
        return matrix.T if part.transposed else matrix

    def is_known(self, part: Part) -> bool:
        """Whether an earlier run has left nothing to compute from statistics."""
        has_bias = self._request.refit_floats and self._survey.bias(part) is not None
        return part.name in self._request.solved and not has_bias

    def recall(self, part: Part) -> None:
        target = self._inventory.named[part.name]
        self._add(part, rows_of(self._request.solved[part.name], part, self._inventory.device(target.parameter)))

    def product(self, part: Part, statistics: Statistics | None, factors: Tensor | None = None) -> None:
        """A part that has seen no inputs, or only zeros, is rounded."""
        if statistics is not None and not statistics.is_finite:
            raise QadmmError(f"Non-finite activations (NaN or infinity) reach {part.name}. Check the batches.")
        if statistics is None or not statistics.gram.any():
            self._results.round(part)
            return self._conclude(part.name)
        target, request = self._inventory.named[part.name], self._request
        bias = self._survey.bias(part) if request.refit_floats else None
        is_normalized = request.batch_norm is not None and self._survey.is_normalized(part)
        statistics = statistics if request.method.cross_validates else replace(statistics, held_inputs=None)
        regression = Regression(self.weight(part), statistics, factors, bias is not None or is_normalized)
        curvature = self._curvatures.pop(part, statistics.gram.device)
        if part.name in request.solved:
            solution = rows_of(request.solved[part.name], part, statistics.gram.device)
        else:
            problem = regression.problem(matrix_scheme(target, part), curvature, part.transposed)
            masked = None if factors is None else (factors.T if part.transposed else factors) == 0
            solution = self._solve(target, part, problem, masked, is_normalized)
        if bias is not None:
            values = target.scheme.decode(*solution)
            self._results.add_to_float(bias, regression.shift(values.T if part.transposed else values))
        self._add(part, solution)

    def table(self, part: Part, statistics: Statistics | None) -> None:
        """A weight that is looked up or read in another way. `statistics` are those of its products, if it has any."""
        target = self._inventory.named[part.name]
        curvature = None if part.transposed else self._curvatures.pop(part.name, self._device(target))
        if statistics is not None:  # the uses count alike, and without a gradient a lookup weighs all columns alike
            size, gram = statistics.gram.shape[-1], statistics.gram
            other = output_metrics(curvature)[0].undo_scaling() if curvature else torch.eye(size).to(gram)
            typical = [positive_median(one.diagonal(dim1=-2, dim2=-1)).unsqueeze(-1) for one in (gram, other)]
            statistics = replace(statistics, gram=gram + other * (typical[0] / typical[1])) if gram.any() else None
            self.product(part, statistics)
        elif curvature and target.layout.axis == 0:
            if part.name in self._request.solved:
                return self.recall(part)
            matrix = self._results.matrix(part)
            problem = LayerProblem(matrix_scheme(target, part), matrix, matrix, output_metrics(curvature)[0])
            self._add(part, self._solve(target, part, problem, None, False))
        else:
            self.product(part, None)

    def finish(self, target: Target) -> None:
        """Round whatever is still open of a weight."""
        if target.name not in self._results.weights:
            self._results.round_rest(target)
            self._conclude(target.name)

    def _solve(
        self, target: Target, part: Part, problem: LayerProblem, masked: Tensor | None, is_normalized: bool
    ) -> LayerSolution:
        if (zeros := self._request.zeros.get(part.name)) is not None:
            zeros = target.layout.to_matrix(zeros)[part.start : part.stop].to(problem.centre.device)
            masked = zeros if masked is None else zeros | masked
        problem = replace(problem, zeros=masked if masked is not None and masked.any() else None)
        if target.layout.group_size == "tensor" and part.stop - part.start < target.layout.channels:
            problem = replace(problem, scales=self._results.shared_scales(target))
        if is_normalized and target.grid.name == "sign" and not part.transposed:
            # BatchNorm makes up for any scale, so the signs need only match the output's direction.
            scaled = Scheme(as_grid("binary"), replace(problem.scheme.layout, group_size=None))
            codes = self._request.method.solve(replace(problem, scheme=scaled, scales=None)).codes
            return LayerSolution(codes, problem.scheme.fit(problem.centre))
        if problem.has_few_samples and part == self._survey.last_product:  # no later layer makes up for its errors
            problem = problem.for_unseen_outputs()
            problem = problem.unshrunk(problem.scheme.decode(*self._request.method.solve(problem)))
        return self._request.method.solve(problem)

    def _add(self, part: Part, solution: LayerSolution) -> None:
        self._results.add(part, solution)
        self._conclude(part.name)

    def _conclude(self, name: str) -> None:
        if (weight := self._results.weights.get(name)) is None:
            return
        if self._request.refit_floats and name in self._survey.gains and name not in self._results.rounded:
            # weight_norm would undo the length that the solve has chosen.
            gain, axis = self._survey.gains[name]
            before = self._inventory.load(self._inventory.named[name].parameter).float()
            old, new = (torch.norm_except_dim(one, 2, axis) for one in (before, weight.dequantize().to(before)))
            self._results.set_float(gain, self._inventory.load(gain) * new / old)
        self._request.on_finished(name, weight)

    def _device(self, target: Target) -> torch.device:
        return self._inventory.device(target.parameter)
