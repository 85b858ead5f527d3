"""The optimizer that users wrap their own in."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.distributed import in_job, whole
from qadmm.errors import QadmmError
from qadmm.model import GridSpec
from qadmm.training import persistence
from qadmm.training.diagnostics import Diagnostics
from qadmm.training.options import Options, Penalty
from qadmm.training.run import Run
from qadmm.weights import GroupSize, QuantizedWeight


def _shared(name: str) -> Any:
    return property(
        lambda self: getattr(self.base_optimizer, name), lambda self, value: setattr(self.base_optimizer, name, value)
    )


@functools.cache
def _drives_closure(kind: type[Optimizer]) -> bool:
    """Whether the optimizer needs the closure itself, as L-BFGS does."""
    closure = inspect.signature(kind.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


class ADMMQuantizer(Optimizer):
    """Wraps an optimizer so that training ends with the model's weights on a grid.

    It shares `param_groups`, `state` and `defaults` with the base optimizer, so a scheduler may take either. Only
    `grid` and `total_steps` are needed; docs/training.md explains the methods and their defaults.

    Args:
        model: No module is swapped and no state_dict key changes.
        optimizer: Any optimizer that holds the model's trainable weights.
        grid: A name, a grid, or a mapping from parameter-name patterns to either. None keeps a parameter float.
        total_steps: How often `step` will be called.
        group_size: Inputs per scale, or "tensor" for one scale per weight. The default is one per output channel.
        calibration: Batches. Training then starts from the layer-wise solution, and the weights change at once.
        method: "proximal", or from Huang et al. "admm-q", "admm-r", "admm-s", "pgd", "gd-proj" or "binary-connect".
        penalty: ρ. A number, a function of the run's progress from 0 to 1, or the name of a rule that adapts it for
            each layer: "he", "wohlberg" or "spectral".
        dual_step: The length of the dual step, as a multiple of ρ. The textbook has 1, and 0 turns the dual off.
        relaxation: Above 1 over-relaxes, and below 1 damps.
        round_length: Steps of the base optimizer between two updates of y and the dual.
        max_gain: Where the learning rate is too low for weights to change level, the default method lengthens their
            steps, by at most this factor. The default is 10, and 1 turns it off.
        inexactness: γ. A round also ends as soon as the test in the paper's Remark 4.2 holds.
        update_probability: ADMM-R's chance that a weight's y is updated in a round.
        soft_weight: ADMM-S's β.
        seed: Seeds ADMM-R.
        synchronize: Whether the processes of an initialised torch.distributed job all train this one model. If so,
            all must construct the optimizer, and they compare settings and share rank 0's calibration.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        grid: GridSpec,
        total_steps: int,
        *,
        group_size: GroupSize = None,
        calibration: Iterable[Any] | None = None,
        method: str = "proximal",
        penalty: Penalty | None = None,
        dual_step: float | None = None,
        relaxation: float | None = None,
        round_length: int | None = None,
        max_gain: float | None = None,
        inexactness: float | None = None,
        update_probability: float | None = None,
        soft_weight: float | None = None,
        seed: int = 0,
        synchronize: bool = True,
    ) -> None:
        self._wrap(optimizer)
        options = Options(
            method,
            total_steps,
            penalty,
            dual_step,
            relaxation,
            round_length,
            inexactness,
            update_probability,
            soft_weight,
            seed,
            max_gain,
        )
        # All that changes lives in _run, because Lightning's proxy would keep attribute writes to itself.
        self._run = Run(model, optimizer, grid, group_size, options)
        self._run.begin(calibration, synchronize)

    # The base optimizer replaces these objects when it loads a state_dict, so they are looked up at each use.
    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of the base optimizer, and ADMM's work around it."""
        kind: Any = type(self.base_optimizer)
        if _drives_closure(kind):
            if closure is None:
                raise QadmmError(f"{kind.__name__} needs a closure: call step(closure).")
            return self._run.step(closure)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if self._only_creates_state():
            self._create_base_state()
        else:
            self._advance()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.base_optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the base optimizer. Which parameters are quantized does not change."""
        self.base_optimizer.add_param_group(param_group)

    @contextmanager
    def quantized(self, batches: Iterable[Any] | None = None) -> Iterator[dict[str, QuantizedWeight]]:
        """Put the discrete weights in the model, and restore the weights and all buffers on exit.

        `batches` refresh the BatchNorm statistics for those weights. With them, or under FSDP2, all processes must
        call this. The block gets the codes and scales, for `qadmm.save`. A checkpoint taken in it has the discrete
        weights in the model's part, and still resumes exactly.
        """
        with self._run.borrowed_model():
            yield self._run.install(batches)

    def finalize(self, batches: Iterable[Any] | None = None) -> dict[str, QuantizedWeight]:
        """Put the model on the grid, and return each quantized parameter's codes and scales for `qadmm.save`.

        `batches` refresh the BatchNorm statistics. If that fails, the model is unchanged. Training may go on after.
        With `batches`, or under FSDP2, all processes must call this.
        """
        self._run.warn_if_early()
        with self._run.borrowed_model(keep=True):
            return self._run.install(batches)

    def diagnostics(self) -> Diagnostics:
        """Residuals, flip rate and distance to the grid, in all and per layer. This waits for the device."""
        return self._run.diagnostics()

    @torch._disable_dynamo
    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state_dict with the ADMM state merged in. Save the model's beside it."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        packed = self._run.state_dict()
        if in_job() and self.state:
            persistence.announce(self.base_optimizer, packed)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            packed = post_hook(self, packed) or packed
        return packed

    @torch._disable_dynamo
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a run. With the model's state_dict of the same moment, it goes on bit for bit."""
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, dict(state_dict)) or state_dict
        self._run.load_state_dict(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        return {"base_optimizer": self.base_optimizer, "_run": self._run}

    def __repr__(self) -> str:
        run = self._run
        return (
            f"{type(self).__name__}({run.method}, {len(run.layers)} weights, "
            f"step {run.steps} of {run.options.total_steps}) around {self.base_optimizer!r}"
        )

    def _wrap(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, ADMMQuantizer):
            raise QadmmError(f"The second argument must be a plain torch optimizer, not {type(optimizer).__name__}.")
        self.base_optimizer = optimizer
        super().__setstate__({})  # sets up the hooks; Optimizer.__init__ would replace the base optimizer's groups

    def _advance(self) -> None:
        self._run.step(None)

    def _only_creates_state(self) -> bool:
        """torch.distributed.checkpoint steps a stateless optimizer with lr 0 and zero gradients, to see its state."""
        if self.state or any(isinstance(g.get("lr"), Tensor) and not g["lr"].is_cpu for g in self.param_groups):
            return False
        if any(group.get("lr") != 0 for group in self.param_groups):
            return False
        gradients = [p.grad for group in self.param_groups for p in group["params"] if p.grad is not None]
        return bool(gradients) and not any(gradient.is_sparse or whole(gradient).any() for gradient in gradients)

    def _create_base_state(self) -> None:
        self.base_optimizer.step()
        for state in self.state.values():
            for name in state.keys() & {"step", "exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum_buffer"}:
                if isinstance(state[name], Tensor):
                    state[name].zero_()
        persistence.announce(self.base_optimizer, self._run.state_dict())
