"""Chooses the parameters to quantize, with a grid and a layout for each."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import torch
from torch import nn

from qadmm.errors import QadmmError, listed
from qadmm.grids import Grid, as_grid
from qadmm.model.naming import plain_modules
from qadmm.weights import GroupSize, Layout, Scheme

GridSpec = str | Grid | Mapping[str, str | Grid | None]

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


@dataclass(frozen=True, eq=False)
class Target:
    """A parameter to quantize. A tied parameter is one target, under its first name, with several `owners`."""

    name: str
    parameter: nn.Parameter
    grid: Grid
    layout: Layout
    owners: tuple[tuple[nn.Module, str], ...]
    """Each module that holds the parameter, and the attribute that it uses."""

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.grid, self.layout)


@dataclass
class _Found:
    parameter: nn.Parameter
    names: list[str] = field(default_factory=list)
    owners: list[tuple[nn.Module, str]] = field(default_factory=list)

    @property
    def is_weight(self) -> bool:
        return any(_is_weight(module, attribute) for module, attribute in self.owners)

    def matches(self, pattern: str) -> bool:
        return any(
            name == pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*") for name in self.names
        )


def select(model: nn.Module, grid: GridSpec, group_size: GroupSize = None) -> list[Target]:
    """Resolve `grid` to targets, in the model's order.

    A pattern is a glob on the names of parameters or of the modules above them. It reaches biases and norms only when
    it matches no weight. Where several match, the one with the most literal characters wins, then the later one.
    """
    if not isinstance(model, nn.Module):
        raise QadmmError(f"Expected a torch.nn.Module as the model, not {type(model).__name__}.")
    found = _parameters(model)
    if isinstance(grid, Mapping):
        grids = _apply_rules(found, {key: None if value is None else as_grid(value) for key, value in grid.items()})
    else:
        only = as_grid(grid)
        grids = [only if entry.is_weight else None for entry in found]
    targets = [_target(entry, one, group_size) for entry, one in zip(found, grids, strict=True) if one is not None]
    if not targets:
        raise QadmmError("Nothing to quantize: the model has no weight matrix, or `grid` keeps them all float.")
    return targets


def check_finite(tensors: Iterable[tuple[str, torch.Tensor]]) -> None:
    """Refuse named tensors that hold NaN or infinity. Tensors without data (fake ones) pass."""
    from torch._subclasses.fake_tensor import is_fake

    if bad := [name for name, tensor in tensors if not is_fake(tensor) and not tensor.detach().isfinite().all()]:
        raise QadmmError(f"Non-finite values (NaN or infinity) in {listed(bad)}.")


def _parameters(model: nn.Module) -> list[_Found]:
    found: dict[int, _Found] = {}
    for prefix, module in plain_modules(model):
        for attribute, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            if nn.parameter.is_lazy(parameter):
                raise QadmmError(f"{prefix}{attribute} has no shape yet. Run one batch through the model first.")
            if parameter.is_floating_point() and parameter.numel():
                entry = found.setdefault(id(parameter), _Found(parameter))
                entry.names.append(prefix + attribute)
                if (module, attribute) not in entry.owners:
                    entry.owners.append((module, attribute))
    return list(found.values())


def _is_weight(module: nn.Module, attribute: str) -> bool:
    """A matrix or kernel that is called a weight. This covers attention, RNNs and most custom layers."""
    if module.get_parameter(attribute).dim() < 2:
        return False
    if isinstance(module, nn.utils.parametrize.ParametrizationList):
        return attribute in ("original", "original1")  # original0 is weight_norm's gain
    is_norm = isinstance(module, nn.LayerNorm | nn.RMSNorm) or type(module).__name__.endswith("Norm")
    return "weight" in attribute and attribute != "weight_g" and not is_norm


def _apply_rules(found: list[_Found], rules: dict[str, Grid | None]) -> list[Grid | None]:
    grids: dict[int, Grid | None] = {}
    for pattern in sorted(rules, key=lambda pattern: sum(character not in "*?" for character in pattern)):
        matched = [entry for entry in found if entry.matches(pattern)]
        if not matched:
            names = [name for entry in found for name in entry.names]
            nearest = difflib.get_close_matches(pattern, names, n=3, cutoff=0)
            raise QadmmError(f"The pattern {pattern!r} matches no parameter. The nearest names: {listed(nearest)}.")
        for entry in [entry for entry in matched if entry.is_weight] or matched:
            grids[id(entry)] = rules[pattern]
    for entry in found:
        if len({rules[name] for name in entry.names if name in rules}) > 1:
            raise QadmmError(f"{listed(entry.names)} are one tied parameter, but `grid` gives them different grids.")
    return [grids.get(id(entry)) for entry in found]


def _target(entry: _Found, grid: Grid, group_size: GroupSize) -> Target:
    if entry.parameter.is_meta:
        raise QadmmError(f"{entry.names[0]} is on the meta device and has no values to quantize.")
    module, shape = entry.owners[0][0], tuple(entry.parameter.shape)
    is_conv1d = type(module).__name__ == "Conv1D" and hasattr(module, "nf")  # transformers' transposed Linear
    axis = int(len(shape) > 1 and (is_conv1d or isinstance(module, _TRANSPOSED)))
    blocks = module.groups if axis and isinstance(module, _TRANSPOSED) else 1
    layout = Layout(shape, axis, group_size, blocks)
    if not grid.scaled:
        layout = Layout(shape, axis, "tensor", blocks)
    return Target(entry.names[0], entry.parameter, grid, layout, tuple(entry.owners))
