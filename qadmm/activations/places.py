"""Chooses the layers whose inputs are quantized."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from torch import nn
from torch.nn.modules.conv import _ConvNd
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.grids import as_grid
from qadmm.model import Target
from qadmm.model.naming import plain_modules
from qadmm.model.selection import match
from qadmm.weights import QuantizedWeight
from qadmm.weights.ranges import ActivationGrid, as_activation_grid

ActivationSpec = str | Mapping[str, str | None] | None


@dataclass(frozen=True)
class Places:
    """What `activations=` asks of a model. A layer goes by its first name."""

    grids: Mapping[str, ActivationGrid] = field(default_factory=dict)
    """The layers whose inputs are rounded."""
    layers: frozenset[str] = frozenset()
    """All layers whose weights are quantized. Those without a grid get float inputs."""
    narrowed: frozenset[str] = frozenset()
    """The int8 weights that keep to 7 bits. Without VNNI, x86 sums pairs of products in 16 bits, and would saturate."""

    @classmethod
    def of(cls, model: nn.Module, targets: Sequence[Target], spec: ActivationSpec) -> "Places":
        modules, owned = named_layers(model), _owned(model, targets)
        wanted = {} if spec is None else _wanted(model, targets, spec)
        grids = {layer: wanted[target.name] for layer, target in owned.items() if target.name in wanted}
        unseen = [
            target.name
            for target in targets
            if target.name in wanted and target.role not in ("embedding", "position") and target not in owned.values()
        ]
        if spec is not None and not grids:
            raise QadmmError(
                "`activations` reaches no Linear or convolution layer whose weight is quantized. Leave it out to keep "
                "the activations float."
            )
        if unseen:
            warn_user(
                f"The inputs of {listed(unseen, 3)} stay float, because only those of Linear and convolution layers "
                "can be rounded. Give them None in a mapping for `activations` to say so without this warning."
            )
        narrowed = (
            owned[layer].name
            for layer, grid in grids.items()
            if grid.suits_integer_kernels and owned[layer].grid.name == "int8" and _sums_pairs(modules[layer])
        )
        return cls(grids, frozenset(owned), frozenset(narrowed))

    def narrow(self, targets: Sequence[Target]) -> list[Target]:
        """The targets with the grids on which they are to be solved or trained."""
        return [replace(one, grid=as_grid("int7")) if one.name in self.narrowed else one for one in targets]

    def widen(self, weights: Mapping[str, QuantizedWeight]) -> dict[str, QuantizedWeight]:
        """The same codes, on the grids that were asked for."""
        int8 = as_grid("int8")
        return {name: replace(one, grid=int8) if name in self.narrowed else one for name, one in weights.items()}

    def describe(self) -> dict[str, str]:
        return {layer: grid.name for layer, grid in self.grids.items()}


def named_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Each module once, under its first name. The model's own is the empty one."""
    names = {module: prefix.removesuffix(".") for prefix, module in reversed(list(plain_modules(model)))}
    return {name: module for module, name in reversed(names.items())}


def is_convolution(module: nn.Module) -> bool:
    return isinstance(module, _ConvNd)


def _sums_pairs(module: nn.Module) -> bool:
    """Depthwise kernels widen each product, so they cannot saturate."""
    return isinstance(module, _ConvNd) and not 1 < module.groups == module.in_channels == module.out_channels


def _owned(model: nn.Module, targets: Sequence[Target]) -> dict[str, Target]:
    """The layers that multiply their first argument by one of the targets."""
    by_id, owned = {id(target.parameter): target for target in targets}, {}
    for name, module in named_layers(model).items():
        parameters = [*module.parameters(recurse=False), *getattr(module, "parametrizations", nn.Module()).parameters()]
        found = [by_id[id(one)] for one in parameters if id(one) in by_id and one.dim() > 1]
        if found and _takes_inputs(module, found, is_root=not name):
            owned[name] = found[0]
    return owned


def _takes_inputs(module: nn.Module, targets: Sequence[Target], is_root: bool) -> bool:
    if isinstance(module, nn.Linear | _ConvNd):
        return not isinstance(module, NonDynamicallyQuantizableLinear)  # attention uses its weight, and never calls it
    is_custom = not (is_root or module._modules or type(module).__module__.startswith("torch.nn."))
    return is_custom and len(targets) == 1 and targets[0].role in ("linear", "convolution", "output", "router")


def _wanted(model: nn.Module, targets: Sequence[Target], spec: ActivationSpec) -> dict[str, ActivationGrid]:
    """By the name of the weight."""
    if not isinstance(spec, Mapping):
        return dict.fromkeys((target.name for target in targets), as_activation_grid(spec))
    rules = {pattern: None if name is None else as_activation_grid(name) for pattern, name in spec.items()}
    if not any(rules.values()):
        return {}
    try:
        matched: list[tuple[Target, ActivationGrid]] = match(model, rules, warn=False)
    except QadmmError as error:
        raise QadmmError(f"In `activations`: {str(error).replace('`grid`', 'the mapping')}") from error
    return {target.name: grid for target, grid in matched}
