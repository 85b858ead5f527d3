"""Reads a batch as a model's arguments, and explains a batch that does not fit."""

import copy
import inspect
import re
from collections import UserDict
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.model.naming import unwrapped

FORMS = (
    "A batch must be a tensor, a tuple or list whose first item is the only input, a mapping of keyword arguments, "
    "or qadmm.Inputs(*args, **kwargs)."
)
_LABELS = {"label", "labels", "target", "targets", "y"}
_PER_SAMPLE_INPUT = re.compile(r"(^|_)(t$|len|time|offset|cond|ids?$)")


class Inputs:
    """A batch that is passed as `model(*args, **kwargs)`.

    Of a plain tuple or list only the first item reaches the model, because the others are usually labels.

    Args:
        *args: The model's positional arguments.
        **kwargs: Its keyword arguments.

    Raises:
        QadmmError: From the call that is given the batch, if the model fails on it.

    Example:
        >>> import torch, qadmm
        >>> model = torch.nn.Bilinear(4, 4, 2)
        >>> loader = [(torch.randn(8, 4), torch.randn(8, 4), torch.zeros(8))]
        >>> batches = [qadmm.Inputs(left, right) for left, right, label in loader]
        >>> list(qadmm.calibrate(model, batches, "int8", progress=False))
        ['weight']
    """

    def __init__(self, /, *args: Any, **kwargs: Any) -> None:
        self.args, self.kwargs = args, kwargs

    def to(self, device: torch.device | str) -> "Inputs":
        """The same arguments on a device."""

        def move(leaf: Any) -> Any:
            return leaf.to(device) if callable(getattr(leaf, "to", None)) and not isinstance(leaf, nn.Module) else leaf

        return self._map(move)

    def clone(self) -> "Inputs":
        """The same arguments in new tensors, for a model that may write to its input."""
        return self._map(lambda x: tree_map_only(Tensor, torch.clone, x))

    def tensors(self) -> list[Tensor]:
        """The tensors among the arguments, at any depth."""
        leaves = tree_leaves((self.args, self.kwargs))
        leaves += [x for leaf in leaves if isinstance(leaf, UserDict) for x in Inputs(dict(leaf)).tensors()]
        return [leaf for leaf in leaves if isinstance(leaf, Tensor)]

    def _map(self, function: Callable[[Any], Any]) -> "Inputs":
        def visit(leaf: Any) -> Any:
            if isinstance(leaf, UserDict):  # a tokenizer's result, which torch does not look into
                return with_items(leaf, tree_map(visit, dict(leaf), is_leaf=_is_packed))
            return function(leaf)

        args, kwargs = tree_map(visit, (self.args, self.kwargs), is_leaf=_is_packed)
        return Inputs(*args, **kwargs)

    def __repr__(self) -> str:
        parts = [*map(_described, self.args), *(f"{key}={_described(value)}" for key, value in self.kwargs.items())]
        return f"Inputs({', '.join(parts)})"


def with_items(mapping: Mapping[str, Any], items: Mapping[str, Any]) -> Mapping[str, Any]:
    """A copy with some other items, and of the same class where that can be changed."""
    other = copy.copy(mapping) if isinstance(mapping, dict | UserDict) else dict(mapping)
    for key, value in items.items():
        other[key] = value
    return other


def as_inputs(batch: Any) -> Inputs:
    """The arguments that a batch of any form stands for."""
    if has_labels(batch):
        batch = batch[0]
    elif not isinstance(batch, Tensor | Mapping | Inputs | PackedSequence):
        hint = " Convert an array with torch.as_tensor." if hasattr(batch, "__array__") else ""
        hint = " Tokenize text first." if isinstance(batch, str) else hint
        kind = f"an empty {type(batch).__name__}" if isinstance(batch, tuple | list) else type(batch).__name__
        raise QadmmError(f"{FORMS.removesuffix('.')}, not {kind}.{hint}")
    if not isinstance(batch, Mapping):
        return batch if isinstance(batch, Inputs) else Inputs(batch)
    if not all(isinstance(key, str) for key in batch):
        raise QadmmError(f"The keys of a batch must be names of the model's arguments, not {list(batch)}. {FORMS}")
    return Inputs(**batch)


