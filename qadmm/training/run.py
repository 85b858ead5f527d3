"""One training run: its layers, their state, and the step."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.activations import ActivationSpec, Places, installed
from qadmm.distributed import Groups, agree, mesh_groups, replicas, reshard, share_from_first, whole
from qadmm.errors import QadmmError, listed
from qadmm.model import GridSpec, Target, pruned_entries, select
from qadmm.model.batch_norm import batch_norms
from qadmm.training import base_optimizer, start
from qadmm.training.edits import take_up_edits
from qadmm.training.layer import Layer, follow, make_layers
from qadmm.training.methods.base import TrainingMethod
from qadmm.training.options import Options
from qadmm.training.ranges import LearnedRanges, agreed
from qadmm.training.results import Result, results
from qadmm.training.stack import Stack, make_stacks
from qadmm.training.state import State
from qadmm.weights import GroupSize, QuantizedWeight
from qadmm.weights.ranges import ActivationRange, is_junction

Penalize = Callable[[int | None], Tensor | None]
"""Adds terms to the gradients. The argument and the result are those of `TrainingMethod.adjust_gradients`."""


class RankState:
    """What a process holds of its own, beside the layers' state. Only consensus training has any."""

    def float_parameters(self, layers: Sequence[Layer]) -> list[Tensor]:
        """The parameters that `install` writes."""
        return []

    def install(self, found: dict[Layer, Result]) -> None:
        """Write the parameters that are not quantized, for the discrete model."""

    def tensors(self) -> dict[str, Tensor]:
        """Tensors to checkpoint that belong to no layer."""
        return {}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take back what `tensors` gave."""

    def identity(self) -> dict[str, int]:
        """Which process a checkpoint belongs to, if it does not serve all."""
        return {}

    def check(self, counters: dict[str, int], tensors: dict[str, Tensor], layers: Sequence[Layer]) -> None:
        """Refuse the checkpoint of another kind of run."""
        if "rank" in counters:
            raise QadmmError("This state_dict is a ConsensusQuantizer's.")


class TrainingRun:
    """The state is made from the weights at the first step, so a trainer may load, move, broadcast or shard the model
    after the optimizer is built. Calibration, and the methods that start on the grid, make it at once instead.
    """

    def __init__(
        self,
        model: nn.Module,
        base: Optimizer,
        grid: GridSpec,
        group_size: GroupSize,
        method: TrainingMethod[Any],
        groups: Groups,
        activations: ActivationSpec = None,
    ) -> None:
        """`groups` join the processes that train this model. FSDP2's are found without them."""
        self.model, self.base, self.method, self.groups = model, base, method, groups
        self.options = options = method.options
        self.label, self._selection, self.rank_state = options.method, (grid, group_size), RankState()
        self.steps, self.began_calibrated = 0, False
        self.stacks: list[Stack[Any]] = []
        self.trained: set[str] = set()
        self.calibrated: set[str] = set()
        """The names of the layers that have taken a step, and of those that began at a calibrated point."""
        self._verified = False
        if isinstance(model, nn.Module):
            replicas.refuse_unsupported(model)
            reshard(model)
        targets = select(model, grid, group_size)
        if vectors := [target.name for target in targets if target.grid.vector_size > 1]:
            raise QadmmError(
                f"The codes of {listed(vectors, 2)} come from a vector codebook, and cannot be trained. Use another "
                'grid, or qadmm.distill(train="scales").'
            )
        places = Places.of(model, targets, activations)
        self.layers = make_layers(places.narrow(targets), base)
        self.ranges = LearnedRanges(model, places, options.total_steps, self.device)
        if options.keep_zeros is not None:  # refuse a grid without zero now, not at the first step
            pruned_entries(targets, options.keep_zeros, lambda target: torch.empty(0, device="meta"))

    @property
    def started(self) -> bool:
        return bool(self.stacks)

    @property
    def device(self) -> torch.device:
        return self.layers[0].parameter.device

    @property
    def placed_at(self) -> int:
        """The step for which the parameters were last set."""
        return self.steps

    @property
    def trained_stacks(self) -> list[Stack[Any]]:
        return [stack for stack in self.stacks if stack.trained]

    def begin(self, calibration: Iterable[Any] | None, weights: Mapping[str, QuantizedWeight] | None) -> None:
        """Check that the processes agree, and make the start. The caller restores the model after a failure."""
        for group in self.groups:
            settings = self.describe(self.options) | base_optimizer.describe(self.base)
            agree(settings | {"calibration": calibration is not None, "start": weights is not None}, group, self.device)
        self.make_start(calibration, weights)

    def make_start(self, calibration: Iterable[Any] | None, weights: Mapping[str, QuantizedWeight] | None) -> None:
        """Make the state now if the start depends on it."""
        if calibration is not None:
            self.stacks, weights = start.start_from_calibration(
                self.method, self.layers, self.model, calibration, self.process_groups(), self.ranges.places
            )
        elif weights is not None:
            self.stacks = start.start_from_weights(self.method, self.layers, self.model, weights)
        if weights is not None:
            self.began_calibrated, self.calibrated = True, weights.keys() - getattr(weights, "rounded", ())
        self.begin_ranges(getattr(weights, "activations", None) or installed(self.model))
        if self.method.starts_on_grid and not self.started:
            self.stacks = self.new_stacks()
        if self.started:
            self.share_start([] if self.mesh() else self.groups)
            self.method.place(self.stacks, 0)
            self.note_versions()

    def begin_ranges(self, ranges: Mapping[str, ActivationRange]) -> None:
        """Learn the activations' ranges from here on. All processes start at the first one's."""
        self.ranges.start_at(ranges)
        if self.ranges.places.grids:
            self.ranges.share(self.process_groups())
            junctions = {name: limits for name, limits in ranges.items() if is_junction(name)}
            self.ranges.first_junctions = agreed(junctions, self.process_groups(), self.device)
        self.ranges.attach()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None) -> Any:
        """`closure` is for a base optimizer that calls it itself."""
        self.prepare_step()
        loss = self.take_step(closure)
        self.note_versions()
        return loss

    def prepare_step(self) -> None:
        """Catch up with whatever happened to the model since the last step."""
        self.follow()
        if not self._verified:
            self.refuse_stale()
            for group in self.process_groups():
                agree({"the step to go on from": self.steps}, group, self.device)
            self._verified = True
        if not self.started:
            self.stacks = self.new_stacks()
            for stack in self.stacks:
                stack.zero_pruned() if stack.trained else stack.write_y()
            return
        for stack in self.stacks:
            if any(layer.was_written for layer in stack.layers):
                take_up_edits(self.method, stack, self.placed_at)

    def take_step(self, closure: Callable[[], Any] | None, penalize: Penalize | None = None) -> Any:
        """`penalize` takes the place of the method's own terms in the gradients."""
        stacks, penalize = self.trained_stacks, penalize or self._penalize
        if closure is None:
            penalize(None)
        if stacks and self.began_calibrated:
            self.method.limit_step(self.base)
        self.method.before_step(stacks, self.steps)
        try:
            loss = self.base.step() if closure is None else self.base.step(_augmented(closure, penalize))
        except BaseException:
            self.method.abandon_step(stacks)
            raise
        for stack in stacks:
            stack.zero_pruned()
            self.trained.update(layer.name for layer in stack.layers)
        if stacks:
            self.method.after_step(stacks, self.steps)
        if self.ranges.places.grids:
            self.ranges.step(self.steps, self.process_groups(), self.device)
        self.steps += 1
        return loss

    def note_versions(self) -> None:
        for layer in self.layers:
            layer.version = layer.parameter._version

    @torch.no_grad()
    def follow(self) -> None:
        """Keep up with parameters that were moved, cast, frozen, sharded or replaced in the optimizer's groups."""
        if not self._verified:
            replicas.refuse_unsupported(self.model)
        states = self.states() if follow(self.layers, self.model, self.base) else {}
        if states:
            self.stacks = make_stacks(self.layers, states.__getitem__)

    @torch.no_grad()
    def new_stacks(self, floats: Sequence[Tensor] = ()) -> list[Stack[Any]]:
        """The state that a first step would make now, or from `floats` in place of the parameters."""
        floats = floats[: len(self.layers)] or [layer.parameter for layer in self.layers]
        return start.start_from_rounding(self.method, self.layers, floats)

    def states(self, stacks: Sequence[Stack[Any]] = ()) -> dict[Layer, State]:
        """Views of each layer's state."""
        return {layer: stack.part(i) for stack in stacks or self.stacks for i, layer in enumerate(stack.layers)}

    def results(self) -> dict[Layer, Result]:
        """The discrete weights, if training ended now."""
        if not self.started:
            return {layer: Result(start.rounded(whole(layer.parameter), layer.scheme)) for layer in self.layers}
        found = (zip(stack.layers, results(self.method, stack, self.placed_at), strict=True) for stack in self.stacks)
        return dict(sorted(itertools.chain.from_iterable(found), key=lambda pair: pair[0].index))

    def named_targets(self) -> list[Target]:
        """What was selected when only parameters that are called weights counted, as old checkpoints assume."""
        reshard(self.model)
        return select(self.model, *self._selection, named_only=True, warn=False)

    def refuse_stale(self) -> None:
        replicas.refuse_stale(self.model, {layer.name: layer.parameter for layer in self.layers})

    def mesh(self) -> Groups:
        return mesh_groups(layer.parameter for layer in self.layers)

    def process_groups(self) -> Groups:
        """The processes that train this model. A trainer may shard it after the run was built."""
        mesh = self.mesh()
        return self.groups if all(group in self.groups for group in mesh) else mesh

    def share_start(self, groups: Groups) -> None:
        states = [tensor for stack in self.stacks for _, tensor in stack.state.tensors()]
        share_from_first([*states, *self.model.parameters(), *self.model.buffers()], groups)

    def describe(self, options: Options) -> dict[str, Any]:
        """The settings that processes must agree on."""
        schemes = {layer.name: list(layer.scheme.to_json().values()) for layer in self.layers}
        return options.describe() | schemes | {"activations": self.ranges.places.describe()}

    def swapped_tensors(self, layers: Sequence[Layer]) -> list[Tensor]:
        """The model's tensors that change when the discrete weights go in. The layers' parameters come first."""
        statistics = [buffer for norm in batch_norms(self.model) for buffer in norm.buffers(recurse=False)]
        return [*(layer.parameter for layer in layers), *statistics, *self.rank_state.float_parameters(layers)]

    def _penalize(self, evaluation: int | None) -> Tensor | None:
        stacks = self.trained_stacks
        return self.method.adjust_gradients(stacks, self.steps, evaluation) if stacks else None


def _augmented(closure: Callable[[], Any], penalize: Penalize) -> Callable[[], Any]:
    evaluations = itertools.count()

    def evaluate() -> Any:
        with torch.enable_grad():
            loss = closure()
        with torch.no_grad():
            extra = penalize(next(evaluations))
        return loss if extra is None else loss + extra

    return evaluate
