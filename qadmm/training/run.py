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
from qadmm.distributed import is_sharded, local, whole
from qadmm.errors import QadmmError, listed
from qadmm.training import persistence, replicas
from qadmm.training.classic import Classic
from qadmm.training.diagnostics import Diagnostics, diagnose
from qadmm.training.layer import Layer
from qadmm.training.options import Options
from qadmm.training.proximal import Proximal
from qadmm.training.updates import BinaryConnect, ProjectedGradient, Update
from qadmm.weights import GridSpec, GroupSize, QuantizedWeight, Target, check_finite, select
from qadmm.weights.batches import refresh_batch_norm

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
        self.update = _UPDATES[options.method](options)
        self.steps, self.started, self.borrowed = 0, False, 0
        if isinstance(model, nn.Module):
            replicas.refuse_unsupported(model)
            replicas.reshard(model)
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
        if synchronize:
            replicas.check_agreement(self.layers, self.options, calibration is not None)
        if calibration is None and not self.update.starts_on_grid:
            return
        with self.borrowed_model(keep=True):
            if calibration is None:
                self._start_from_rounding()
            else:
                self._start_from_calibration(calibration)
            self.started = True
            if synchronize and not any(is_sharded(layer.parameter) for layer in self.layers):
                states = [tensor for layer in self.layers for tensor in layer.state.values()]
                replicas.share_from_first([*states, *self.model.parameters(), *self.model.buffers()])
            self.update.place(self.layers, 0)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None) -> Any:
        """`closure` is for a base optimizer that calls it itself."""
        if self.borrowed:
            raise QadmmError("step() was called inside quantized(), where the model holds the discrete weights.")
        self._refresh()
        self.started = True
        trained = [layer for layer in self.layers if layer.parameter.requires_grad]
        if closure is None and trained:
            self.update.adjust_gradients(trained, self.steps, None)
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
        if self.started or not keep:
            self._refresh()
        tensors = [*(layer.parameter for layer in self.layers), *self.model.buffers()]
        saved = [local(tensor).clone() for tensor in tensors]
        restore = True
        self.borrowed += not keep
        try:
            yield
            restore = not keep
        finally:
            self.borrowed -= not keep
            for tensor, old in zip(tensors, saved, strict=True) if restore else ():
                local(tensor).copy_(old)
            self._weights_changed()

    @torch.no_grad()
    def install(self, batches: Iterable[Any] | None) -> dict[str, QuantizedWeight]:
        """Write the discrete weights to the model."""
        self._refresh()
        self._check_finite()
        weights = {}
        for layer in self.layers:
            trained = layer.parameter.requires_grad and self.steps
            weights[layer.name] = weight = self.update.result(layer) if trained else layer.weight()
            torch.atleast_1d(local(layer.parameter)).copy_(torch.atleast_1d(weight.dequantize())[layer.rows])
        self._weights_changed()
        if batches is not None:
            refresh_batch_norm(self.model, batches)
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
        return persistence.merge(self.base, self.layers, counters)

    @torch.no_grad()
    def load_state_dict(self, packed: dict[str, Any]) -> None:
        plain, tensors, counters = persistence.split(packed, self.layers, self.options)
        self._refresh()
        for layer in self.layers:
            saved = tensors[layer.index]
            if bad := [name for name in layer.state if name not in saved or saved[name].shape != layer.get(name).shape]:
                raise QadmmError(f"This state_dict is incomplete: it lacks the {listed(bad)} of {layer.name}.")
        self.base.load_state_dict(plain)
        for layer in self.layers:
            for name in list(layer.state):
                layer.put(name, tensors[layer.index][name])
        self.steps, self.started = counters["step"], bool(counters["started"])

    @torch.no_grad()
    def _refresh(self) -> None:
        """Follow the parameters, which a trainer may swap in the groups, and make the state if it is provisional."""
        for layer, place, owners in zip(self.layers, self.places, self.owners, strict=True):
            if place is None:
                replicas.reshard(self.model)
                layer.follow(getattr(*owners[0]))
            else:
                layer.follow(self.base.param_groups[place[0]]["params"][place[1]])
        if not self.started and not self.borrowed:
            self._start_from_rounding()

    def _start_from_rounding(self) -> None:
        for layer in self.layers:
            x = whole(layer.parameter)
            self.update.start(layer, QuantizedWeight.nearest(x, layer.grid, layer.layout), x)

    def _start_from_calibration(self, batches: Iterable[Any]) -> None:
        if any(is_sharded(layer.parameter) for layer in self.layers):
            raise QadmmError("Calibration needs whole weights. Build the optimizer before the model is sharded.")
        floats = [layer.parameter.detach().clone() for layer in self.layers]
        targets = [
            Target(layer.name, layer.parameter, layer.grid, layer.layout, owners)  # type: ignore[arg-type]
            for layer, owners in zip(self.layers, self.owners, strict=True)
        ]
        weights = calibrate_targets(self.model, batches, targets, progress=False)
        for layer, x in zip(self.layers, floats, strict=True):
            self.update.start_calibrated(layer, weights[layer.name], x)

    def _augmented(self, closure: Callable[[], Any], trained: list[Layer]) -> Callable[[], Any]:
        evaluations = itertools.count()

        def evaluate() -> Any:
            with torch.enable_grad():
                loss = closure()
            with torch.no_grad():
                extra = self.update.adjust_gradients(trained, self.steps, next(evaluations)) if trained else None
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
        replicas.reshard(self.model)
        torch.clear_autocast_cache()
