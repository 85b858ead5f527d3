"""Consensus ADMM across processes: local steps, and one sum at the end of each round.

Rank k holds x and the unscaled dual λ for every trainable parameter. A round ends with

    λ ← λ + dual_step·ρ(x - shared),    mean ← Σₖ (ρx + λ) / Kρ,    y ← P(mean),

where P leaves float parameters as they are. The methods differ in how x moves in between:

- admm-q: the base optimizer minimises f(x) + (ρ/2)‖x - y + λ/ρ‖². These are Algorithms 1 and 2 of Hong et al.
- linearized: the model holds y, and the round's mean gradient gives one linearized step. This is their Algorithm 3.
- proximal: x is the latent weight of ADMMQuantizer's default method, which goes on running on each rank and pulls x
  to the grid. So the consensus penalty need only pull toward the mean, where each round also starts. A pull to y that
  is strong enough to hold the ranks together would erase how close each weight is to flipping.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributed as dist
from torch.optim import Optimizer

from qadmm.admm.blocks import BlockRule
from qadmm.admm.consensus import anchor, contribution, dual_update, linearized_step
from qadmm.distributed import Groups, add_up, agree, local, mesh_groups, whole
from qadmm.errors import QadmmError
from qadmm.grids import Scales
from qadmm.model import GridSpec
from qadmm.model.batches import batch_norms
from qadmm.training import replicas
from qadmm.training.layer import Layer, squared_norm
from qadmm.training.options import Options
from qadmm.training.run import Run
from qadmm.weights import GroupSize, QuantizedWeight

DEFAULTS = {"proximal": (0.3, 1.0), "admm-q": (1e-2, 1.0), "linearized": (0.3, 1.0)}
"""Each method's ρ and dual step."""


@dataclass
class Variable:
    """One tensor's views: of this rank's own value, and of the run's flat buffers."""

    x: Tensor
    shared: Tensor
    layer: Layer | None = None
    parameter: Tensor | None = None
    """None for a statistic or a scale, which is only averaged."""
    group: dict[str, Any] = field(default_factory=dict)
    buffers: dict[str, Tensor] = field(default_factory=dict)


