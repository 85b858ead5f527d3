"""A model as ONNX sees it: flat, named tensors in and out, some of whose axes may vary."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from onnxscript import ir
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from qadmm.errors import QadmmError
from qadmm.model.inputs import Inputs

Axes = Mapping[int, str]
Run = Callable[..., Any]
"""Is given a model and the example's arguments, and calls the model or a part of it."""


class TensorsOnly(nn.Module):
    """Takes and returns flat tensors. Other arguments keep the example's values; other results, like caches, go."""

    def __init__(self, model: nn.Module, example: Any, run: Run | None = None) -> None:
        super().__init__()
        self.model, self.run = model, run
        if isinstance(example, Inputs):
            args, kwargs = example.args, example.kwargs
        elif isinstance(example, Mapping):
            args, kwargs = (), dict(example)
        else:
            args, kwargs = tuple(example) if isinstance(example, tuple | list) else (example,), {}
        leaves, self.structure = pytree.tree_flatten((args, kwargs))
        self.fixed = [None if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        self.places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, Tensor)]
        self.arguments = dict(zip(_argument_names(model, len(args)), args, strict=True)) | kwargs

    def inputs(self) -> dict[str, Tensor]:
        """The example's tensors. Those in a mapping go by their own keys, unless that would make a name ambiguous."""
        entries = [
            entry
            for name, value in self.arguments.items()
            for entry in (value.items() if _is_named(value) else [(name, value)])
        ]
        return named_leaves(dict(entries) if len(dict(entries)) == len(entries) else self.arguments)

    def call(self, tensors: Sequence[Tensor]) -> Mapping[Any, Any]:
        """The model's results, as a mapping."""
        given = dict(zip(self.places, tensors, strict=True))
        leaves = [given.get(place, leaf) for place, leaf in enumerate(self.fixed)]
        args, kwargs = pytree.tree_unflatten(leaves, self.structure)
        result = self.run(self.model, *args, **kwargs) if self.run else self.model(*args, **kwargs)
        return result if isinstance(result, Mapping) else {"output": result}

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(named_leaves(self.call(tensors)).values())


@dataclass(frozen=True)
class Call:
    """What an exporter is given. `axes` names the axes of each input that may vary."""

    module: TensorsOnly
    inputs: dict[str, Tensor]
    axes: list[Axes]
    output_names: list[str]


@dataclass(frozen=True)
class Exported:
    """What an exporter gives: a float graph, the model's tensor behind each initializer, and how to optimize it."""

    model: ir.Model
    sources: dict[ir.Value, Tensor]
    optimize: Callable[[ir.Model], object]


def fixed_axis(axis: int, name: str, tensor: str) -> QadmmError:
    return QadmmError(
        f"The model's code fixes axis {axis} ({name}) of {tensor} at the example's size. "
        "Name the axes that can vary in dynamic_axes, or pass {} for none."
    )


def axes_by_input(tensors: list[Tensor], wanted: Axes | Sequence[Axes] | None, batch: int) -> list[Axes]:
    """One mapping holds for the first input, and for each other input on the axes where it has the same size."""
    first = tensors[0]
    if wanted is None:
        wanted = {batch: "batch"} if first.dim() > batch else {}
    if isinstance(wanted, Mapping):
        _check_axes(wanted, first)
        return [
            {axis: name for axis, name in wanted.items() if tensor.shape[axis : axis + 1] == (first.shape[axis],)}
            for tensor in tensors
        ]
    if not isinstance(wanted, list | tuple) or len(wanted) != len(tensors):
        raise QadmmError(f"dynamic_axes must be a mapping, or a list with one for each of {len(tensors)} inputs.")
    for own, tensor in zip(wanted, tensors, strict=True):
        _check_axes(own, tensor)
    return list(wanted)


def _check_axes(axes: Any, tensor: Tensor) -> None:
    if not isinstance(axes, Mapping) or not all(
        axis in range(tensor.dim()) and isinstance(name, str) and name.isidentifier() for axis, name in axes.items()
    ):
        raise QadmmError(
            f"dynamic_axes must map axes to names, as in {{0: 'batch'}}. {axes!r} does not fit an input of shape "
            f"{list(tensor.shape)}."
        )


def batch_axis(model: nn.Module) -> int:
    """0, except for torch's own sequence models, which take the sequence first unless they were told otherwise."""
    is_built_in = type(model).__module__ in (
        nn.LSTM.__module__,
        nn.Transformer.__module__,
        nn.MultiheadAttention.__module__,
    )
    return int(is_built_in and not all(getattr(module, "batch_first", True) for module in model.modules()))


def _is_named(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(key, str) for key in value)


def _argument_names(model: nn.Module, count: int) -> list[str]:
    parameters = inspect.signature(model.forward).parameters.values()
    names = [item.name for item in parameters if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD)]
    return names[:count] + [f"input_{index}" for index in range(len(names), count)]


def named_leaves(values: Mapping[Any, Any]) -> dict[str, Tensor]:
    """The tensors in each value, under its key, numbered where it has several."""
    named: dict[str, Tensor] = {}
    for key, value in values.items():
        tensors = [leaf for leaf in pytree.tree_leaves(value) if isinstance(leaf, Tensor)]
        named |= {f"{key}_{index}" if len(tensors) > 1 else str(key): leaf for index, leaf in enumerate(tensors)}
    return named
