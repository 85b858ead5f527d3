"""The rounds of one rank in consensus training."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributed as dist
from torch.optim import Optimizer

from qadmm.admm.blocks import BlockRule
from qadmm.admm.consensus import contribution, dual_update
from qadmm.distributed import add_up, agree, local, mesh_groups, replicas, share_from_first
from qadmm.errors import QadmmError
from qadmm.model import GridSpec
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.consensus import shared_model
from qadmm.training.consensus.methods import LocalMethod
from qadmm.training.consensus.variables import Variables, count_trainable, trainable_places
from qadmm.training.layer import Layer
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.options import Options
from qadmm.training.results import Result
from qadmm.training.run import TrainingRun
from qadmm.weights import GroupSize, QuantizedWeight


class ConsensusRun(TrainingRun):
    variables: Variables

    def __init__(
        self,
        local_method: LocalMethod,
        rounds: Options,
        blocks: BlockRule,
        group: Any,
        model: nn.Module,
        base: Optimizer,
        grid: GridSpec,
        group_size: GroupSize,
        method: TrainingMethod[Any],
        *_: Any,
    ) -> None:
        """`rounds` holds the consensus's own settings. The arguments after `group` are TrainingRun's."""
        super().__init__(model, base, grid, group_size, method, [*mesh_groups(model.parameters()), group])
        self.label, self.local_method, self.rounds = local_method.name, local_method, rounds
        self.blocks, self.group, self.length = blocks, group, int(rounds.round_length or 1)
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)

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

    def begin(self, calibration: Iterable[Any] | None, weights: Mapping[str, QuantizedWeight] | None) -> None:
        replicas.refuse_joined(self.model, self.group)
        settings: dict[str, Any] = {"method": self.label, "blocks": self.blocks, "calibration": calibration is not None}
        settings |= {"trainable values": count_trainable(self)}
        agree(self.describe(self.rounds) | settings, self.group, self.device)
        if calibration is None:
            share_from_first([*self.model.parameters(), *self.model.buffers()], [self.group])
            self.stacks = self.new_stacks()
        else:
            self.make_start(calibration, weights)
            self.share_start([self.group] if self.mesh() else [])
        number = self.local_method.number
        identity = {"rank": dist.get_rank(), "ranks": self.count, "round_length": self.length, "method": number}
        self.variables = self.rank_state = Variables(self, identity, sums_gradients=not self.local_method.steps_base)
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
            loss = self.take_step(closure, self._penalize_disagreement)
        else:
            loss = self._sum_gradients(closure)
        if self.steps % self.length == 0 or self.steps == self.rounds.total_steps:
            self._end_round()
        self.note_versions()
        return loss

    def results(self) -> dict[Layer, Result]:
        return shared_model.results(self, self.variables, super().results(), self.active)

    def _penalize_disagreement(self, evaluation: int | None) -> Tensor | None:
        variables, rho = self.variables.parameters(), self._penalty(self.steps)
        return self.local_method.adjust_gradients(variables, rho, evaluation is not None)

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
        if trainable_places(self) != self.variables.places:
            raise QadmmError("Parameters were frozen, unfrozen or added during consensus training, which fixes them.")
        self.trained.update(layer.name for layer in self.layers if layer.parameter.requires_grad)
        if self.rank in self._chosen(self.steps - 1):
            self._update_duals(self.steps - 1)
        if not self.local_method.shares_grid_point:
            self.variables.shrink_duals()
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
