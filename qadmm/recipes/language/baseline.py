"""The model that round-to-nearest gives, beside which the report sets the result."""

from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from qadmm.activations import ActivationSpec, Places, install
from qadmm.activations.fitting import fit_inputs
from qadmm.calibration.capture.memory import Trimmer
from qadmm.formats.model_folder import value_of
from qadmm.model import Target, check_finite
from qadmm.model.running import read_batch
from qadmm.recipes.language import models
from qadmm.recipes.language.tasks.examples import Batch
from qadmm.weights import QuantizedWeight

_RANGE_BATCHES = 8


def round_to_nearest(model: Any, targets: Sequence[Target], activations: ActivationSpec, batches: list[Batch]) -> Any:
    """A packed copy of the float model on the CPU, under scales that are fitted to the weights alone."""
    places = Places.of(model, targets, activations)
    weights, trim = {}, Trimmer(seconds=0)
    for target in tqdm(places.narrow(targets), desc="Rounding", unit="layer", leave=False, disable=None):
        values = value_of(model, target.name)
        check_finite([(target.name, values)])
        weights[target.name] = models.on_cpu(QuantizedWeight.nearest(values, target.grid, target.layout))
        trim()
    rounded = models.packed_copy(model, weights, model.dtype)
    if places.grids:
        inputs = [read_batch(model, batch) for batch in batches[:_RANGE_BATCHES]]
        install(rounded, fit_inputs(model, inputs, places.grids, weighs=False))
    return rounded
