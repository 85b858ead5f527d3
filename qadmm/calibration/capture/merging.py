"""Joins small batches into larger ones, because each batch waits on threads of its own."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.padding import positional_names
from qadmm.calibration.capture.watching import Watcher
from qadmm.errors import QadmmError
from qadmm.model import Inputs
from qadmm.model.substituting import Variant

MOST_BATCHES = 15
_TOKENS = "input_ids", "inputs_embeds"


def merged(forwards: Sequence[Forward], variant: Variant, most: int) -> list[Forward]:
    """At most `most` batches with the same samples, as far as the model gives the same outputs for them."""
    if len(forwards) <= most:
        return list(forwards)
    kinds = defaultdict(list)
    for forward in forwards:
        kinds[_kind(forward)].append(forward)
    spare, result = max(most - len(kinds), 0), []
    for alike in kinds.values():
        alike.sort(key=lambda forward: _length(_named(forward)) or 0)
        count = 1 + spare * len(alike) // len(forwards)
        if len(alike) <= count or not _can_join([alike[0], alike[-1]], variant):
            count = len(alike)
        result += [_joined(alike[len(alike) * i // count : len(alike) * (i + 1) // count]) for i in range(count)]
    return result


def _named(forward: Forward) -> Inputs:
    """Tokens for a model that takes an attention mask go by name, and get a mask, so that they can be padded."""
    inputs, names = forward.inputs, positional_names(forward.caller.model)
    named = dict(zip(names, inputs.args, strict=False)) | inputs.kwargs
    tokens = [named[name] for name in _TOKENS if isinstance(named.get(name), Tensor) and named[name].dim() > 1]
    if not tokens or len(inputs.args) > len(names) or "attention_mask" not in (*names, *named):
        return inputs
    return Inputs(**{"attention_mask": tokens[0].new_ones(tokens[0].shape[:2], dtype=torch.long)} | named)


def _length(inputs: Inputs) -> int | None:
    """The length of the sequences, if they can be padded."""
    mask = inputs.kwargs.get("attention_mask")
    return mask.shape[1] if isinstance(mask, Tensor) and mask.dim() == 2 and not inputs.args else None


def _is_sequence(leaf: Any, length: int | None) -> bool:
    return isinstance(leaf, Tensor) and leaf.dim() in (2, 3) and leaf.shape[1] == length


def _kind(forward: Forward) -> str:
    """Batches of one kind differ only in their number of samples, and in the length of sequences that have a mask."""
    inputs = _named(forward)
    leaves, structure = tree_flatten((inputs.args, inputs.kwargs))

    def described(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and leaf.dim():
            return leaf.dtype, leaf.dim(), leaf.shape[1 + _is_sequence(leaf, _length(inputs)) :]
        return leaf if leaf is None or isinstance(leaf, int | float | str) else id(leaf)

    return repr((structure, list(map(described, leaves))))


def _joined(forwards: Sequence[Forward]) -> Forward:
    if len(forwards) == 1:
        return forwards[0]
    batches = [_named(forward) for forward in forwards]
    longest, rows = max(_length(inputs) or 0 for inputs in batches), []
    for inputs in batches:
        leaves, structure = tree_flatten((inputs.args, inputs.kwargs))
        rows.append([_padded(x, longest) if _is_sequence(x, _length(inputs)) else x for x in leaves])
    columns = zip(*rows, strict=True)
    leaves = [
        torch.cat(column) if isinstance(column[0], Tensor) and column[0].dim() else column[0] for column in columns
    ]
    args, kwargs = tree_unflatten(leaves, structure)
    return Forward(forwards[0].caller, Inputs(*args, **kwargs), forwards[0].given_index)


def _padded(sequences: Tensor, length: int) -> Tensor:
    return F.pad(sequences, (0, 0) * (sequences.dim() - 2) + (0, length - sequences.shape[1]))


def _can_join(pair: Sequence[Forward], variant: Variant) -> bool:
    """Try it: the first axis need not be the batch, and samples need not be independent."""

    def outputs(forward: Forward) -> list[Tensor]:
        return [x for x in tree_leaves(forward(Watcher(variant))) if isinstance(x, Tensor) and x.dim()]

    apart = [outputs(forward) for forward in pair]
    try:
        together = outputs(_joined(pair))
    except QadmmError:
        return False
    if not together or any(len(one) != len(together) for one in apart):
        return False
    for first, second, both in zip(*apart, together, strict=True):
        if len(both) != len(first) + len(second) or not first.dim() == second.dim() == both.dim():
            return False
        for alone, rows in zip((first, second), both.split([len(first), len(second)]), strict=True):
            if not is_near(rows[tuple(map(slice, alone.shape))], alone):
                return False
    return True


def is_near(found: Tensor, expected: Tensor) -> bool:
    """Whether two outputs differ by no more than another order of summation explains."""
    if found.shape != expected.shape:
        return False
    values, wanted = (tensor.float().nan_to_num(nan=torch.nan, neginf=0) for tensor in (found, expected))
    return bool((values - wanted).norm() <= (1e-3 if expected.element_size() > 2 else 5e-2) * wanted.norm())
