"""Finds the entries of a weight that pruning has removed, so that quantization can keep them at zero."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.model.selection import Target
from qadmm.weights import Layout, QuantizedWeight

_LEAST_SPARSITY = 0.05
_MOST_REPEATS = 0.05  # neighbouring magnitudes are equal in under 1% of a bfloat16 weight, and in over 10% at 4 bits
_SAMPLE = 1 << 14
_ADVICE = "Use 'ternary', 'int2-zp', or 'int3' and above."


def pruned_entries(
    targets: Sequence[Target], keep_zeros: bool | None, values: Callable[[Target], Tensor] | None = None
) -> dict[str, Tensor]:
    """For each target with entries that must stay zero, a boolean tensor of its shape that is True at those.

    They are its exact zeros, and what a mask of torch.nn.utils.prune removes.

    Args:
        targets: As `select` gives them.
        keep_zeros: True keeps all of them, and False none. None keeps those of the weights that have a mask or look
            pruned, where the grid has a zero. A weight that is all zero, or is on a grid already, does not look pruned.
        values: Gives all of a target's values, where the parameter is sharded or offloaded.

    Raises:
        QadmmError: If `keep_zeros` is True, and a grid has no zero.
    """
    if keep_zeros is not None and not isinstance(keep_zeros, bool):
        raise QadmmError(f"keep_zeros must be True, False or None, not {keep_zeros!r}.")
    if keep_zeros and (refused := [_labelled(target) for target in targets if not holds_zero(target)]):
        raise QadmmError(f"keep_zeros=True needs a grid that holds zero, and {listed(refused)} has none. {_ADVICE}")
    found, refilled = {}, []
    for target in targets if keep_zeros is not False else ():
        weight = target.parameter.detach() if values is None else values(target).detach()
        if type(weight) is not Tensor or weight.is_meta:  # a fake tensor has no values to look at
            continue
        mask = pruning_mask(target)
        zeros = weight == 0 if mask is None else (weight == 0) | (mask.to(weight.device) == 0)
        if zeros.any() and (keep_zeros or mask is not None or _looks_pruned(target, weight)):
            if holds_zero(target):
                found[target.name] = zeros
            elif mask is None:
                refilled.append(_labelled(target))
    if refilled:
        warn_user(
            f"{listed(refilled, 3)} looks pruned, but the grid has no zero, so the zeros are filled in. {_ADVICE} "
            "keep_zeros=False turns this warning off."
        )
    return found


def pruning_mask(target: Target) -> Tensor | None:
    """The mask by which torch.nn.utils.prune multiplies the parameter, if all its owners apply the same."""
    masks = [
        module._buffers.get(attribute.removesuffix("_orig") + "_mask") if attribute.endswith("_orig") else None
        for module, attribute in target.owners
    ]
    first = masks[0]
    if first is None or any(mask is None or not torch.equal(mask, first) for mask in masks[1:]):
        return None
    return first


def holds_zero(target: Target) -> bool:
    """Whether zero is a value of the target's grid under any scales. This rounds two lopsided rows to find out."""
    layout = Layout((2, target.layout.inputs), group_size=target.layout.group_size)
    rows = torch.arange(layout.inputs, device="cpu").mul(2.4).sin().add(0.37) * torch.tensor([[1], [-3]], device="cpu")
    rows[:, 0] = 0
    return not QuantizedWeight.nearest(rows, target.grid, layout).dequantize()[:, 0].any()


def _labelled(target: Target) -> str:
    return f"{target.name} ({target.grid.name})"


def _looks_pruned(target: Target, weight: Tensor) -> bool:
    """Many zeros, among other values that vary freely. A table's rows of zeros are padding or unused, not pruned."""
    matrix = target.layout.to_matrix(weight)
    if target.role in ("embedding", "position"):
        matrix = matrix[matrix.any(1)]
    if matrix.count_nonzero() >= (1 - _LEAST_SPARSITY) * matrix.numel():
        return False
    sample = matrix[:: max(1, matrix.numel() // _SAMPLE)]
    magnitudes = (sample if sample.any() else matrix).flatten().abs()
    magnitudes = magnitudes[magnitudes > 0]
    return len(magnitudes) > 1 and bool((magnitudes[1:] == magnitudes[:-1]).float().mean() < _MOST_REPEATS)
