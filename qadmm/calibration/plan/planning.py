"""Chooses a grid for each weight, so that the model's output changes least within a budget of bits."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from qadmm.calibration.plan.allotment import Allotment, Choice, Option, grouped
from qadmm.calibration.plan.costs import predicted_costs
from qadmm.calibration.plan.input_rounding import rounding_costs
from qadmm.calibration.plan.moments import Sensitivity
from qadmm.calibration.plan.sensitivity import float_matrix, measure_sensitivities
from qadmm.calibration.plan.table import Estimate, Plan, choice_for
from qadmm.calibration.plan.trials import Trials
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.grids import Grid
from qadmm.model import GridChoice, GridSpec, Inputs, Rule, Target, check_finite, pruned_entries, select
from qadmm.model.naming import named_tensors, unwrapped
from qadmm.model.outputs import OutputKind
from qadmm.model.pruning import holds_zero
from qadmm.model.running import each_batch, read_batch
from qadmm.model.selection import match
from qadmm.model.substituting import Inventory
from qadmm.weights import GroupSize

DEFAULT_GRIDS = ("binary", "ternary", "int2", "int3", "int4", "int5", "int6", "int8")
Candidates = GridChoice | Sequence[GridChoice]

_UNITS_PER_BIT = 10  # sizes must be integers, and a ternary code takes 1.6 bits


def plan(
    model: nn.Module,
    batches: Iterable[Any],
    bits: float | None = None,
    *,
    size: int | None = None,
    sizes: Callable[[Target], int] | None = None,
    input_groups: Callable[[Grid], int] | None = None,
    grids: Candidates | Mapping[str, Candidates | None] = DEFAULT_GRIDS,
    group_size: GroupSize = None,
    together: Iterable[Iterable[str]] = (),
    rivals: Sequence[GridSpec] = (),
    held_out: Iterable[Any] | None = None,
    check: bool = True,
    output: OutputKind | None = None,
    progress: bool = True,
) -> Plan:
    """Choose a grid for each weight so that the KL divergence from the float model is least.

    Backward passes without labels predict what each weight adds to the divergence on each grid, and an exact knapsack
    minimises the sum. That choice, the best uniform grid and the `rivals` are then each calibrated quickly, and the
    one that does best on held-out batches is returned.

    Args:
        model: It is not changed. accelerate may have offloaded it.
        batches: As `calibrate` takes them. They are read once.
        bits: The most that the mean over the quantized weights may be, scales included.
        size: In place of `bits`, the most bytes that the quantized weights may take together.
        sizes: With `size`, the bytes that a format takes for a weight, from its `name`, `grid` and `layout`.
        input_groups: For an engine that rounds each layer's inputs to 8 bits, how many of them share a scale, from the
            weight's grid. That error then counts toward the grid's cost.
        grids: The candidates: a list of grids, or a mapping from parameter-name patterns to such a list, to one grid,
            or to None for float. A pair such as ("int3", 64) is a grid with a group size of its own.
        group_size: Inputs per scale. The plan carries it, so it need not be passed again.
        together: Groups of parameter names. The weights of a group get one grid, as an engine's fused layers need.
        rivals: Other values for `grid=` to check against. Each is first fitted to the candidates and the budget.
        held_out: Batches for the check. By default some of `batches` are set aside for it.
        check: If False the predicted best is returned, which saves a quick calibration for each choice.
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
    options = grouped(candidates, _known(model, together))
    option_sizes, capacity = _budget(options, bits, size, sizes)
    others = [
        {one.name: Rule(one.grid, one.layout.group_size) for one in select(model, rival, group_size, warn=False)}
        for rival in rivals
    ]
    model = unwrapped(model)
    inventory = Inventory(model, [row[0] for row in candidates])
    inputs = [read_batch(model, batch) for batch in each_batch(batches, "plan")]
    held_out = None if held_out is None else [read_batch(model, batch) for batch in each_batch(held_out, "plan")]
    with tqdm(total=len(inputs), desc="Planning", unit="batch", disable=not progress) as bar:
        sensitivities, is_kl = measure_sensitivities(model, inputs, inventory, output, bar.update)
    costs = _costs(tqdm(options, "Pricing grids", unit="layer", disable=not progress), inventory, sensitivities)
    of_engine = _engine_costs(model, inputs, inventory, costs, input_groups, output)
    costs = {target: cost + of_engine[target] for target, cost in costs.items()}
    allotment = Allotment(
        options, option_sizes, [[sum(map(costs.__getitem__, one)) for one in row] for row in options], capacity
    )
    choices = _choices(allotment, others) if check else {"predicted": allotment.best()}
    trials, distances = Trials(model, inputs, held_out, output), {}
    if len(choices) > 1:
        for label in tqdm(choices, "Checking", unit="plan", disable=not progress):
            targets = allotment.targets(choices[label])
            distances[label] = trials.distance(targets) + sum(map(of_engine.__getitem__, targets))
    choice = choices[min(distances, key=distances.__getitem__, default="predicted")]
    result = _result(allotment.targets(choice), costs, sensitivities, inventory)
    result.measure, result.trials = "KL" if is_kl else "error", distances
    result.nbytes = allotment.size(choice) if size is not None else sum(map(_bytes, allotment.targets(choice)))
    return result


def _costs(
    options: Iterable[Sequence[Option]], inventory: Inventory, sensitivities: Mapping[str, Sensitivity]
) -> dict[Target, float]:
    costs: dict[Target, float] = {}
    for own in (own for row in options for own in zip(*row, strict=True)):
        costs |= zip(
            own, predicted_costs(own, float_matrix(inventory, own[0]), sensitivities[own[0].name]), strict=True
        )
    if not all(map(math.isfinite, costs.values())):
        raise QadmmError("The weights or their gradients are too large to plan with in float32. Check the batches.")
    return costs


