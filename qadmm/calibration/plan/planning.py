"""Chooses a grid for each weight, so that the model's output changes least within a budget of bits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from qadmm.calibration.plan.costs import predicted_costs
from qadmm.calibration.plan.knapsack import solve_knapsack
from qadmm.calibration.plan.sensitivity import measure_sensitivities
from qadmm.calibration.plan.table import Estimate, Plan, choice_for
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.grids import Grid
from qadmm.model import GridChoice, Rule, Target, check_finite, pruned_entries
from qadmm.model.batches import each_batch, observable, read_batch
from qadmm.model.naming import unwrapped
from qadmm.model.outputs import OutputKind
from qadmm.model.pruning import holds_zero
from qadmm.model.selection import match
from qadmm.weights import GroupSize

DEFAULT_GRIDS = ("binary", "ternary", "int2", "int3", "int4", "int5", "int6", "int8")
Candidates = GridChoice | Sequence[GridChoice]

_UNITS_PER_BIT = 10  # sizes must be integers, and a ternary code takes 1.6 bits


def plan(
    model: nn.Module,
    batches: Iterable[Any],
    bits: float,
    *,
    grids: Candidates | Mapping[str, Candidates | None] = DEFAULT_GRIDS,
    group_size: GroupSize = None,
    output: OutputKind | None = None,
    progress: bool = True,
) -> Plan:
    """Choose a grid for each weight so that the predicted KL divergence from the float model is least.

    Backward passes without labels predict what each weight adds to the divergence on each grid, and an exact knapsack
    minimises the sum. Weights that have no gradient are measured by forward passes. The prediction can mislead on
    grids with few levels, so compare the calibrated result with a uniform grid's (see docs/reference/plan.md).

    Args:
        model: It is not changed.
        batches: As `calibrate` takes them. They are read once.
        bits: The most that the mean over the quantized weights may be, scales included.
        grids: The candidates: a list of grids, or a mapping from parameter-name patterns to such a list, to one grid,
            or to None for float. A pair such as ("int3", 64) is a grid with a group size of its own.
        group_size: Inputs per scale. The plan carries it, so it need not be passed again.
        output: "logits" are compared by KL divergence, and "features" by their relative squared error. By default
            the names, shapes and values of the model's output tell which it holds.
        progress: Whether to show a progress bar.

    Returns:
        A mapping for `grid=`. It prints as a table, `.bits` is its mean, and `.to_toml()` writes it for a config.

    Raises:
        QadmmError: If the budget cannot be met, naming the least that can, or if a batch does not fit the model.

    Example:
        >>> import torch, qadmm
        >>> model = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10))
        >>> batches = [torch.randn(256, 64)]
        >>> grid = qadmm.plan(model, batches, bits=3.8, progress=False)
        >>> weights = qadmm.calibrate(model, batches, grid, progress=False)
        >>> grid.bits <= 3.8
        True
    """
    refuse_sharded(model, "plan")
    candidates = _candidates(model, grids, group_size)
    targets, sizes = [row[0] for row in candidates], [list(map(_size, row)) for row in candidates]
    capacity = _capacity(bits, sizes, sum(target.parameter.numel() for target in targets))
    model = unwrapped(model)
    inputs = [read_batch(model, batch) for batch in each_batch(batches, "plan")]
    bar = tqdm(total=len(inputs), desc="Planning", unit="batch", disable=not progress)
    with bar, torch.inference_mode(False), observable(model):
        sensitivities, is_kl = measure_sensitivities(model, inputs, targets, output, bar.update)
    costs = [predicted_costs(row, sensitivities[row[0].name]) for row in candidates]
    if not all(math.isfinite(cost) for row in costs for cost in row):
        raise QadmmError("The weights or their gradients are too large to plan with in float32. Check the batches.")
    choices = zip(candidates, costs, solve_knapsack(sizes, costs, capacity), strict=True)
    chosen = {row[index]: row_costs[index] for row, row_costs, index in choices}
    result = Plan({target.name: choice_for(target) for target in chosen})
    result.measure = "KL" if is_kl else "error"
    result.estimates = {
        one.name: Estimate(one.parameter.numel(), one.scheme.bits_per_weight, cost, sensitivities[one.name].reached)
        for one, cost in chosen.items()
    }
    if unreached := [name for name, one in sensitivities.items() if not one.reached]:
        warn_user(
            f"No batch's output depends on {listed(unreached, 3)}, so the plan assumes a typical sensitivity there. "
            "Add batches that use them, or fix their grid with `grids`."
        )
    return result


def _size(target: Target) -> int:
    return round(_UNITS_PER_BIT * target.scheme.bits_per_weight * target.parameter.numel())


def _candidates(model: nn.Module, grids: Any, group_size: GroupSize) -> list[list[Target]]:
    """Each weight on each distinct grid that it can take. A pruned one takes only grids with a zero, if it has any."""
    rules: Any
    if isinstance(grids, Mapping):
        rules = {key: None if one is None else _rules(one, group_size) for key, one in grids.items()}
    else:
        rules = _rules(grids, group_size)
    rows = []
    for weight, own in match(model, rules):
        if weight.parameter.is_meta:
            raise QadmmError(
                f"plan needs the weights in memory for its backward passes, and {weight.name} is offloaded. "
                "Plan on a machine that holds the model and save the plan, or choose one grid."
            )
        row = list({one.scheme: one for rule in own if (one := weight.under(rule))}.values())
        if pruned_entries([weight], None):
            row = list(filter(holds_zero, row)) or row
        rows += [row] if row else []
    if not rows:
        raise QadmmError(
            "Nothing to quantize: the blocks of these grids divide no weight's rows. Add a grid like 'int4'."
        )
    check_finite((row[0].name, row[0].parameter) for row in rows)
    return rows


def _rules(candidates: Any, group_size: GroupSize) -> tuple[Rule, ...]:
    is_list = isinstance(candidates, Iterable) and not isinstance(candidates, str | Grid)
    items = list(candidates) if is_list else [candidates]
    if len(items) == 2 and (isinstance(items[1], int) or items[1] in ("channel", "tensor")):
        items = [items]
    if not items:
        raise QadmmError("`grids` holds an empty list of candidates. None keeps a parameter float.")
    return tuple(Rule.of(item, group_size) for item in items)


def _capacity(bits: float, sizes: Sequence[Sequence[int]], count: int) -> int:
    if isinstance(bits, bool) or not isinstance(bits, Real) or not math.isfinite(bits):
        raise QadmmError(f"`bits` must be a finite number, the mean for each weight, not {bits!r}.")
    capacity, least = math.floor(min(float(bits), 1e3) * _UNITS_PER_BIT * count * (1 + 1e-12)), sum(map(min, sizes))
    if capacity < least:
        raise QadmmError(
            f"A budget of {bits:g} bits cannot be met. The least that can is "
            f"{-(-1000 * least // (_UNITS_PER_BIT * count)) / 1000:g}, scales included. "
            "Larger groups, or grids with fewer levels, would lower it."
        )
    return capacity
