"""What the ranks agree on, in flat buffers, so that a round needs one collective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qadmm.distributed import local
from qadmm.errors import QadmmError
from qadmm.model.batch_norm import batch_norms
from qadmm.training.layer import Layer
from qadmm.training.methods.latent import LatentMethod, LatentState
from qadmm.training.results import Result
from qadmm.training.run import RankState, TrainingRun


@dataclass
class Average:
    """A scale or a BatchNorm statistic: this rank's own value, and its part of the shared buffer."""

    x: Tensor
    shared: Tensor
    layer: Layer | None


@dataclass
class Variable(Average):
    """A trainable parameter, which also has a dual."""

    parameter: Tensor
    group: int
    """Its group in the base optimizer."""
    dual: Tensor
    gradient: Tensor | None
    """The sum of the round's gradients, where the method needs it."""


class Variables(RankState):
    """The views are made at each use, since loading a checkpoint or moving the model replaces the tensors."""

    def __init__(self, run: TrainingRun, identity: dict[str, int], sums_gradients: bool) -> None:
        self._run, self._sums_gradients, self.places = run, sums_gradients, trainable_places(run)
        self._identity, self._rates = identity, self._present_rates()
        """`_rates` are the groups' learning rates at the end of the last round."""
        self.allocate()

    def sizes(self, layers: Sequence[Layer]) -> dict[str, int]:
        """The length of each buffer, if these were the quantized layers."""
        size = count_trainable(self._run)
        scales = sum(math.prod(layer.scheme.layout.scale_shape) for layer in self._latent(layers))
        sizes = {"shared": size + scales + sum(map(Tensor.numel, self._statistics())), "dual": size}
        return sizes | ({"gradient": size} if self._sums_gradients else {})

    def allocate(self) -> None:
        run = self._run
        sizes = self.sizes(run.layers).items()
        self._flat = {name: torch.zeros(size, dtype=run.layers[0].dtype, device=run.device) for name, size in sizes}

    @property
    def flat(self) -> dict[str, Tensor]:
        self._flat = {name: tensor.to(self._run.device) for name, tensor in self._flat.items()}
        return self._flat

    def parameters(self) -> list[Variable]:
        states = {id(layer.parameter): (layer, state) for layer, state in self._run.states().items()}
        variables, start, flat = [], 0, self.flat
        for group, parameter in zip((group for group, _ in self.places), self._trainable(), strict=True):
            layer, state = states.get(id(parameter), (None, None))
            x = state.z.view(local(parameter).shape) if isinstance(state, LatentState) else local(parameter)
            views = {name: buffer[start : start + x.numel()].view(x.shape) for name, buffer in flat.items()}
            variables.append(
                Variable(x, views["shared"], layer, parameter, group, views["dual"], views.get("gradient"))
            )
            start += x.numel()
        return variables

    def averages(self) -> list[Average]:
        """The scales of latent weights, and the BatchNorm statistics."""
        states = self._run.states()
        tensors: list[tuple[Tensor, Layer | None]] = [
            (states[one].scale, one) for one in self._latent(self._run.layers)
        ]
        tensors += [(statistic, None) for statistic in self._statistics()]
        parts = self.flat["shared"][len(self.flat["dual"]) :].split([x.numel() for x, _ in tensors]) if tensors else ()
        return [Average(x, part.view(x.shape), layer) for (x, layer), part in zip(tensors, parts, strict=True)]

    def all(self) -> Sequence[Average]:
        return [*self.parameters(), *self.averages()]

    def shrink_duals(self) -> None:
        """λ offsets a round's steps, so it must shrink with them. It never grows, since a rate may jump from 0."""
        old, self._rates = self._rates, self._present_rates()
        factors = torch.where(self._rates < old, self._rates / old, 1.0).tolist()
        for variable in self.parameters():
            variable.dual.mul_(factors[variable.group])

    def float_parameters(self, layers: Sequence[Layer]) -> list[Tensor]:
        quantized = {id(layer.parameter) for layer in layers}
        return [parameter for parameter in self._trainable() if id(parameter) not in quantized]

    def install(self, found: dict[Layer, Result]) -> None:
        """Weights that the user has loaded come with float parameters of their own."""
        if not any(result.is_replaced for result in found.values()):
            for variable in self.all():
                if variable.layer is None:
                    variable.x.copy_(variable.shared)

    def tensors(self) -> dict[str, Tensor]:
        return {f"consensus_{name}": tensor for name, tensor in (self.flat | {"rates": self._rates}).items()}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.allocate()
        for name, tensor in self.tensors().items():
            tensor.copy_(tensors[name])

    def identity(self) -> dict[str, int]:
        return self._identity

    def check(self, counters: dict[str, int], tensors: dict[str, Tensor], layers: Sequence[Layer]) -> None:
        if "rank" not in counters:
            raise QadmmError("This state_dict is an ADMMQuantizer's, not a ConsensusQuantizer's.")
        rank, count = self._identity["rank"], self._identity["ranks"]
        if (counters["rank"], counters["ranks"]) != (rank, count):
            raise QadmmError(
                f"This state_dict belongs to rank {counters['rank']} in a consensus of {counters['ranks']}, and this "
                f"is rank {rank} in one of {count}. Each rank saves and loads its own."
            )
        sizes = {f"consensus_{name}": size for name, size in (self.sizes(layers) | {"rates": len(self._rates)}).items()}
        if any(counters[key] != value for key, value in self._identity.items()) or any(
            name not in tensors or tensors[name].shape != (size,) for name, size in sizes.items()
        ):
            raise QadmmError("This state_dict was saved with another method, round_length or set of trainable weights.")
        if counters.get("held") and "held0" not in tensors:
            raise QadmmError("This state_dict was saved inside quantized(). Call get_state_dict there too to load it.")

    def _present_rates(self) -> Tensor:
        return torch.tensor([float(group.get("lr") or 0) for group in self._run.base.param_groups], device="cpu")

    def _trainable(self) -> list[Tensor]:
        return [self._run.base.param_groups[group]["params"][index] for group, index in self.places]

    def _latent(self, layers: Sequence[Layer]) -> list[Layer]:
        return [
            layer for layer in layers if layer.parameter.requires_grad and isinstance(self._run.method, LatentMethod)
        ]

    def _statistics(self) -> list[Any]:
        return [tensor for norm in batch_norms(self._run.model) for tensor in (norm.running_mean, norm.running_var)]


def trainable_places(run: TrainingRun) -> list[tuple[int, int]]:
    """Each trainable parameter's group in the base optimizer, and its position there."""
    groups = enumerate(run.base.param_groups)
    return [(g, i) for g, group in groups for i, parameter in enumerate(group["params"]) if parameter.requires_grad]


def count_trainable(run: TrainingRun) -> int:
    return sum(local(run.base.param_groups[g]["params"][i]).numel() for g, i in trainable_places(run))
