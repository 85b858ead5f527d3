"""ADMMQuantizer in Lightning's Trainer."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from qadmm.activations import install, installed
from qadmm.errors import require
from qadmm.integrations.outcome import Outcome
from qadmm.integrations.switch import Switch
from qadmm.weights import ModelWeights
from qadmm.weights.ranges import ActivationRange

if TYPE_CHECKING:
    from lightning import pytorch as pl
else:
    pl = require("lightning.pytorch", "stacks")

_AVERAGERS = ("WeightAveraging", "StochasticWeightAveraging")
_FLOAT_AVERAGE, _RANGES = "qadmm_float_average", "qadmm_activations"


class QuantizerCallback(pl.Callback):
    """Validates and checkpoints the discrete weights, and leaves the model on the grid when `fit` ends.

    `configure_optimizers` returns one ADMMQuantizer or several. With Lightning's callbacks for weight averaging, the
    discrete weights are the rounded average.

    Args:
        batches: They are read once, and refresh the BatchNorm statistics whenever the discrete weights go in.

    Raises:
        QadmmError: In `fit`, if there is no ADMMQuantizer, or if another callback swaps weights during validation.
    """

    def __init__(self, *, batches: Iterable[Any] | None = None) -> None:
        self._batches = None if batches is None else list(batches)
        self._outcome = Outcome()
        self._switch: Switch | None = None
        self._last_states: list[dict[str, Any]] | None = None
        self._averages = False

    @property
    def weights(self) -> ModelWeights | None:
        """After `fit`, the codes and scales for `qadmm.save`. If you load another checkpoint, they are that one's."""
        return self._outcome.get()

    @weights.setter
    def weights(self, weights: ModelWeights | None) -> None:
        self._outcome.set(weights)

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Nest the swaps: an average goes in before the discrete weights do, and comes out after them."""
        callbacks = [one for one in trainer.callbacks if not isinstance(one, _BeforeAveraging)]  # type: ignore[attr-defined]
        kinds = tuple(getattr(pl.callbacks, name) for name in _AVERAGERS if hasattr(pl.callbacks, name))
        self._averages = any(isinstance(one, kinds) for one in callbacks)
        if self._averages:
            others = [one for one in callbacks if one is not self]
            end = max(index for index, one in enumerate(others) if isinstance(one, kinds)) + 1
            trainer.callbacks = [_BeforeAveraging(self), *others[:end], self, *others[end:]]  # type: ignore[attr-defined]

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.weights = self._last_states = None
        self._switch = Switch(pl_module, trainer.optimizers, self._batches, "Return it from configure_optimizers().")

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self._averages:
            self.on_validation_epoch_start(trainer, pl_module)

    def on_validation_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._switch.on() if self._switch else self._outcome.follow()

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._switch:
            self._switch.off()

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._outcome.follow()

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        if self._switch:
            self._switch.off(check=False)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Take the checkpoint again with the discrete weights in, so that it loads as the model that was validated."""
        states, ranges = self._last_states, installed(pl_module)
        if self._averages and "current_model_state" in checkpoint:
            self._round_average(pl_module, checkpoint)
        elif self._switch and not self._switch.weights:
            self._switch.on()
            try:
                checkpoint["state_dict"] = _copied(trainer.strategy.lightning_module_state_dict())
                states, ranges = _optimizer_states(trainer), installed(pl_module)
            finally:
                self._switch.off(check=False)
        if states and "optimizer_states" in checkpoint:
            checkpoint["optimizer_states"] = states
        if ranges:
            checkpoint[_RANGES] = {name: limits.to_json() for name, limits in ranges.items()}

    def on_load_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """For a test, round the activations as the checkpoint's model did. A run that resumes has them in its state."""
        if trainer.state.fn != "fit" and _RANGES in checkpoint:
            install(pl_module, {name: ActivationRange.from_json(one) for name, one in checkpoint[_RANGES].items()})

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self._switch:
            return
        switch, self._switch = self._switch, None
        switch.on()  # so that a checkpoint taken after fit() resumes exactly too
        self._last_states = _optimizer_states(trainer)
        switch.off(check=False)
        with warnings.catch_warnings():
            if self._averages:
                warnings.filterwarnings("ignore", ".* not on the grid and not the last step's")
            self._outcome.set(switch.finalize(), switch.model, hand_over=trainer.local_rank == 0)

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """A run that resumes from its very last checkpoint has no steps left, and gets no `on_train_end`."""
        self.on_train_end(trainer, pl_module)

    def _round_average(self, module: pl.LightningModule, checkpoint: dict[str, Any]) -> None:
        """WeightAveraging has put its average in the place of the model's state_dict, and that one beside it."""
        current = _copied(checkpoint["current_model_state"])
        checkpoint[_FLOAT_AVERAGE], checkpoint["state_dict"] = checkpoint["state_dict"], current
        if self._switch and not self._switch.weights:
            try:
                module.load_state_dict(checkpoint[_FLOAT_AVERAGE])
                self._switch.on()
                checkpoint["state_dict"] = _copied(module.state_dict())
            finally:
                self._switch.off(check=False)
                module.load_state_dict(current)


class _BeforeAveraging(pl.Callback):
    """The part of a QuantizerCallback's work that must come before that of a callback which averages."""

    def __init__(self, owner: QuantizerCallback) -> None:
        self._owner = owner

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._owner.on_validation_end(trainer, pl_module)

    def on_load_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """A resumed average goes on from its float values. For a test, the module keeps the discrete ones."""
        if trainer.state.fn == "fit":
            checkpoint["state_dict"] = checkpoint.get(_FLOAT_AVERAGE, checkpoint["state_dict"])
        elif _FLOAT_AVERAGE in checkpoint:
            checkpoint["current_model_state"] = checkpoint["state_dict"]


def _optimizer_states(trainer: pl.Trainer) -> list[dict[str, Any]]:
    return [trainer.strategy.optimizer_state(optimizer) for optimizer in trainer.optimizers]


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    """A state_dict shares its memory with the model, which is about to change."""
    for name, value in state.items():
        state[name] = tree_map_only(Tensor, Tensor.clone, value)
    return state
