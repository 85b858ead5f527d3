"""Calibrates a model on some grids without changing it, and measures the result on held-out batches."""

import math
import statistics
import warnings
from collections.abc import Sequence

import torch
from torch import nn

from qadmm.calibration.capture.forwards import Forward, watchable
from qadmm.calibration.capture.watching import Watcher
from qadmm.calibration.options import CalibrationJob, quick_method
from qadmm.calibration.results import Results
from qadmm.calibration.sweep import Sweep
from qadmm.model import Inputs, Target, pruned_entries
from qadmm.model.outputs import OutputKind, Reference
from qadmm.model.running import Caller
from qadmm.model.substituting import Inventory, Variant
from qadmm.weights import QuantizedWeight

_MOST_BATCHES, _HELD_OUT_SHARE, _MOST_HELD_OUT = 16, 4, 4
_TOP_CLASSES = 1024


class Trials:
    """Without `held_out`, up to a quarter of the batches are held out. A single batch serves for both."""

    def __init__(
        self, model: nn.Module, batches: Sequence[Inputs], held_out: Sequence[Inputs] | None, kind: OutputKind | None
    ) -> None:
        if held_out is None:
            stride = max(_HELD_OUT_SHARE, -(-len(batches) // _MOST_HELD_OUT))
            held_out = batches[::-stride]
            batches = [one for index, one in enumerate(batches) if (len(batches) - 1 - index) % stride] or batches
        self._model, self._held_out, self._kind = model, held_out, kind
        self._batches = batches[:: -(-len(batches) // _MOST_BATCHES)]
        self._references: list[Reference] = []
        self._solved: dict[Target, QuantizedWeight] = {}

    def distance(self, targets: Sequence[Target]) -> float:
        """The mean distance from the float model's output after a quick calibration.

        If no layer makes up for earlier ones, a weight that had the same grid in the last trial is not solved again.
        """
        inventory, method = Inventory(self._model, targets), quick_method(targets)
        solved = {one.name: self._solved[one] for one in targets if one in self._solved}
        self._solved.clear()
        with warnings.catch_warnings(action="ignore"):  # `calibrate` gives these for the grids that are chosen
            zeros = pruned_entries(targets, None, lambda target: inventory.load(target.parameter))
        results, caller = Results(inventory, zeros), Caller(self._model, inventory.device(targets[0].parameter))
        with watchable(self._model), torch.autocast(caller.device.type, enabled=False):
            forwards, held_out = (
                [Forward(caller, x, i) for i, x in enumerate(one)] for one in (self._batches, self._held_out)
            )
            job = CalibrationJob(method, "correct", True, zeros, solved, lambda *_: None)
            Sweep(self._model, forwards, results, job).run()
            self._solved = {} if method.follows_float else {one: results.weights[one.name] for one in targets}
            self._references = self._references or [
                Reference(one(Watcher(Variant(inventory))), one.inputs, self._kind).keep_top(_TOP_CLASSES)
                for one in held_out
            ]
            pairs = zip(self._references, held_out, strict=True)
            distance = statistics.mean(float(one.distance(forward(Watcher(results.variant)))) for one, forward in pairs)
        return math.inf if math.isnan(distance) else distance
