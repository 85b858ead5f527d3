"""Puts the discrete weights into the model, and takes them out again."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from qadmm import activations
from qadmm.distributed import assign, local
from qadmm.errors import listed, warn_user
from qadmm.model import check_finite, model_weights
from qadmm.model.naming import unwrapped
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.batch_norm import refresh_batch_norm_over
from qadmm.training.final_ranges import finish_activations
from qadmm.training.layer import Layer
from qadmm.training.run import TrainingRun
from qadmm.weights import ModelWeights


class Swap:
    def __init__(self, run: TrainingRun) -> None:
        self.run = run
        self.held: list[Tensor] = []
        """Inside quantized(), what the swapped tensors held before: the point that training goes on from."""
        self._pending: list[tuple[Tensor, Tensor]] = []
        self._hook: Any = None

    @contextmanager
    def restoring(self, *, only_on_error: bool = False, also: Iterable[Tensor] = ()) -> Iterator[None]:
        """Restore the weights and buffers on exit, and `also` these tensors."""
        run = self.run
        run.follow()
        run.refuse_stale()
        self.cancel_pending()
        swapped = run.swapped_tensors(run.layers)
        known = set(map(id, swapped))
        tensors = [*swapped, *(other for other in (*run.model.buffers(), *also) if id(other) not in known)]
        saved = [tensor.detach().clone() for tensor in tensors]
        restore, outer = True, self.held
        self.held = outer or ([] if only_on_error else saved[: len(swapped)])
        was_attached = run.ranges.is_attached
        try:
            with activations.restoring(run.model, only_on_error=only_on_error):
                yield
            restore = not only_on_error
        finally:
            self.held = outer
            run.ranges.is_attached = was_attached if restore else run.ranges.is_attached
            for tensor, old in zip(tensors, saved, strict=True) if restore else ():
                assign(tensor, old)
            self.note_writes()

    @torch.no_grad()
    def install(self, batches: Iterable[Any] | None, *, warn: bool = False) -> ModelWeights:
        """Write the discrete weights to the model. `warn` says where they may not be what the user has validated."""
        run = self.run
        self.check_finite({layer: [] for layer in run.layers})
        found, states = run.results(), run.states()
        kept = [layer for layer in states if not found[layer].is_replaced]
        self.check_finite({layer: [tensor for _, tensor in states[layer].tensors()] for layer in kept})
        if warn:
            replaced = any(result.is_replaced for result in found.values())
            self._warn([layer.name for layer, result in found.items() if result.is_off_grid], replaced)
        run.rank_state.install(found)
        for layer, result in found.items():
            assign(layer.parameter, result.weight.dequantize())
        self.note_writes()
        if run.ranges.places.grids:
            finish_activations(run, batches, warn)
        elif batches is not None:
            refresh_batch_norm_over(run.model, batches, run.process_groups())
        weights = run.ranges.places.widen({layer.name: result.weight for layer, result in found.items()})
        rounded, ranges = weights.keys() - run.calibrated, activations.installed(run.model)
        return model_weights(run.model, weights, trained=run.trained, rounded=rounded, activations=ranges)

    def check_finite(self, tensors: dict[Layer, list[Tensor]]) -> None:
        """Check each layer's tensors, or without any its parameter. All processes raise together."""
        sums = []
        for layer, parts in tensors.items():
            floats = [part for part in parts or [local(layer.parameter)] if part.is_floating_point()]
            sums.append((layer.name, layer.shard.add_up(torch.stack([part.mul(0).sum().float() for part in floats]))))
        check_finite(sums)

    def keep_through_next_load(self, tensors: Sequence[Tensor]) -> None:
        """Put the tensors' present values back after the model's next load_state_dict, which may follow ours."""
        self._pending = [(tensor, tensor.detach().clone()) for tensor in tensors]
        self._hook = unwrapped(self.run.model).register_load_state_dict_post_hook(self._put_back)

    def cancel_pending(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._pending, self._hook = [], None

    def note_writes(self) -> None:
        """Have the next forward pass and the next step look at the weights."""
        for layer in self.run.layers:
            layer.version = None  # writes to a DTensor's shard do not show in its version
        drop_weight_copies(self.run.model)

    def _put_back(self, *_: Any) -> None:
        while self._pending:
            assign(*self._pending.pop())

    def _warn(self, off_grid: list[str], replaced: bool) -> None:
        run = self.run
        if off_grid:
            warn_user(
                f"{listed(off_grid, 3)} held values that are not on the grid and not the last step's, such as an "
                "average or a checkpoint from outside quantized(). They were rounded, so validate the model again. To "
                "keep a model exactly as validated, copy its state_dict inside `with optimizer.quantized():`."
            )
        elif replaced and run.ranges.zero_points:
            warn_user(
                "The model holds other weights than the last step's, but a state_dict has no activation ranges, so "
                "these are the last step's. Validate the model again. To keep a model exactly as validated, call "
                "qadmm.save inside `with optimizer.quantized() as weights:`."
            )
        elif 0 < run.steps < run.method.hard_from_step and not replaced:
            warn_user(
                f"Only {run.steps} of {run.options.total_steps} steps are done, and training has not seen discrete "
                "weights yet. The model is put on the grid, but a run with the right total_steps is more accurate."
            )
