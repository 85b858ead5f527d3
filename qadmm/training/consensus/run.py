"""The rounds of one rank in consensus training."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributed as dist
from torch.optim import Optimizer

from qadmm.admm.blocks import BlockRule
from qadmm.admm.consensus import contribution, dual_update
from qadmm.distributed import Groups, add_up, agree, local, replicas, share_from_first
from qadmm.errors import QadmmError
from qadmm.model import GridSpec
from qadmm.training.consensus import shared_model
from qadmm.training.consensus.methods import LocalMethod
from qadmm.training.consensus.variables import Variables, count_trainable, trainable_places
from qadmm.training.layer import Layer
from qadmm.training.options import Options
from qadmm.training.results import Result
from qadmm.training.run import TrainingRun
from qadmm.training.stack import Stack
from qadmm.training.swap import drop_weight_copies
from qadmm.weights import GroupSize


class ConsensusRun(TrainingRun):
    variables: Variables

    def __init__(
        self,
        model: nn.Module,
        base: Optimizer,
        grid: GridSpec,
        group_size: GroupSize,
        local_method: LocalMethod,
        rounds: Options,
        blocks: BlockRule,
        group: Any,
    ) -> None:
        """`rounds` holds the consensus's own settings."""
        super().__init__(model, base, grid, group_size, local_method.inner_options(rounds.total_steps))
        self.label, self.local_method, self.rounds = local_method.name, local_method, rounds
        self.blocks, self.group, self.length = blocks, group, int(rounds.round_length or 1)
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)
        self._places, self._rates = trainable_places(self), self._present_rates()
        """`_rates` are the groups' learning rates at the end of the last round."""

    @property
    def active(self) -> bool:
        return self.rank in self._chosen(self.steps)

    @property
    def placed_at(self) -> int:
        """A rank that sits out keeps its parameters from the end of the last round that it took part in."""
        step = self.steps
        while self.rank not in self._chosen(step):
            step -= step % self.length + 1
        return self.steps if step == self.steps else step + 1

    def connect(self, calibrates: bool, synchronize: bool) -> None:
        replicas.refuse_joined(self.model, self.group)
        settings: dict[str, Any] = {"method": self.label, "blocks": self.blocks, "calibration": calibrates}
        settings |= {"trainable values": count_trainable(self)}
        agree(self.describe(self.rounds) | settings, self.group, self.device)

    def begin(self, calibration: Iterable[Any] | None) -> None:
        if calibration is None:
            share_from_first([*self.model.parameters(), *self.model.buffers()], [self.group])
            self.stacks = self.new_stacks()
        else:
            super().begin(calibration)
            self.share_start([self.group])
        self.variables = Variables(self, sums_gradients=not self.local_method.steps_base)
        for variable in self.variables.all():
            variable.shared.copy_(variable.x)
        if self.local_method.shares_grid_point:
            shared_model.share_y(self, self.variables)
        self._start_round()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None, *, skip: bool = False) -> Any:
        """With `skip`, the step passes without training, as it does on a rank that sits the round out."""
        self.prepare_step()
        loss = None
        if skip or not self.active:
            self.steps += 1
            if self.rank in self._chosen(self.steps - 1):
                self.method.place(self.trained_stacks, self.steps)
        elif self.local_method.steps_base:
            self.local_method.before_step(self.variables.parameters(), self._penalty(self.steps), self.length)
            loss = self.take_step(closure)
        else:
            loss = self._sum_gradients(closure)
        if self.steps % self.length == 0 or self.steps == self.rounds.total_steps:
            self._end_round()
        self.note_versions()
        return loss

    def adjust_gradients(self, stacks: Sequence[Stack[Any]], evaluation: int | None) -> Tensor | None:
        variables, rho = self.variables.parameters(), self._penalty(self.steps)
        return self.local_method.adjust_gradients(variables, rho, evaluation is not None)

    def results(self) -> dict[Layer, Result]:
        return shared_model.results(self, self.variables, super().results(), self.active)

    def install_floats(self, found: dict[Layer, Result]) -> None:
        """Weights that the user has loaded come with float parameters of their own."""
        if not any(result.is_replaced for result in found.values()):
            for variable in self.variables.all():
                if variable.layer is None:
                    variable.x.copy_(variable.shared)

    def swapped_tensors(self, layers: Sequence[Layer]) -> list[Tensor]:
        quantized = {id(layer.parameter) for layer in layers}
        parameters = [self.base.param_groups[g]["params"][i] for g, i in self._places]
        return super().swapped_tensors(layers) + [p for p in parameters if id(p) not in quantized]

    def peers(self) -> Groups:
        return [*self.mesh(), self.group]

    def own_tensors(self) -> dict[str, Tensor]:
        return {f"consensus_{name}": tensor for name, tensor in (self.variables.flat | {"rates": self._rates}).items()}

    def identity(self) -> dict[str, int]:
        number = self.local_method.number
        return {"rank": dist.get_rank(), "ranks": self.count, "round_length": self.length, "method": number}

    def check_identity(self, counters: dict[str, int], tensors: dict[str, Tensor], layers: Sequence[Layer]) -> None:
        if "rank" not in counters:
            raise QadmmError("This state_dict is an ADMMQuantizer's, not a ConsensusQuantizer's.")
        if (counters["rank"], counters["ranks"]) != (dist.get_rank(), self.count):
            raise QadmmError(
                f"This state_dict belongs to rank {counters['rank']} in a consensus of {counters['ranks']}, and this "
                f"is rank {dist.get_rank()} in one of {self.count}. Each rank saves and loads its own."
            )
        sizes = {f"consensus_{name}": size for name, size in self.variables.sizes(layers).items()}
        if any(counters[key] != value for key, value in self.identity().items()) or any(
            name not in tensors or tensors[name].shape != (size,)
            for name, size in (sizes | {"consensus_rates": len(self._rates)}).items()
        ):
            raise QadmmError("This state_dict was saved with another method, round_length or set of trainable weights.")
        if counters.get("held") and "held0" not in tensors:
            raise QadmmError("This state_dict was saved inside quantized(). Call get_state_dict there too to load it.")

    def restore_own(self, tensors: dict[str, Tensor]) -> None:
        self.variables.allocate()
        for name, tensor in self.own_tensors().items():
            tensor.copy_(tensors[name])

    def _chosen(self, step: int) -> list[int]:
        """The blocks that take part in this step's round. The shared variable is the last."""
        if self.local_method.restarts:
            return [*self.blocks.chosen(step // self.length, self.count), self.count]
        return self.blocks.chosen(step // self.length, self.count + 1)

    def _penalty(self, step: int) -> float:
        progress = (step - step % self.length) / self.rounds.total_steps
        return self.rounds.scheduled_penalty(progress, self.local_method.penalty)

    def _sum_gradients(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for variable in self.variables.parameters():
            if variable.gradient is not None and variable.parameter.grad is not None:
                variable.gradient.add_(local(variable.parameter.grad))
        self.steps += 1
        return loss

    def _end_round(self) -> None:
        if trainable_places(self) != self._places:
            raise QadmmError("Parameters were frozen, unfrozen or added during consensus training, which fixes them.")
        self.trained.update(layer.name for layer in self.layers if layer.parameter.requires_grad)
        if self.rank in self._chosen(self.steps - 1):
            self._update_duals(self.steps - 1)
        if not self.local_method.shares_grid_point:
            self._shrink_duals()
        if self.steps == self.rounds.total_steps or self.count in self._chosen(self.steps):
            self._exchange(self._penalty(self.steps))
        self._start_round()

    def _update_duals(self, step: int) -> None:
        rho, dual_step = self._penalty(step), 1.0 if self.rounds.dual_step is None else self.rounds.dual_step
        rates = [float(group.get("lr") or 0) for group in self.base.param_groups]
        variables = self.variables.parameters()
        for variable in variables:
            self.local_method.end_round(variable, rho, step % self.length + 1, rates[variable.group])
        for stack in self.trained_stacks:
            stack.zero_pruned()
        for variable in variables:
            variable.dual.copy_(dual_update(variable.dual, variable.x, variable.shared, rho, dual_step))

    def _shrink_duals(self) -> None:
        """λ offsets a round's steps, so it must shrink with them. It never grows, since a rate may jump from 0."""
        old, self._rates = self._rates, self._present_rates()
        factors = torch.where(self._rates < old, self._rates / old, 1.0).tolist()
        for variable in self.variables.parameters():
            variable.dual.mul_(factors[variable.group])

    def _present_rates(self) -> Tensor:
        return torch.tensor([float(group.get("lr") or 0) for group in self.base.param_groups], device="cpu")

    def _exchange(self, rho: float) -> None:
        """The round's only communication. Idle ranks add what they held when they last took part."""
        for variable in self.variables.parameters():
            variable.shared.copy_(contribution(variable.x.to(variable.dual.dtype), variable.dual, rho).div_(rho))
        for average in self.variables.averages():
            average.shared.copy_(average.x)
        mean = add_up(self.variables.flat["shared"], [self.group]).div_(self.count)
        if not add_up(mean.sum(), self.mesh()).isfinite():
            raise QadmmError(f"Non-finite values (NaN or infinity) on some rank, in the round up to step {self.steps}.")
        if self.local_method.shares_grid_point:
            shared_model.project_mean(self, self.variables)

    def _start_round(self) -> None:
        if not self.active:
            return
        for variable in self.variables.all() if self.local_method.restarts else self.variables.averages():
            variable.x.copy_(variable.shared)
        for stack in self.trained_stacks:  # a mean of scales that a format holds need not be one
            stack.state.set_scales(stack.scheme.scale_format.nearest(stack.state.scales))
        self.method.place(self.trained_stacks, self.steps)
        drop_weight_copies(self.model)
