"""The optimizer that users wrap their own in."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from qadmm.activations import ActivationSpec, restoring
from qadmm.distributed import world_size
from qadmm.errors import QadmmError
from qadmm.model import GridSpec
from qadmm.training import base_optimizer
from qadmm.training.checkpoint.checkpointer import Checkpointer
from qadmm.training.checkpoint.template import is_probing_step
from qadmm.training.diagnostics import Diagnostics, diagnose
from qadmm.training.lora.adapters import trains_adapters
from qadmm.training.lora.quantizer import LoraQuantizer
from qadmm.training.methods import make_method
from qadmm.training.options import Options, Penalty, ProximalConstants
from qadmm.training.run import TrainingRun
from qadmm.training.start import adopt
from qadmm.training.swap import Swap
from qadmm.weights import GroupSize, ModelWeights, QuantizedWeight


def _shared(name: str) -> Any:
    return property(
        lambda self: getattr(self.base_optimizer, name), lambda self, value: setattr(self.base_optimizer, name, value)
    )


class ADMMQuantizer(Optimizer):
    """Wraps an optimizer so that training ends with the model's weights on a grid.

    It shares `param_groups`, `state` and `defaults` with the base optimizer, so a scheduler may take either. Only
    `grid` and `total_steps` are needed; docs/reference/training.md explains the methods and their defaults.

    Args:
        model: No module is swapped and no state_dict key changes. Of a PEFT model, the merged weights are trained
            onto the grid, as docs/guide/lora.md describes.
        optimizer: Any optimizer that holds the model's trainable weights.
        grid: A name, a grid, or a mapping from parameter-name patterns to either. None keeps a parameter float.
        total_steps: How often `step` will be called.
        group_size: Inputs per scale, or "tensor" for one scale per weight. The default is one per output channel.
        activations: A grid for the inputs of the quantized layers, or a mapping, as for `calibrate`. Hooks round
            them from now on, and `step` learns their ranges.
        calibration: Batches. Training then starts from the layer-wise solution, and the weights change at once.
        start: Finished weights to begin at, as `calibrate` returns them, with None as `grid`. The model may hold them
            already, or still its float weights.
        method: "proximal", or from Huang et al. "admm-q", "admm-r", "admm-s", "pgd", "gd-proj" or "binary-connect".
            A `ProximalConstants` is "proximal" with other constants.
        penalty: ρ. A number, a function of the run's progress from 0 to 1, or the name of a rule that adapts it for
            each layer: "he", "wohlberg" or "spectral".
        dual_step: The length of the dual step, as a multiple of ρ. The textbook has 1, and 0 turns the dual off.
        relaxation: Above 1 over-relaxes, and below 1 damps.
        round_length: Steps of the base optimizer between two updates of y and the dual.
        max_gain: Where the learning rate is too low for weights to change level, the default method lengthens their
            steps, by at most this factor. The default is 10. 1 turns that off, and also the clipping of SGD's
            gradients after a calibrated start, so that every step is the base optimizer's own.
        inexactness: γ. A round also ends as soon as the test in the paper's Remark 4.2 holds.
        update_probability: ADMM-R's chance that a weight's y is updated in a round.
        soft_weight: ADMM-S's β.
        seed: Seeds ADMM-R.
        synchronize: Whether the processes of an initialised torch.distributed job all train this one model. If so,
            all must construct the optimizer, and they compare settings and share rank 0's calibration.
        group: The process group that `synchronize` means. The default is the whole job.
        fused: Compile the default method's step with torch.compile. Without a compiler, this warns and runs eagerly.
        compact_state: Keep the default method's dual in 4 bits, so that its state takes 5.5 bytes a weight, not 9.
        keep_zeros: Whether weights that are exactly zero stay so. The default keeps them in layers that are pruned.

    Raises:
        QadmmError: If an option is invalid, a weight is not finite or not in the optimizer, the optimizer is
            schedule-free, or the model is wrapped in FSDP1 or DeepSpeed ZeRO-3. The model is then unchanged.

    Example:
        >>> import qadmm
        >>> model, inputs = nn.Linear(8, 2), torch.randn(16, 8)
        >>> optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "binary", total_steps=20)
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     (model(inputs) - 1).square().mean().backward()
        ...     _ = optimizer.step()
        >>> with optimizer.quantized():
        ...     len(model.weight[0].abs().unique())
        1
        >>> optimizer.diagnostics().grid_distance < 1e-6
        True
        >>> optimizer.finalize()["weight"].codes.unique().tolist()
        [-1, 1]
    """

    _new_run: Callable[..., TrainingRun] = TrainingRun

    def __new__(cls, model: Any = None, optimizer: Any = None, grid: Any = None, *_: Any, **options: Any) -> Any:
        is_lora = cls is ADMMQuantizer and options.get("start") is None and trains_adapters(model, grid)
        return super().__new__(ADMMQuantizerWithLora if is_lora else cls)

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        grid: GridSpec | None,
        total_steps: int,
        *,
        group_size: GroupSize = None,
        activations: ActivationSpec = None,
        calibration: Iterable[Any] | None = None,
        start: Mapping[str, QuantizedWeight] | None = None,
        method: str | ProximalConstants = "proximal",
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
        group: Any = None,
        fused: bool = False,
        compact_state: bool = False,
        keep_zeros: bool | None = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, ADMMQuantizer):
            raise QadmmError(f"The second argument must be a plain torch optimizer, not {type(optimizer).__name__}.")
        base_optimizer.refuse_unsuitable(optimizer)
        self.base_optimizer = optimizer
        super().__setstate__({})  # sets up the hooks; Optimizer.__init__ would replace the base optimizer's groups
        constants = method if isinstance(method, ProximalConstants) else None
        options = Options(
            "proximal" if isinstance(method, ProximalConstants) else method,
            total_steps,
            penalty=penalty,
            dual_step=dual_step,
            relaxation=relaxation,
            round_length=round_length,
            inexactness=inexactness,
            update_probability=update_probability,
            soft_weight=soft_weight,
            seed=seed,
            max_gain=max_gain,
            fused=fused or None,
            compact_state=compact_state or None,
            keep_zeros=keep_zeros,
            constants=constants or ProximalConstants(),
        )
        if start is not None:
            grid, activations = adopt(model, start, activations, beside=(grid, group_size, calibration))
        elif grid is None:
            raise QadmmError("Give a grid, or finished weights as `start`.")
        groups = [group] if synchronize and world_size() > 1 else []
        made = make_method(options, optimizer)
        self._begin(self._new_run(model, optimizer, grid, group_size, made, groups, activations), calibration, start)

    # The base optimizer replaces these objects when it loads a state_dict, so they are looked up at each use.
    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of the base optimizer, and ADMM's work around it.

        Returns:
            The closure's result, or None without one.

        Raises:
            QadmmError: Inside `quantized()`, or if the base optimizer needs a closure and gets none.
        """
        base = self.base_optimizer
        if closure is None and is_probing_step(base):
            return self._checkpointer.answer_probing_step()
        if base_optimizer.drives_closure(base):
            if closure is None:
                raise QadmmError(f"{type(base).__name__} needs a closure: call step(closure).")
            return self._advance(closure)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._advance(None)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.base_optimizer.zero_grad(set_to_none)
        self._run.ranges.zero_grad()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the base optimizer. Which parameters are quantized does not change."""
        self.base_optimizer.add_param_group(param_group)

    @contextmanager
    def quantized(self, batches: Iterable[Any] | None = None) -> Iterator[ModelWeights]:
        """Put the discrete weights in the model, and restore the weights and all buffers on exit.

        A checkpoint taken in the block has the discrete weights in the model's part, and still resumes exactly.

        Args:
            batches: They refresh the BatchNorm statistics for those weights. With them, or under FSDP2, all processes
                must call this.

        Yields:
            What `finalize` would return, for `qadmm.save`.

        Raises:
            QadmmError: As `finalize` does.
        """
        with self._swap.restoring():
            yield self._swap.install(batches)

    def finalize(self, batches: Iterable[Any] | None = None) -> ModelWeights:
        """Put the model on the grid. Training may go on after.

        If you have loaded other weights into the model, such as the best epoch's or an average, those are the result.
        They stay exactly as they are if they are on the grid, and are rounded with a warning if not.

        Args:
            batches: They refresh the BatchNorm statistics, and with int8 activations give the ranges between the
                convolutions. With them, or under FSDP2, all processes must call this.

        Returns:
            Each quantized parameter's codes and scales by name, for `qadmm.save`. Printing it gives a summary.

        Raises:
            QadmmError: If a weight is not finite, or a batch fails. The model is then unchanged.
        """
        with self._swap.restoring(only_on_error=True):
            return self._swap.install(batches, warn=True)

    @torch.no_grad()
    def diagnostics(self) -> Diagnostics:
        """Measure how far the run is from the grid, and how fast it still moves. This waits for the device.

        Returns:
            Residuals, flip rate and distance to the grid, in all and in `layers` for each weight.
        """
        run = self._run
        run.follow()
        return diagnose(run.stacks or run.new_stacks(self._swap.held), run.method, run.steps)

    @torch._disable_dynamo
    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state_dict with the ADMM state merged in. Save the model's beside it."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        packed = self._checkpointer.state_dict()
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            packed = post_hook(self, packed) or packed
        return packed

    @torch._disable_dynamo
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a run. With the model's state_dict of the same moment, it goes on bit for bit.

        Raises:
            QadmmError: If the state is that of another set-up or a later release, or incomplete. Nothing changes then.
        """
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, dict(state_dict)) or state_dict
        self._checkpointer.load_state_dict(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "base_optimizer": self.base_optimizer,
            "_run": self._run,
            "_swap": self._swap,
            "_checkpointer": self._checkpointer,
        }

    def __repr__(self) -> str:
        run = self._run
        return (
            f"{type(self).__name__}({run.label}, {len(run.layers)} weights, "
            f"step {run.steps} of {run.options.total_steps}) around {self.base_optimizer!r}"
        )

    @torch.no_grad()
    def _begin(
        self, run: TrainingRun, calibration: Iterable[Any] | None, start: Mapping[str, QuantizedWeight] | None
    ) -> None:
        # All that changes lives in these three, because Lightning's proxy would keep attribute writes to itself.
        self._run, self._swap = run, Swap(run)
        self._checkpointer = Checkpointer(run, self._swap)
        self._swap.check_finite({layer: [] for layer in run.layers})
        with ExitStack() as stack:
            stack.enter_context(restoring(run.model, only_on_error=True))
            is_calibrated = calibration is not None or start is not None
            if is_calibrated or run.method.starts_on_grid:
                stack.enter_context(self._swap.restoring(only_on_error=True, also=run.model.parameters()))
            if is_calibrated:
                stack.enter_context(self._checkpointer.noting_refits())
            run.begin(calibration, start)

    def _advance(self, closure: Callable[[], Any] | None) -> Any:
        if self._swap.held:
            raise QadmmError("step() was called inside quantized(), where the model holds the discrete weights.")
        self._checkpointer.before_step()
        self._swap.cancel_pending()
        loss = self._step_run(closure)
        if self._run.steps == 1:
            base_optimizer.warn_of_weight_copies(self.base_optimizer)
        return loss

    def _step_run(self, closure: Callable[[], Any] | None) -> Any:
        return self._run.step(closure)


class ADMMQuantizerWithLora(LoraQuantizer, ADMMQuantizer):
    """The class that a PEFT model gets."""