def has_labels(batch: Any) -> bool:
    """Whether this is a sequence, of which only the first item is an input."""
    return isinstance(batch, tuple | list) and len(batch) > 0 and not _is_packed(batch)


def warn_of_dropped_inputs(model: nn.Module, batch: Any) -> None:
    """Warn if the later items of a tuple look like arguments that the model takes but can do without."""
    if not has_labels(batch) or isinstance(batch[0], Mapping | Inputs):
        return
    parameters = [one for one in _parameters(model) if one.kind is not Parameter.VAR_KEYWORD]
    if parameters and parameters[0].kind is not Parameter.VAR_POSITIONAL:
        parameters = parameters[1:]
    if any(map(_is_required, parameters)):
        return  # the call will fail, and `explain` says why
    for position, (item, parameter) in enumerate(zip(batch[1:], parameters, strict=False), 1):
        if _looks_like_input(item, parameter, is_last=position == len(batch) - 1):
            warn_user(
                f"Only the first item of each batch reaches the model, but item {position} looks like its argument "
                f"`{parameter.name}`. If it is an input, pass each batch as qadmm.Inputs(first, second, ...) or as a "
                "mapping of keyword arguments. If it is a label, pass only the input."
            )
            return


def explain(model: nn.Module, inputs: Inputs, index: int | None, error: Exception) -> QadmmError:
    """The error for a batch on which the model raised `error`."""
    shapes = listed(str(tuple(tensor.shape)) for tensor in inputs.tensors())
    batch = ("a batch" if index is None else f"batch {index}") + (f", of shape {shapes}" if shapes else "")
    cause = f"{type(error).__name__}: {error}".rstrip(". ")
    return QadmmError(f"The model fails on {batch}: {cause}.\n{_mismatch(_parameters(model), inputs)} {FORMS}")


def _mismatch(parameters: Sequence[Parameter], inputs: Inputs) -> str:
    names = [one.name for one in parameters if one.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)]
    takes_any = any(one.kind is Parameter.VAR_KEYWORD for one in parameters)
    if parameters and not takes_any and (extra := [key for key in inputs.kwargs if key not in names]):
        return f"Its forward takes {listed(names, 12)}, so remove {listed(extra)} from the batch."
    required = [one.name for one in parameters if _is_required(one)]
    if missing := [name for name in required[len(inputs.args) :] if name not in inputs.kwargs]:
        return f"Its forward also needs {listed(missing)}: pass each batch as qadmm.Inputs({', '.join(required)})."
    return f"It was called with {inputs!r}."


def _parameters(model: nn.Module) -> list[Parameter]:
    try:
        return list(inspect.signature(unwrapped(model).forward).parameters.values())
    except (TypeError, ValueError):  # TorchScript has no signature
        return []


def _is_required(parameter: Parameter) -> bool:
    is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return parameter.default is Parameter.empty and not is_variadic


def _looks_like_input(item: Any, parameter: Parameter, is_last: bool) -> bool:
    """Labels come last, and are one number for each sample or else integers, such as tokens or a map of classes."""
    if parameter.name in _LABELS and is_last and not (isinstance(item, Tensor) and item.is_floating_point()):
        return False
    if parameter.name in _LABELS - {"y"} or isinstance(parameter.default, int | float | str):
        return False
    tensors = [leaf for leaf in tree_leaves(item) if isinstance(leaf, Tensor)]
    if not tensors or not is_last:
        return bool(tensors)
    tensor = tensors[0]
    if tensor.dim() < 2:
        return _PER_SAMPLE_INPUT.search(parameter.name) is not None
    if "mask" in parameter.name and not tensor.is_floating_point():
        return bool(((tensor == 0) | (tensor == 1)).all())
    return True


def _is_packed(value: Any) -> bool:
    return isinstance(value, PackedSequence)


def _described(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    return type(value).__name__
