"""Finds the blocks of a model, and compares their outputs with the float model's.

A classifier gives one row of logits for an image, but a block gives thousands of positions. Their gradient is quiet
enough to choose codes by. A language model has logits for every position already, and gains nothing from its blocks.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from qadmm.model import Inputs, Target
from qadmm.model.hooks import hooked
from qadmm.model.outputs import Reference

Outputs = Mapping[str, Sequence[Tensor]]
"""By a block's name, its output in each call."""
References = Mapping[str, Sequence[Reference]]

_LISTS = nn.Sequential, nn.ModuleList, nn.ModuleDict
_ACTIVATIONS = nn.ReLU, nn.Hardtanh, nn.LeakyReLU, nn.PReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Mish, nn.Hardswish
IMAGE_AXES = 4


class Blocks:
    """A block is an innermost item of a list of modules that holds several quantized weights.

    Activation functions outside all blocks count too: those of a stem, of a head, or of a plain stack of layers.
    Experts are no blocks, because the quantized model sends them other tokens.
    """

    def __init__(self, modules: Mapping[str, nn.Module] | None = None) -> None:
        self.modules = modules or {}

    @classmethod
    def of(cls, model: nn.Module, targets: Sequence[Target]) -> "Blocks":
        return cls(_find(model, "", {id(target.parameter) for target in targets}, is_item=False))

    def only(self, names: Iterable[str]) -> "Blocks":
        return Blocks({name: self.modules[name] for name in names})

    @contextmanager
    def recording(self) -> Iterator[Outputs]:
        """Collect the blocks' outputs in one pass."""
        outputs: dict[str, list[Tensor]] = defaultdict(list)

        def note(name: str, module: nn.Module, args: Any, output: Any) -> None:
            if (tensor := first_tensor(output)) is not None:
                outputs[name].append(tensor.clone())  # the model may go on in place

        with hooked(self.modules, note):
            yield outputs

    def references(self, outputs: Outputs, result: Any, inputs: Inputs) -> References:
        """From the float model's pass, for the blocks that give images, or more axes than the `result` has."""
        result = first_tensor(result)
        least = min(IMAGE_AXES, 1 + (0 if result is None else result.dim()))
        kept = {name: calls for name, calls in outputs.items() if all(call.dim() >= least for call in calls)}
        return {name: [Reference(call, inputs, "features") for call in calls] for name, calls in kept.items()}


def distance(references: References, outputs: Outputs) -> Tensor | float:
    """The mean over the blocks that ran equally often in both models."""
    distances = [
        reference.distance(output)
        for name, calls in references.items()
        if len(calls) == len(outputs.get(name, ()))
        for reference, output in zip(calls, outputs[name], strict=True)
    ]
    return torch.stack([one.to(distances[0].device) for one in distances]).mean() if distances else 0.0


def _find(module: nn.Module, name: str, weights: Collection[int], is_item: bool) -> dict[str, nn.Module]:
    if "expert" in name:
        return {}
    if isinstance(module, _ACTIVATIONS):
        return {name: module}
    found: dict[str, nn.Module] = {}
    for key, child in module.named_children():
        found |= _find(child, f"{name}.{key}".lstrip("."), weights, isinstance(module, _LISTS))
    is_innermost = all(isinstance(one, _ACTIVATIONS) for one in found.values())
    is_called = not isinstance(module, nn.ModuleList | nn.ModuleDict)
    if is_item and is_innermost and is_called and sum(id(one) in weights for one in module.parameters()) > 1:
        return {name: module}
    return found


def first_tensor(output: Any) -> Tensor | None:
    """A loss, which has no axes, is passed over."""
    leaves = (leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor))
    return next((leaf for leaf in leaves if leaf.is_floating_point() and leaf.dim() and leaf.numel()), None)