class ConsensusRun(Run):
    def __init__(
        self,
        model: nn.Module,
        base: Optimizer,
        grid: GridSpec,
        group_size: GroupSize,
        method: str,
        rounds: Options,
        blocks: BlockRule,
        group: Any,
    ) -> None:
        """`rounds` holds the consensus's own settings. The published methods need no local one but rounding."""
        inner = Options("gd-proj", rounds.total_steps)
        if method == "proximal":  # each rank would fit another gain, and so count for more or less in the mean
            inner = Options(method, rounds.total_steps, max_gain=1)
        super().__init__(model, base, grid, group_size, inner)
        self.method, self.rounds, self.blocks, self.group = method, rounds, blocks, group
        self.length = int(rounds.round_length or 1)
        self.dual_step = DEFAULTS[method][1] if rounds.dual_step is None else rounds.dual_step
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)
        self.trainable = self._trainable()
        self.flat: dict[str, Tensor] = {}
        self.rates = self._rates()
        """Each group's learning rate at the end of the last round."""

    @property
    def active(self) -> bool:
        return self.rank in self._chosen()

    @torch.no_grad()
    def begin(self, calibration: Iterable[Any] | None, synchronize: bool) -> None:
        self._refuse_other_synchronization()
        sizes = [local(self.base.param_groups[g]["params"][i]).numel() for g, i in self.trainable]
        settings = {"method": self.method, "blocks": self.blocks, "calibration": calibration is not None}
        agree(replicas.describe(self.layers, self.rounds) | settings | {"trainable values": sum(sizes)}, self.group)
        super().begin(calibration, False)
        self._refresh()
        self.started = True
        self._share_start([self.group])
        self._allocate(sum(sizes))
        for variable in self._variables():
            variable.shared.copy_(variable.x)
        self._share_y()
        self._start_round()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None) -> Any:
        self._enter_step()
        if not self.active:
            return self.skip()
        loss = None
        if self.method == "linearized":
            loss = self._gather_gradients(closure)
        else:
            self._pull()
            loss = super().step(closure)
        self._after_step()
        return loss

    @torch.no_grad()
    def skip(self) -> None:
        """Let a step pass without training."""
        self._enter_step()
        self.steps += 1
        self._after_step()

    @torch.no_grad()
    def install(self, batches: Iterable[Any] | None) -> dict[str, QuantizedWeight]:
        """Write the shared model of the last round."""
        for variable in self._variables():
            if variable.layer is None:
                variable.x.copy_(variable.shared)
        return super().install(batches)

    def _chosen(self, step: int | None = None) -> list[int]:
        """In Algorithm 2 the shared variable is one more block, the last. The proximal forms always move it."""
        number = (self.steps if step is None else step) // self.length
        if self.method == "admm-q":
            return self.blocks.chosen(number, self.count + 1)
        return [*self.blocks.chosen(number, self.count), self.count]

    def _penalty(self, step: int) -> float:
        progress = (step - step % self.length) / self.rounds.total_steps
        return self.rounds.scheduled_penalty(progress, DEFAULTS[self.method][0])

    def _pull(self) -> None:
        """The penalty as a proximal step, which keeps it out of the base optimizer's moments. A round adds up to ρ."""
        if self.method == "proximal":
            rho = self._penalty(self.steps)
            for variable in self._parameters():
                target = anchor(variable.shared, variable.buffers["dual"], rho)
                variable.x.lerp_(target.to(variable.x.dtype), rho / (rho + self.length))

    def _adjust_gradients(self, trained: list[Layer], evaluation: int | None) -> Tensor | None:
        if self.method != "admm-q":
            return super()._adjust_gradients(trained, evaluation)
        rho, value = self._penalty(self.steps), self.flat["shared"].new_zeros(())
        for variable in self._parameters():
            parameter: Any = variable.parameter
            gap = variable.x - anchor(variable.shared, variable.buffers["dual"], rho)
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
            elif parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_dense()
            local(parameter.grad).add_(gap, alpha=rho)
            if evaluation is not None:
                value += rho * squared_norm(gap) / 2
        return None if evaluation is None else value

    def _gather_gradients(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for variable in self._parameters():
            if variable.parameter is not None and variable.parameter.grad is not None:
                variable.buffers["gradient"].add_(local(variable.parameter.grad))
        self.steps += 1
        return loss

    def _after_step(self) -> None:
        last = self.steps == self.rounds.total_steps
        if self.steps % self.length and not last:
            return
        if self._trainable() != self.trainable:
            raise QadmmError("Parameters were frozen, unfrozen or added during consensus training, which fixes them.")
        if self.rank in self._chosen(self.steps - 1):
            self._end_local_round(self.steps - 1)
        if self.method == "proximal":
            self._follow_rates()
        if last or self.count in self._chosen():
            self._exchange(self._penalty(self.steps))
        self._start_round()

    def _end_local_round(self, step: int) -> None:
        rho = self._penalty(step)
        for variable in self._parameters():
            x, dual = variable.x, variable.buffers["dual"]
            if self.method == "linearized":
                gradient, rate = variable.buffers["gradient"], float(variable.group["lr"])
                gradient /= step % self.length + 1
                x.copy_(linearized_step(variable.shared, gradient, dual, rho, 1 / rate if rate else math.inf))
                gradient.zero_()
            dual.copy_(dual_update(dual, x, variable.shared, rho, self.dual_step))

    def _follow_rates(self) -> None:
        """Here λ offsets a round's steps, so it must shrink with them. It never grows, since a rate may jump from 0."""
        old, self.rates = self.rates, self._rates()
        factors = torch.where(self.rates < old, self.rates / old, 1.0).tolist()
        for variable, (group, _) in zip(self._parameters(), self.trainable, strict=True):
            variable.buffers["dual"].mul_(factors[group])

    def _rates(self) -> Tensor:
        return torch.tensor([float(group.get("lr") or 0) for group in self.base.param_groups], device="cpu")

    def _exchange(self, rho: float) -> None:
        """The round's only communication. Idle ranks add what they held when they last took part."""
        for variable in self._variables():
            dual = variable.buffers.get("dual")
            x = variable.x.to(variable.shared.dtype)
            variable.shared.copy_(x if dual is None else contribution(x, dual, rho).div_(rho))
        mean = add_up(self.flat["shared"], [self.group]).div_(self.count)
        if not add_up(mean.sum(), self._mesh()).isfinite():
            raise QadmmError(f"Non-finite values (NaN or infinity) on some rank, in the round up to step {self.steps}.")
        for variable in self._parameters() if self.method != "proximal" else ():
            if variable.layer is not None:
                variable.layer.project(variable.shared)
        self._share_y()

    def _share_y(self) -> None:
        """In the published methods, the penalty pulls toward the grid point itself."""
        for variable in self._parameters() if self.method != "proximal" else ():
            for piece in variable.layer.pieces() if variable.layer else ():
                piece.part_of(variable.shared).copy_(piece.y())

    def _start_round(self) -> None:
        if not self.active:
            return
        for variable in self._variables():
            if self.method != "admm-q" or variable.parameter is None:
                variable.x.copy_(variable.shared)
        self.update.place([layer for layer in self.layers if layer.parameter.requires_grad], self.steps)
        self._weights_changed()

    def _trainable(self) -> list[tuple[int, int]]:
        groups = enumerate(self.base.param_groups)
        return [(g, i) for g, group in groups for i, parameter in enumerate(group["params"]) if parameter.requires_grad]

    def _averaged(self) -> list[tuple[Tensor, Layer | None]]:
        scaled = [layer for layer in self.layers if layer.parameter.requires_grad and self.method == "proximal"]
        statistics = [t for norm in batch_norms(self.model) for t in (norm.running_mean, norm.running_var)]
        return [
            *((layer.state["scales"], layer) for layer in scaled),
            *((t, None) for t in statistics if t is not None),
        ]

    def _allocate(self, size: int) -> None:
        zeros = self.layers[0].zeros
        self.flat = {"shared": zeros(size + sum(tensor.numel() for tensor, _ in self._averaged())), "dual": zeros(size)}
        if self.method == "linearized":
            self.flat["gradient"] = zeros(size)

    def _variables(self) -> list[Variable]:
        """Made at each use, because loading a checkpoint or moving the model replaces the tensors behind the views."""
        device = local(self.layers[0].parameter).device
        self.flat = {name: tensor.to(device) for name, tensor in self.flat.items()}
        layers, variables, start = {id(layer.parameter): layer for layer in self.layers}, [], 0

        def views(x: Tensor, names: Iterable[str]) -> dict[str, Tensor]:
            nonlocal start
            start += x.numel()
            return {name: self.flat[name][start - x.numel() : start].view(x.shape) for name in names}

        for g, i in self.trainable:
            group = self.base.param_groups[g]
            parameter, layer = group["params"][i], layers.get(id(group["params"][i]))
            x = layer.state["latent"] if layer and self.method == "proximal" else local(parameter)
            buffers = views(x, self.flat)
            variables.append(Variable(x, buffers.pop("shared"), layer, parameter, group, buffers))
        return variables + [Variable(x, views(x, ["shared"])["shared"], layer) for x, layer in self._averaged()]

    def _parameters(self) -> list[Variable]:
        return self._variables()[: len(self.trainable)]

    def _result(self, layer: Layer) -> QuantizedWeight:
        if self.method != "proximal":
            return layer.weight()
        mean, scales = (variable.shared for variable in self._variables() if variable.layer is layer)
        placement = Scales(scales.float(), layer.scales.zero)
        return QuantizedWeight.nearest(whole(layer.like_parameter(mean)), layer.grid, layer.layout, placement)

    def _swapped(self) -> list[Tensor]:
        quantized = {id(layer.parameter) for layer in self.layers}
        parameters = [self.base.param_groups[g]["params"][i] for g, i in self.trainable]
        return super()._swapped() + [parameter for parameter in parameters if id(parameter) not in quantized]

    def _peers(self) -> Groups:
        return [*self._mesh(), self.group]

    def _own_state(self) -> dict[str, Tensor]:
        return {f"consensus_{name}": tensor for name, tensor in (self.flat | {"rates": self.rates}).items()}

    def _identity(self) -> dict[str, int]:
        method = list(DEFAULTS).index(self.method)
        return {"rank": dist.get_rank(), "ranks": self.count, "round_length": self.length, "method": method}

    def _check_loadable(self, saved: dict[str, Tensor], counters: dict[str, int]) -> None:
        if "rank" not in counters:
            raise QadmmError("This state_dict is an ADMMQuantizer's, not a ConsensusQuantizer's.")
        if (counters["rank"], counters["ranks"]) != (dist.get_rank(), self.count):
            raise QadmmError(
                f"This state_dict belongs to rank {counters['rank']} in a consensus of {counters['ranks']}, and this "
                f"is rank {dist.get_rank()} in one of {self.count}. Each rank saves and loads its own."
            )
        sizes = {name: saved[name].shape for name in self._own_state() if name in saved}
        if any(counters[key] != value for key, value in self._identity().items()) or sizes != {
            name: tensor.shape for name, tensor in self._own_state().items()
        }:
            raise QadmmError("This state_dict was saved with another method, round_length or set of trainable weights.")
        if counters.get("held") and "held0" not in saved:
            raise QadmmError("This state_dict was saved inside quantized(). Call get_state_dict there too to load it.")
        super()._check_loadable(saved, counters)

    def _refuse_other_synchronization(self) -> None:
        wrappers = [m for m in self.model.modules() if isinstance(m, nn.parallel.DistributedDataParallel)]
        mine = set(dist.get_process_group_ranks(self.group or dist.group.WORLD))
        for group in [*mesh_groups(self.model.parameters()), *(wrapper.process_group for wrapper in wrappers)]:
            if len(mine.intersection(dist.get_process_group_ranks(group))) > 1:
                raise QadmmError(
                    "DistributedDataParallel or FSDP2 already joins these ranks at every step. Pass the plain model, "
                    "or a `group` with one rank from each replica."
                )