def _engine_costs(
    model: nn.Module,
    batches: Sequence[Inputs],
    inventory: Inventory,
    targets: Collection[Target],
    input_groups: Callable[[Grid], int] | None,
    output: OutputKind | None,
) -> dict[Target, float]:
    if input_groups is None:
        return dict.fromkeys(targets, 0.0)
    sizes = {target: input_groups(target.grid) for target in targets}
    if odd := [size for size in sizes.values() if type(size) is not int or size < 1]:
        raise QadmmError(f"`input_groups` must give a positive whole number for each grid, not {odd[0]!r}.")
    found = rounding_costs(model, batches, inventory, set(sizes.values()), output)
    return {target: found.get((target.name, size), 0.0) for target, size in sizes.items()}


def _choices(allotment: Allotment, rivals: Sequence[Mapping[str, Rule]]) -> dict[str, Choice]:
    """The distinct choices that are worth a trial, by their labels."""
    starts = {"uniform": allotment.uniform()}
    starts |= {f"rival {number}": allotment.nearest(rules) for number, rules in enumerate(rivals, 1)}
    choices = {"predicted": allotment.best()}
    for label, start in starts.items():
        if start is not None and (choice := allotment.resized(start)) not in choices.values():
            choices[label] = choice
    return choices


def _result(
    targets: Sequence[Target],
    costs: Mapping[Target, float],
    sensitivities: Mapping[str, Sensitivity],
    inventory: Inventory,
) -> Plan:
    by_name = {target.name: target for target in targets}
    chosen = [by_name[name] for name in inventory.named]
    result = Plan({target.name: choice_for(target) for target in chosen})
    result.estimates = {
        one.name: Estimate(
            one.parameter.numel(), one.scheme.bits_per_weight, costs[one], sensitivities[one.name].reached
        )
        for one in chosen
    }
    if unreached := [name for name, one in sensitivities.items() if not one.reached]:
        warn_user(
            f"No batch's output depends on {listed(unreached, 3)}, so the plan assumes a typical sensitivity there. "
            "Add batches that use them, or fix their grid with `grids`."
        )
    return result


def _units(target: Target) -> int:
    return round(_UNITS_PER_BIT * target.scheme.bits_per_weight * target.parameter.numel())


def _bytes(target: Target) -> int:
    return -(-_units(target) // (8 * _UNITS_PER_BIT))


def _known(model: nn.Module, together: Iterable[Iterable[str]]) -> list[list[str]]:
    groups = [[names] if isinstance(names, str) else list(names) for names in together]
    known = named_tensors(model)
    if odd := [str(name) for names in groups for name in names if name not in known]:
        raise QadmmError(f"`together` must list groups of parameter names, and the model has no {listed(odd, 3)}.")
    return groups


def _candidates(model: nn.Module, grids: Any, group_size: GroupSize) -> list[list[Target]]:
    """Each weight on each distinct grid that it can take. A pruned one takes only grids with a zero, if it has any."""
    rules: Any
    if isinstance(grids, Mapping):
        rules = {key: None if one is None else _rules(one, group_size) for key, one in grids.items()}
    else:
        rules = _rules(grids, group_size)
    matched: list[tuple[Target, Sequence[Rule]]] = match(model, rules)
    inventory, rows = Inventory(model, []), []
    for weight, own in matched:
        if row := list({one.scheme: one for rule in own if (one := weight.under(rule))}.values()):
            check_finite([(weight.name, values := inventory.load(weight.parameter))])
            is_pruned = pruned_entries([weight], None, lambda _, values=values: values)  # type: ignore[misc]
            rows.append((list(filter(holds_zero, row)) or row) if is_pruned else row)
    if not rows:
        raise QadmmError(
            "Nothing to quantize: the blocks of these grids divide no weight's rows. Add a grid like 'int4'."
        )
    return rows


def _rules(candidates: Any, group_size: GroupSize) -> tuple[Rule, ...]:
    is_list = isinstance(candidates, Iterable) and not isinstance(candidates, str | Grid)
    items = list(candidates) if is_list else [candidates]
    if len(items) == 2 and (isinstance(items[1], int) or items[1] in ("channel", "tensor")):
        items = [items]
    if not items:
        raise QadmmError("`grids` holds an empty list of candidates. None keeps a parameter float.")
    return tuple(Rule.of(item, group_size) for item in items)


def _budget(
    options: Sequence[Sequence[Option]], bits: Any, size: Any, size_of: Callable[[Target], int] | None
) -> tuple[list[list[int]], int]:
    """The size of each option and the capacity: in bytes for `size`, and in tenths of a bit for `bits`."""
    if (bits is None) == (size is None) or (size is None and size_of is not None):
        raise QadmmError("Give plan one budget: `bits`, or else `size` and perhaps `sizes`.")
    size_of = _units if size is None else size_of or _bytes
    sizes = [[sum(map(size_of, option)) for option in row] for row in options]
    if size is None:
        return sizes, _capacity(bits, sizes, sum(one.parameter.numel() for row in options for one in row[0]))
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise QadmmError(f"`size` must be a whole number of bytes, not {size!r}.")
    if int(size) < (least := sum(map(min, sizes))):
        raise QadmmError(f"A budget of {size:,} bytes cannot be met. The least that can is {least:,}.")
    return sizes, min(int(size), sum(map(max, sizes)))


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
