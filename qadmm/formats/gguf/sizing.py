"""Plans the grids of a GGUF file that may take so many bytes."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from qadmm.calibration.plan import Plan, plan
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.formats.gguf.file import alignment_of
from qadmm.formats.gguf.input_rounding import input_group
from qadmm.formats.gguf.mixes import ALL_MIXES, is_quantized_by_llama_cpp, mix_grids, mix_size
from qadmm.formats.gguf.template import Template
from qadmm.formats.gguf.tensor_types import TYPES, byte_count, check_grid
from qadmm.grids import BLOCK_NAMES, Grid, as_grid
from qadmm.model import Rule, Target
from qadmm.model.selection import match

CANDIDATES = (
    *("iq2_xxs", "iq2_xs", "iq2_s", "q2_k", "iq3_xxs", "iq3_s", "q3_k", "iq4_xs", "q4_k", "q5_k", "q6_k", "q8_0"),
    *("iq4_nl", "q5_0"),  # for a layer that suffers where 256 of its inputs share a scale
)
"""The types that every backend of llama.cpp has fast kernels for, and that need no training."""
_SMALL_BLOCK_CANDIDATES = "iq4_nl", "q4_0", "q4_1", "q5_0", "q5_1", "q8_0"
_NEAR_ENOUGH = 0.98

Fixed = Mapping[str, str | Grid | None]


def plan_file(
    model: nn.Module,
    batches: Iterable[Any],
    template: Template,
    size: int | str,
    fixed: Fixed | None = None,
    held_out: Iterable[Any] | None = None,
    progress: bool = True,
    *,
    check: bool = True,
) -> Plan:
    """Choose the block type of each weight so that the file has the least KL divergence within a size.

    A type's cost includes llama.cpp's rounding of the layer's inputs. The choice is checked against the best
    single type and against llama.cpp's own mix for that size.

    Args:
        model: The float model. It is not changed.
        batches: As for `plan`.
        held_out: The same.
        progress: The same.
        check: The same.
        template: From `template_for`.
        size: The most bytes of the whole file, or the name of a mix such as "Q4_K_M" for no more than its file has.
        fixed: A mapping from parameter-name patterns to a block type, or to None for float.

    Returns:
        A mapping for `grid=`. Its `nbytes` is the exact size of the file.

    Raises:
        QadmmError: If the size cannot be reached, naming the smallest that can, or as `plan` does.
    """
    bound = mix_size(template, size) if isinstance(size, str) else size
    mix = size if isinstance(size, str) else _largest_mix(template, bound)
    rule = mix_grids(template, mix) if mix else {}
    by_name = {one.name: grid for one, grid in _matched(model, fixed or {})}
    candidates = _candidates(template, by_name, rule)
    smallest = {name: min(grids, key=lambda grid: TYPES[grid].bits) for name, grids in candidates.items()}
    if bound < (least := template.size(smallest)):
        raise QadmmError(f"A file of {bound:,} bytes cannot be reached. The smallest that can has {least:,}.")
    rest = least - sum(_bytes(template, name, grid) for name, grid in smallest.items())

    def sizes(target: Target) -> int:
        return _bytes(template, target.name, target.grid.name)

    options: dict[str, Any] = {
        "together": template.together,
        "held_out": held_out,
        "input_groups": input_group,
        "check": check,
        "progress": progress,
    }
    result = plan(
        model, batches, size=bound - rest, sizes=sizes, grids=candidates, rivals=[rule] * bool(rule), **options
    )
    result.nbytes += rest
    result.trials = {label.replace("rival 1", str(mix).upper()): value for label, value in result.trials.items()}
    if result.nbytes < _NEAR_ENOUGH * bound:
        warn_user(f"The file takes only {result.nbytes:,} of {bound:,} bytes, since no larger type fits any weight.")
    return result


def smallest_size(template: Template, fixed: Fixed | None = None) -> int:
    """The bytes of the smallest file that `plan_file` can make. The keys of `fixed` are whole parameter names here."""
    candidates = _candidates(template, fixed or {}, {})
    return template.size({name: min(grids, key=lambda grid: TYPES[grid].bits) for name, grids in candidates.items()})


def _largest_mix(template: Template, bound: int) -> str | None:
    sizes = {mix: mix_size(template, mix) for mix in ALL_MIXES if mix not in _SMALL_BLOCK_CANDIDATES[:-1]}
    return max((mix for mix in sizes if sizes[mix] <= bound), key=sizes.__getitem__, default=None)


def _matched(model: nn.Module, fixed: Fixed) -> list[tuple[Target, Grid | None]]:
    """Each weight that a pattern reaches, with its grid. One that the grid does not divide gets the next that does."""
    boxed: list[tuple[Target, list[Any]]] = (
        match(model, {key: [one] for key, one in fixed.items()}, warn=False) if fixed else []
    )
    pairs = ((weight, grid and weight.under(Rule.of(grid))) for weight, (grid,) in boxed)
    return [(weight, target.grid if target else None) for weight, target in pairs]


def _candidates(template: Template, fixed: Fixed, rule: Mapping[str, str]) -> dict[str, list[str]]:
    """The types of each weight that is to be quantized. Those of llama.cpp's `rule` are always among them."""
    found = {}
    for name, slots in template.slots_of.items():
        if name in fixed:
            grids = [] if (grid := fixed[name]) is None else [as_grid(grid).name]
            for grid in grids:
                check_grid(grid, f" of {name}")
                if not template.takes(name, grid):
                    raise QadmmError(f"GGUF would split the blocks of {grid} in {name}. Give it smaller ones, or None.")
        elif all(map(is_quantized_by_llama_cpp, slots)):
            grids = [
                *(CANDIDATES if template.takes(name, "q4_k") else _SMALL_BLOCK_CANDIDATES),
                rule.get(name, "q8_0"),
            ]
        else:  # llama-quantize leaves positions in float32, but llama.cpp looks them up in any type
            grids = ["q8_0"] * (slots[0].name == "position_embd.weight")
        found[name] = [grid for grid in dict.fromkeys(grids) if grid in BLOCK_NAMES and template.takes(name, grid)]
    for names in template.together:
        common = [grid for grid in found[names[0]] if all(grid in found[name] for name in names)]
        if not common and all(map(found.__getitem__, names)):
            raise QadmmError(f"{listed(names)} share a tensor of the file, so they need one grid.")
        found |= dict.fromkeys(names, common)
    return {name: grids for name, grids in found.items() if grids}


def _bytes(template: Template, name: str, grid: str) -> int:
    """A tensor that several weights share counts for the first."""
    alignment = alignment_of(template.metadata)
    counts = (byte_count(grid, slot.shape) for slot in template.slots_of[name] if slot.sources[0] == name)
    return sum(count + -count % alignment for count in counts)
