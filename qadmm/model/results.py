"""Builds the mapping that calibration and training return."""

from collections.abc import Collection, Mapping

from torch import nn

from qadmm.model.naming import plain_modules
from qadmm.weights import ModelWeights, QuantizedWeight
from qadmm.weights.ranges import ActivationRange


def model_weights(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    *,
    trained: Collection[str] = (),
    rounded: Collection[str] = (),
    activations: Mapping[str, ActivationRange] | None = None,
) -> ModelWeights:
    """Add to `weights` what their summary needs. Those that are neither `trained` nor `rounded` are calibrated."""
    result = ModelWeights(weights)
    result.trained = tuple(name for name in weights if name in trained)
    result.rounded = tuple(name for name in weights if name in rounded and name not in trained)
    if activations:
        result.activations = dict(activations)
    sizes: dict[int, tuple[str, int]] = {}
    for prefix, module in plain_modules(model):
        for attribute, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            if parameter.is_floating_point() and (id(parameter) not in sizes or prefix + attribute in weights):
                sizes[id(parameter)] = prefix + attribute, parameter.numel()
    result.sizes = dict(sizes.values())
    return result
