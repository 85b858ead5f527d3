"""Chooses the parameters to quantize, with a grid and a layout for each."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.grids import Grid, as_grid
from qadmm.model.naming import lineages
from qadmm.model.roles import Role, Site
from qadmm.weights import GroupSize, Layout, Scheme

GridChoice = str | Grid | Sequence[Any]
"""A grid or its name, or a pair of either and a group size of its own: a number, "channel" or "tensor"."""
GridSpec = GridChoice | Mapping[str, GridChoice | None]
Value = TypeVar("Value")

_LARGE_SHARE, _LARGE_COUNT = 0.1, 4096  # of parameters, above both of which the user is warned
_UNKNOWN = (
    "stay float, because they are not known to be weights: {}. To quantize them, name them in a mapping for `grid`, "
    "beside '*' for the rest. Give them None there to keep them float without this warning."
)


class Rule(NamedTuple):
    """A `GridChoice` that has been read."""

    grid: Grid
    group_size: GroupSize

    @classmethod
    def of(cls, choice: GridChoice, group_size: GroupSize = None) -> "Rule":
        """`group_size` applies unless the choice has its own."""
        if isinstance(choice, str | Grid) or not isinstance(choice, Sequence):
            return cls(as_grid(choice), group_size)
        size = choice[1] if len(choice) == 2 else ""
        if not (size in (None, "channel", "tensor") or (type(size) is int and size > 0)):
            raise QadmmError(
                f'A grid with its own group size is a pair such as ("int4", 64), ("int8", "channel") or '
                f'("binary", "tensor"), not {choice!r}.'
            )
        return cls(as_grid(choice[0]), None if size == "channel" else size)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Target:
    """A parameter to quantize. A tied parameter is one target, under its first name, with several `owners`."""

    name: str
    parameter: nn.Parameter
    grid: Grid
    layout: Layout
    owners: tuple[tuple[nn.Module, str], ...]
    """Each module that holds the parameter, and the attribute that it uses."""
    role: Role = "linear"
    """An embedding that is tied to the output layer counts as an embedding."""

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.grid, self.layout)

    def under(self, rule: Rule) -> "Target | None":
        """The same parameter on another grid, or on the one that stands in for it. None if no blocks fit its rows."""
        layout = replace(self.layout, group_size=rule.group_size)  # checks the size, even where it is not used
        scheme = Scheme.fitting(rule.grid, layout if rule.grid.scaled else replace(layout, group_size="tensor"))
        return None if scheme is None else replace(self, grid=scheme.grid, layout=scheme.layout)


@dataclass(eq=False)
class _Found:
    parameter: nn.Parameter
    names: list[str] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)
    is_weight: bool = False

    def matches(self, pattern: str) -> bool:
        return any(
            name == pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*") for name in self.names
        )


def select(
    model: nn.Module, grid: GridSpec, group_size: GroupSize = None, *, named_only: bool = False, warn: bool = True
) -> list[Target]:
    """Resolve `grid` to targets, in the model's order.

    With `named_only`, only what is called a weight counts as one, and stacks are not recognised. Those are the targets
    and layouts that optimizer states of versions 1 and 2 were made with. `warn` tells the user when a large share of
    the parameters does not get the grid that was asked for.
    """
    rules: Rule | Mapping[str, Rule | None]
    if isinstance(grid, Mapping):
        rules = {key: None if choice is None else Rule.of(choice, group_size) for key, choice in grid.items()}
    else:
        rules = Rule.of(grid, group_size)
    matched: list[tuple[Target, Rule]] = match(model, rules, named_only, warn)
    targets = [weight.under(rule) for weight, rule in matched]
    if not any(targets):
        raise QadmmError(f"Nothing to quantize: the blocks of {matched[0][1].grid.name} divide no weight's rows.")
    changed = {
        f"{weight.name} ({target.grid.name if target else 'float'})": weight.parameter.numel()
        for (weight, rule), target in zip(matched, targets, strict=True)
        if target is None or target.grid != rule.grid
    }
    if warn:
        _warn_if_large(model, changed, "have rows that the blocks of their grid do not divide, and get another: {}.")
    return [target for target in targets if target]


def match(
    model: nn.Module, rules: Mapping[str, Value | None] | Value, named_only: bool = False, warn: bool = True
) -> list[tuple[Target, Value]]:
    """Pair each parameter with the value of its pattern, or each weight with the one value. `Target.under` sets grids.

    A pattern is a glob on the names of parameters or of the modules above them. It reaches biases, norms and constant
    kernels only when it matches no weight. Where several match, the one with the most literal characters wins, then the
    later one.
    """
    if not isinstance(model, nn.Module):
        raise QadmmError(f"Expected a torch.nn.Module as the model, not {type(model).__name__}.")
    found = _parameters(model, named_only)
    if isinstance(rules, Mapping):
        chosen, passed_over = _apply_rules(found, rules)
    else:
        chosen = {entry: rules for entry in found if entry.is_weight}
        passed_over = [entry for entry in found if not entry.is_weight]
    if not chosen:
        raise QadmmError(
            "Nothing to quantize: the model has no weight matrix, or `grid` keeps them all float. "
            "A mapping for `grid` can name any parameter."
        )
    if warn:
        sizes = {one.names[0]: one.parameter.numel() for one in passed_over if not one.sites[0].is_bias_or_norm}
        _warn_if_large(model, sizes, _UNKNOWN)
    return [(_target(entry, named_only), value) for entry, value in chosen.items()]


def check_finite(tensors: Iterable[tuple[str, torch.Tensor]]) -> None:
    """Refuse named tensors that hold NaN or infinity. Tensors without data (fake or offloaded ones) pass."""
    from torch._subclasses.fake_tensor import is_fake

    with_data = ((name, tensor) for name, tensor in tensors if not is_fake(tensor) and not tensor.is_meta)
    if bad := [name for name, tensor in with_data if not tensor.detach().isfinite().all()]:
        raise QadmmError(f"Non-finite values (NaN or infinity) in {listed(bad)}.")


def _parameters(model: nn.Module, named_only: bool) -> list[_Found]:
    found: dict[int, _Found] = {}
    for prefix, lineage in lineages((("", model),)):
        for attribute, parameter in lineage[-1][1].named_parameters(recurse=False, remove_duplicate=False):
            if nn.parameter.is_lazy(parameter):
                raise QadmmError(f"{prefix}{attribute} has no shape yet. Run one batch through the model first.")
            if parameter.is_floating_point() and parameter.numel():
                entry, site = found.setdefault(id(parameter), _Found(parameter)), Site(parameter, attribute, lineage)
                entry.names.append(prefix + attribute)
                entry.sites.append(site)
                is_learned = site.is_weight and not site.is_constant_kernel
                entry.is_weight |= site.is_named_weight if named_only else is_learned
    return list(found.values())


def _apply_rules(found: list[_Found], rules: Mapping[str, Value | None]) -> tuple[dict[_Found, Value], list[_Found]]:
    """Return the rule of each chosen parameter, and the others that a grid's pattern matches but does not take."""
    taken: dict[_Found, Value | None] = {}
    reached: dict[_Found, Value | None] = {}
    if odd := [repr(pattern) for pattern in rules if not isinstance(pattern, str)]:
        raise QadmmError(f"The keys of `grid` must be names or patterns of parameters, not {listed(odd)}.")
    for pattern in sorted(rules, key=lambda pattern: sum(character not in "*?" for character in pattern)):
        matched = [entry for entry in found if entry.matches(pattern)]
        if not matched:
            names = [name for entry in found for name in entry.names]
            nearest = difflib.get_close_matches(pattern, names, n=3, cutoff=0)
            raise QadmmError(f"The pattern {pattern!r} matches no parameter. The nearest names: {listed(nearest)}.")
        weights = [one for one in matched if one.is_weight]
        weights = weights or [one for one in matched if one.sites[0].is_weight and one.sites[0].is_constant_kernel]
        taken |= dict.fromkeys(weights or matched, rules[pattern])
        reached |= dict.fromkeys(matched, rules[pattern])
    for entry in found:
        if len({rules[name] for name in entry.names if name in rules}) > 1:
            raise QadmmError(f"{listed(entry.names)} are one tied parameter, but `grid` gives them different grids.")
    chosen = {entry: rule for entry in found if (rule := taken.get(entry))}
    return chosen, [entry for entry in found if reached.get(entry) and entry not in taken]


def _warn_if_large(model: nn.Module, sizes: Mapping[str, int], message: str) -> None:
    count, total = sum(sizes.values()), sum(parameter.numel() for parameter in model.parameters())
    if count > max(_LARGE_SHARE * total, _LARGE_COUNT):
        names = listed(sorted(sizes, key=sizes.__getitem__, reverse=True), 3)
        warn_user(f"{count / total:.0%} of the parameters {message.format(names)}")


def _target(entry: _Found, named_only: bool) -> Target:
    name, first = entry.names[0], entry.sites[0]
    if entry.parameter.is_meta and not any(hasattr(module, "_hf_hook") for _, module in first.ancestors):
        raise QadmmError(f"{name} is on the meta device and has no values to quantize.")
    axis, blocks = first.orientation(named_only=named_only)
    owners = tuple(dict.fromkeys((site.module, site.attribute) for site in entry.sites))
    role = "embedding" if any(site.role == "embedding" for site in entry.sites) else first.role
    layout = Layout(tuple(entry.parameter.shape), axis, None, blocks)
    return Target(name, entry.parameter, as_grid("int8"), layout, owners, role)
