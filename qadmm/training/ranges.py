"""Learns the ranges of activations beside the weights, with an optimizer of their own.

The scales are no parameters of the model, so that no key of its state_dict changes and no user's group decays them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake
from torch.utils._pytree import tree_map_only

from qadmm.activations import Places, hooks
from qadmm.activations.histogram import Histogram, bins_of
from qadmm.activations.places import named_layers
from qadmm.activations.rounding import Fixed, Rounder, to_range
from qadmm.distributed import Groups, add_up
from qadmm.distributed.collectives import gather_json
from qadmm.errors import QadmmError
from qadmm.model import Inputs
from qadmm.weights.ranges import ActivationRange

RATE, MOST_RATE = 0.5, 0.05
"""A step changes a 2-bit scale by at most about RATE / √total_steps of itself. Finer grids have noisier gradients."""
_BETAS = 0.9, 0.99
_SHARING_INTERVAL = 32


class LearnedRanges:
    """A static range is fitted to the first values that its layer trains on. Then Adam moves its scale's logarithm."""

    def __init__(self, model: nn.Module, places: Places, total_steps: int, device: torch.device) -> None:
        self.model, self.places, self._total_steps = model, places, total_steps
        self._grids = {name: grid for name, grid in places.grids.items() if not grid.is_dynamic}
        self._rows = {name: row for row, name in enumerate(self._grids)}
        self.zero_points: dict[str, float] = {}
        """Of the layers that have a range."""
        self.unfitted: dict[str, Tensor] = {}
        """The first inputs of compiled layers, which the next step fits their ranges to."""
        self._shared: set[str] = set()
        """The layers whose range all processes have."""
        self.scales = torch.ones(len(self._grids), dtype=torch.float32, device=device, requires_grad=True)
        self._moments = torch.zeros(2, len(self._grids), dtype=torch.float32, device=device)
        self._rates = self._moments.new_tensor([2 / max(math.log2(grid.levels), 2) for grid in self._grids.values()])
        self.recent: Inputs | None = None
        """The model's latest inputs, to which the junctions are fitted where no batches are given."""
        self.first_junctions: Mapping[str, ActivationRange] = {}
        """Those of a calibrated start, which hold until the first step."""
        self.has_junctions = hooks.has_junctions(model, places.grids)
        self.is_attached = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recent": None, "unfitted": {}}

    def attach(self) -> None:
        """Have the model round to the ranges that are being learned."""
        modules, rounders = named_layers(self.model), dict[str, Rounder]()
        for name, grid in self.places.grids.items():
            module = modules[name]
            dynamic = Fixed(ActivationRange(grid), hooks.token_axes(module))
            rounders[name] = dynamic if grid.is_dynamic else _Learning(self, name, self._rows[name], module)
        hooks.attach(self.model, rounders, self.places.grids, self.places.layers)
        if self.has_junctions:
            hooks.listen(self.model, self._remember)
        self.is_attached = True

    def current(self, *, only_shared: bool = False) -> dict[str, ActivationRange]:
        """The ranges that there are now. This waits for the device."""
        scales = [1.0] * len(self._rows) if is_fake(self.scales) else self.scales.tolist()
        known = self._shared if only_shared else self.zero_points
        return {
            name: ActivationRange(grid, scales[self._rows[name]], self.zero_points[name])
            if name in known
            else ActivationRange(grid)
            for name, grid in self.places.grids.items()
            if name in known or grid.is_dynamic
        }

    def start_at(self, ranges: Mapping[str, ActivationRange]) -> None:
        """Take those of `ranges` that are for our layers and grids."""
        for name, limits in ranges.items():
            if self._grids.get(name) == limits.grid:
                self.scales.data[self._rows[name]] = limits.scale  # the present pass may have saved other rows
                self.zero_points[name] = limits.zero_point

    def share(self, groups: Groups) -> None:
        """Give all processes each new range, as the first process that has it found it."""
        new = {name: one for name, one in self.current().items() if name in self._rows and name not in self._shared}
        self.start_at(new := agreed(new, groups, self.scales.device))
        self._shared |= new.keys()

    def zero_grad(self) -> None:
        self.scales.grad = None

    @torch.no_grad()
    def step(self, step: int, groups: Groups, device: torch.device) -> None:
        """Adam makes up for a loss scale, and for the sum over processes. A gradient that overflowed counts as 0."""
        if not self.is_attached:
            self.attach()
        if not self._rows:
            return
        self._move(device)
        while self.unfitted:
            name, x = self.unfitted.popitem()
            if name not in self.zero_points and (limits := self.first_range(name, x)):
                self.start_at({name: limits})
        # Sharing waits for the device, and a layer that is never used would keep it going at every step.
        is_due = not step or step + 1 == self._total_steps or not (step + 1) % _SHARING_INTERVAL
        if groups and is_due and len(self._shared) < len(self._rows):
            self.share(groups)
        gradient = torch.zeros_like(self.scales) if self.scales.grad is None else self.scales.grad * self.scales
        gradient = add_up(gradient.nan_to_num_(0, 0, 0), groups).clamp_(-1e18, 1e18)
        if groups and (unshared := [row for name, row in self._rows.items() if name not in self._shared]):
            gradient[unshared] = 0
        (mean, square), (beta1, beta2) = self._moments, _BETAS
        mean.lerp_(gradient, 1 - beta1)
        square.lerp_(gradient.square(), 1 - beta2)
        rate = min(RATE / math.sqrt(self._total_steps), MOST_RATE) * max(1 - step / self._total_steps, 0)
        rate *= math.sqrt(1 - beta2 ** (step + 1)) / (1 - beta1 ** (step + 1))
        self.scales.mul_((mean * (square + 1e-30).rsqrt()).mul_(self._rates).mul_(-rate).exp_()).clamp_(1e-30, 1e30)
        self.zero_grad()

    def state(self, *, only_shared: bool = False) -> dict[str, list[float]]:
        """As JSON: each layer's zero point, scale and two moments."""
        known = self._shared if only_shared else self.zero_points
        rows = torch.cat([self.scales.detach()[None], self._moments]).T.tolist() if known else []
        return {name: [self.zero_points[name], *rows[row]] for name, row in self._rows.items() if name in known}

    def check_state(self, state: Mapping[str, Sequence[float]]) -> None:
        try:
            for name, (zero_point, scale, _, _) in state.items():
                ActivationRange(self._grids[name], scale, zero_point)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise QadmmError(f"This state's activation ranges are damaged ({error!r}).") from error

    @torch.no_grad()
    def load_state(self, state: Mapping[str, Sequence[float]]) -> None:
        if self._rows:
            rows = self.scales.new_tensor([state.get(name, (0, 1, 0, 0))[1:] for name in self._rows]).T
            self.scales.copy_(rows[0])
            self._moments.copy_(rows[1:])
        self.zero_points, self._shared = {name: row[0] for name, row in state.items()}, set(state)
        self.unfitted.clear()
        self.zero_grad()

    def first_range(self, name: str, x: Tensor) -> ActivationRange | None:
        if is_fake(x):
            return ActivationRange(self._grids[name])
        histogram = Histogram()
        histogram.add(bins_of(x))
        return histogram.best_range(self._grids[name])

    def bounds(self, name: str) -> tuple[float, float]:
        return -self.zero_points[name], self._grids[name].levels - 1 - self.zero_points[name]

    def _move(self, device: torch.device) -> None:
        if self.scales.device != device:
            gradient, self.scales = self.scales.grad, self.scales.detach().to(device).requires_grad_()
            self.scales.grad = None if gradient is None else gradient.to(device)
            self._moments, self._rates = self._moments.to(device), self._rates.to(device)

    def _remember(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if torch.is_grad_enabled():
            args, kwargs = tree_map_only(Tensor, Tensor.detach, (args, kwargs))
            self.recent = Inputs(*args, **kwargs)


def agreed(ranges: Mapping[str, ActivationRange], groups: Groups, device: torch.device) -> dict[str, ActivationRange]:
    """The ranges of all processes. Where several have one, the first counts."""
    found = {name: limits.to_json() for name, limits in ranges.items()}
    for group in groups:
        found = {name: fields for part in reversed(gather_json(found, group, device)) for name, fields in part.items()}
    return {name: ActivationRange.from_json(fields) for name, fields in found.items()}


class _Learning:
    """The rounder of one layer."""

    def __init__(self, owner: LearnedRanges, name: str, row: int, module: nn.Module) -> None:
        self._owner, self._name, self._row, self._module = owner, name, row, module

    def __call__(self, x: Tensor) -> Tensor:
        owner = self._owner
        if self._name in owner.zero_points:
            return to_range(x, owner.scales[self._row].to(x.device), owner.bounds(self._name))
        # A validation before training does not count, since BatchNorm may have no statistics yet.
        trains = self._module.training or torch.is_grad_enabled()
        if torch.compiler.is_dynamo_compiling():  # fitting here would break the graph for good
            if trains:
                owner.unfitted[self._name] = x.detach().clone()
            return x
        if (limits := owner.first_range(self._name, x)) is None:
            return x
        if not trains:
            return Fixed(limits)(x)
        owner.start_at({self._name: limits})
        return self(x)
