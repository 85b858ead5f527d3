"""Finds a submodule's share of the weights of the model that holds it."""

from collections import Counter
from collections.abc import Mapping

import torch
from torch import Tensor

from qadmm.weights import ModelWeights, QuantizedWeight
from qadmm.weights.ranges import is_junction


def weights_within(
    tensors: Mapping[str, Tensor], weights: Mapping[str, QuantizedWeight]
) -> Mapping[str, QuantizedWeight]:
    """`weights` under the names of a submodule's `tensors`. They stay as they are if they are not of such a parent."""
    is_valid = isinstance(weights, Mapping) and all(isinstance(one, QuantizedWeight) for one in weights.values())
    if not is_valid or weights.keys() <= tensors.keys() or (prefix := _prefix(tensors, weights)) is None:
        return weights
    own = ModelWeights({name.removeprefix(prefix): one for name, one in weights.items() if name.startswith(prefix)})
    # A tied weight goes by its first name, which may lie outside, as that of T5's embedding does.
    outside, taken = [name for name in weights if not name.startswith(prefix)], {id(tensors.get(key)) for key in own}
    for name, tensor in tensors.items():
        if id(tensor) not in taken and (tied := next((key for key in outside if _holds(tensor, weights[key])), None)):
            own[name] = weights[tied]
            taken.add(id(tensor))
    own.activations = {
        f"{name}.".removeprefix(prefix).removesuffix("."): limits
        for name, limits in getattr(weights, "activations", {}).items()
        if f"{name}.".startswith(prefix) and not is_junction(name)
    }
    return own


def _prefix(tensors: Mapping[str, Tensor], weights: Mapping[str, QuantizedWeight]) -> str | None:
    """The submodule's path. Names alone cannot tell an encoder from a decoder, so the values must agree too."""
    agreeing, others = Counter[str](), Counter[str]()
    for name, tensor in tensors.items():
        for key in (key for key in weights if key.endswith(f".{name}")):
            (agreeing if _holds(tensor, weights[key]) else others)[key.removesuffix(name)] += 1
    return max(agreeing, key=lambda prefix: agreeing[prefix] - others[prefix], default=None)


def _holds(tensor: Tensor, weight: QuantizedWeight) -> bool:
    is_alike = tensor.shape == weight.codes.shape
    return is_alike and torch.equal(weight.dequantize(tensor.dtype).to(tensor.device), tensor)
