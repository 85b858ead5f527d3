"""The life of one training run: its start, its steps, and moving discrete weights in and out of the model."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.calibration.model import calibrate_targets
from qadmm.distributed import (
    Groups,
    agree,
    assign,
    local,
    mesh_groups,
    reshard,
    share_from_first,
    together,
    whole,
    world_size,
)
from qadmm.errors import QadmmError, listed
from qadmm.model import GridSpec, Target, check_finite, select
from qadmm.model.batches import batch_norms
from qadmm.training import persistence, replicas
from qadmm.training.classic import Classic
from qadmm.training.diagnostics import Diagnostics, diagnose
from qadmm.training.layer import Layer
from qadmm.training.options import Options
from qadmm.training.proximal import Proximal
from qadmm.training.updates import BinaryConnect, LatentUpdate, ProjectedGradient, Update
from qadmm.weights import GroupSize, QuantizedWeight

_UPDATES: dict[str, type[Update]] = {
    "proximal": Proximal,
    "admm-q": Classic,
    "admm-r": Classic,
    "admm-s": Classic,
    "pgd": ProjectedGradient,
    "gd-proj": Update,
    "binary-connect": BinaryConnect,
}


class Run:
    """Until the first step, the state is only provisional and is made anew from the weights at each use. A trainer may
    therefore load, move, broadcast or shard the model after the optimizer is built. Calibration, and the methods that
    start on the grid, fix the state at once instead.
    """

    def __init__(
        self, model: nn.Module, base: Optimizer, grid: GridSpec, group_size: GroupSize, options: Options
    ) -> None:
        self.model, self.base, self.options = model, base, options
        self.method, self.update = options.method, _UPDATES[options.method](options)
        self.steps, self.started, self.borrowed = 0, False, 0
        self.synchronized, self.verified = False, False
        self.held: list[Tensor] = []
        """Inside quantized(), what `_swapped` held before: the point that training goes on from."""
        self.awaited = persistence.Awaited()
        if isinstance(model, nn.Module):
            replicas.refuse_unsupported(model)
            reshard(model)
        targets = select(model, grid, group_size)
        self.layers = [Layer(target, index) for index, target in enumerate(targets)]
        self.owners = [target.owners for target in targets]
        places = {id(p): (g, i) for g, group in enumerate(base.param_groups) for i, p in enumerate(group["params"])}
        self.places = [places.get(id(target.parameter)) for target in targets]
        if lacking := [t.name for t in targets if t.parameter.requires_grad and id(t.parameter) not in places]:
            raise QadmmError(
                f"The optimizer lacks {listed(lacking)}. Add each to it, freeze it with requires_grad_(False) to have "
                "it rounded, or keep it float with a pattern in `grid` that maps to None."
            )
        self._check_finite()

    @torch.no_grad()
    def begin(self, calibration: Iterable[Any] | None, synchronize: bool) -> None:
        self.synchronized = synchronize and world_size() > 1
        if self.synchronized:
            settings = replicas.describe(self.layers, self.options) | replicas.describe_base(self.base)
            agree(settings | {"calibration": calibration is not None})
        if calibration is None and not self.update.starts_on_grid:
            return
        with self.borrowed_model(keep=True):
            if calibration is None:
                self._start_from_rounding()
            else:
                self._start_from_calibration(calibration)
            self.started = True
            if self.synchronized and not self._mesh():
                self._share_start([None])
            self.update.place(self.layers, 0)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None) -> Any:
        """`closure` is for a base optimizer that calls it itself."""
        self._enter_step()
        trained = [layer for layer in self.layers if layer.parameter.requires_grad]
        if closure is None:
            self._adjust_gradients(trained, None)
        self.update.before_step(trained, self.steps)
        try:
            loss = self.base.step() if closure is None else self.base.step(self._augmented(closure, trained))
        except BaseException:
            self.update.abandon_step(trained)
            raise
        if trained:
            self.update.after_step(trained, self.steps)
        for layer in self.layers:
            if not layer.parameter.requires_grad:
                layer.write_y()
        self.steps += 1
        return loss

    @contextmanager
    def borrowed_model(self, keep: bool = False) -> Iterator[None]:
        """Restore the weights and buffers on exit. With `keep`, do so only after an error."""
        if keep:
            self._follow()
        else:
            self._refresh()
        replicas.refuse_stale(self.model, self.layers)
        self.awaited.cancel()
        swapped = self._swapped()
        known = set(map(id, swapped))
        tensors = [*swapped, *(buffer for buffer in self.model.buffers() if id(buffer) not in known)]
        saved = [tensor.detach().clone() for tensor in tensors]
        restore, outer = True, self.held
        self.borrowed += not keep
        self.held = outer or ([] if keep else saved[: len(swapped)])
        try:
            yield
            restore = not keep
        finally:
            self.borrowed -= not keep
            self.held = outer
            for tensor, old in zip(tensors, saved, strict=True) if restore else ():
                assign(tensor, old)
            self._weights_changed()

    @torch.no_grad()
    def install(self, batches: Iterable[Any] | None) -> dict[str, QuantizedWeight]:
        """Write the discrete weights to the model."""
        self._refresh()
        self._check_finite()
        weights = {}
        for layer in self.layers:
            weights[layer.name] = (
                self._result(layer) if layer.parameter.requires_grad and self.steps else layer.weight()
            )
            assign(layer.parameter, weights[layer.name].dequantize())
        self._weights_changed()
        if batches is not None:
            replicas.refresh_batch_norm_over(self.model, batches, self._peers())
        return weights

    def warn_if_early(self) -> None:
        if 0 < self.steps < self.update.settled_at:
            warnings.warn(
                f"Only {self.steps} of {self.options.total_steps} steps are done, and training has not seen discrete "
                "weights yet. The model is put on the grid, but a run with the right total_steps is more accurate.",
                stacklevel=3,
            )

    @torch.no_grad()
    def diagnostics(self) -> Diagnostics:
        self._refresh()
        return diagnose(self.layers, self.update, self.steps)

    @torch.no_grad()
    def state_dict(self) -> dict[str, Any]:
        self._refresh()
        signature = persistence.signature(self.layers, self.options)
        counters = {"step": self.steps, "started": int(self.started), "signature": signature}
        held = {f"held{index}": tensor for index, tensor in enumerate(self.held)}
        counters |= {"held": len(held)} | self._identity()
        return persistence.merge(self.base, self.layers, counters, self._own_state() | held)

    @torch.no_grad()
    def load_state_dict(self, packed: dict[str, Any]) -> None:
        plain, tensors, counters = persistence.split(packed, self.layers, self.options)
        self._refresh()
        for layer in self.layers:
            saved = tensors[layer.index]
            if bad := [name for name in layer.state if name not in saved or saved[name].shape != layer.get(name).shape]:
                raise QadmmError(f"This state_dict is incomplete: it lacks the {listed(bad)} of {layer.name}.")
        self._check_loadable(tensors[0], counters)
        self.base.load_state_dict(plain)
        for layer in self.layers:
            for name in list(layer.state):
                layer.put(name, tensors[layer.index][name])
        self.steps, self.started = counters["step"], bool(counters["started"])
        for name, tensor in self._own_state().items():
            tensor.copy_(tensors[0][name])
        self._return_to_training_point(tensors[0], counters.get("held", 0))

    def _check_loadable(self, saved: dict[str, Tensor], counters: dict[str, int]) -> None:
        held = counters.get("held", 0)
        if "rank" in counters and not self._identity():
            raise QadmmError("This state_dict is a ConsensusQuantizer's.")
        if self.borrowed and "held0" not in saved:
            raise QadmmError("load_state_dict() was called inside quantized(), whose exit would undo the model's part.")
        if held and held != len(self._swapped()):
            raise QadmmError("This state_dict was saved with another model.")
        if held and "held0" not in saved and not isinstance(self.update, LatentUpdate):
            raise QadmmError(
                "This state_dict was saved inside quantized(), and the loader left out its float weights. "
                "With torch.distributed.checkpoint, call get_state_dict inside quantized() to load it."
            )

    def _return_to_training_point(self, saved: dict[str, Tensor], count: int) -> None:
        """A checkpoint from inside quantized() has the discrete weights in the model's part, and these in ours."""
        self.awaited.cancel()
        if not count:
            return
        if "held0" in saved:
            for index, tensor in enumerate(self.held or self._swapped()):
                assign(tensor, saved[f"held{index}"])
            tensors = [] if self.held else self._swapped()
        else:  # torch.distributed.checkpoint reads only the keys that the optimizer has outside quantized()
            self._place_from_latent()
            tensors = [layer.parameter for layer in self.layers]
        self._weights_changed()
        self.awaited.arm(replicas.unwrapped(self.model), tensors)

    def _place_from_latent(self) -> None:
        for layer in self.layers:
            if not self.started:
                assign(layer.parameter, layer.get("latent"))
            elif layer.parameter.requires_grad:
                self.update.place([layer], self.steps)
            else:
                layer.write_y()

    def _enter_step(self) -> None:
        if self.borrowed:
            raise QadmmError("step() was called inside quantized(), where the model holds the discrete weights.")
        persistence.retract(self.base)
        self.awaited.cancel()
        self._refresh()
        if not self.verified:
            replicas.refuse_stale(self.model, self.layers)
            for group in self._peers():
                agree({"the step to go on from": self.steps}, group)
        self.started = self.verified = True

    def _mesh(self) -> Groups:
        return mesh_groups(layer.parameter for layer in self.layers)

    def _peers(self) -> Groups:
        """The processes that train this model."""
        return self._mesh() or [None] * self.synchronized

    def _share_start(self, groups: Groups) -> None:
        states = [tensor for layer in self.layers for tensor in layer.state.values()]
        share_from_first([*states, *self.model.parameters(), *self.model.buffers()], groups)

    def _swapped(self) -> list[Tensor]:
        """The model's tensors that `install` writes to."""
        statistics = [buffer for norm in batch_norms(self.model) for buffer in norm.buffers(recurse=False)]
        return [*(layer.parameter for layer in self.layers), *statistics]

    def _result(self, layer: Layer) -> QuantizedWeight:
        return self.update.result(layer)

    def _adjust_gradients(self, trained: list[Layer], evaluation: int | None) -> Tensor | None:
        return self.update.adjust_gradients(trained, self.steps, evaluation) if trained else None

    def _own_state(self) -> dict[str, Tensor]:
        """Tensors to checkpoint that belong to no layer."""
        return {}

    def _identity(self) -> dict[str, int]:
        """Which process a checkpoint belongs to, if it does not serve all."""
        return {}

    @torch.no_grad()
    def _refresh(self) -> None:
        """Follow the parameters, and make the state if it is provisional."""
        self._follow()
        if not self.started and not self.borrowed:
            self._start_from_rounding()

    @torch.no_grad()
    def _follow(self) -> None:
        """A trainer may move the parameters, or swap them in the groups."""
        if not self.verified:
            replicas.refuse_unsupported(self.model)
        for layer, place, owners in zip(self.layers, self.places, self.owners, strict=True):
            if place is None:
                reshard(self.model)
                layer.follow(getattr(*owners[0]))
            else:
                layer.follow(self.base.param_groups[place[0]]["params"][place[1]])

    def _start_from_rounding(self) -> None:
        for layer in self.layers:
            x = whole(layer.parameter)
            self.update.start(layer, QuantizedWeight.nearest(x, layer.grid, layer.layout), x)

    def _start_from_calibration(self, batches: Iterable[Any]) -> None:
        floats = [layer.parameter.detach().clone() for layer in self.layers]
        mesh = self._mesh()
        with replicas.gathered(self.model), together(self._peers()):
            targets = [
                Target(layer.name, getattr(*owners[0]), layer.grid, layer.layout, owners)
                for layer, owners in zip(self.layers, self.owners, strict=True)
            ]
            weights = calibrate_targets(self.model, batches, targets, progress=False)
            del targets  # they would keep the gathered weights alive
        share_from_first(self.model.buffers(), mesh)
        for layer, x in zip(self.layers, floats, strict=True):
            weight = weights[layer.name]
            if mesh:
                share_from_first([t for t in (weight.codes, weight.scales, weight.zero_points) if t is not None], mesh)
                assign(layer.parameter, weight.dequantize())
            self.update.start_calibrated(layer, weight, whole(x))

    def _augmented(self, closure: Callable[[], Any], trained: list[Layer]) -> Callable[[], Any]:
        evaluations = itertools.count()

        def evaluate() -> Any:
            with torch.enable_grad():
                loss = closure()
            with torch.no_grad():
                extra = self._adjust_gradients(trained, next(evaluations))
            return loss if extra is None else loss + extra

        return evaluate

    def _check_finite(self) -> None:
        """All processes raise together, so none is left waiting for the others."""
        peaks: list[tuple[str, Tensor]] = []
        for layer in self.layers:
            tensors = [local(layer.parameter), *(t for t in layer.state.values() if t.is_floating_point())]
            peaks.append((layer.name, layer.total(torch.stack([t.mul(0).sum().float() for t in tensors]))))
        check_finite(peaks)

    def _weights_changed(self) -> None:
        reshard(self.model)
        torch.clear_autocast_cache()
