"""ADMMQuantizer in Lightning's Trainer."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from qadmm.errors import require
from qadmm.integrations.switch import Switch
from qadmm.weights import QuantizedWeight

if TYPE_CHECKING:
    from lightning import pytorch as pl
else:
    pl = require("lightning.pytorch", "stacks")


class QuantizerCallback(pl.Callback):
    """Validates and checkpoints the discrete weights, and leaves the model on the grid when `fit` ends.

    `configure_optimizers` returns the ADMMQuantizer. `batches` are read once, and refresh the BatchNorm statistics
    whenever the discrete weights go in.
    """

    def __init__(self, *, batches: Iterable[Any] | None = None) -> None:
        self.weights: dict[str, QuantizedWeight] | None = None
        """After `fit`, the codes and scales for `qadmm.save`."""
        self._batches = None if batches is None else list(batches)
        self._switch: Switch | None = None
        self._last_states: list[dict[str, Any]] | None = None

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.weights = self._last_states = None
        self._switch = Switch(trainer.optimizers, self._batches, "Return it from configure_optimizers().")

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._switch:
            self._switch.on()

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._switch:
            self._switch.off()

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self.on_validation_end(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Take the checkpoint again with the discrete weights in, so that it loads as the model that was validated."""
        states = self._last_states
        if self._switch and not self._switch.weights:
            with self._switch.optimizer.quantized(self._batches):
                checkpoint["state_dict"] = _copied(trainer.strategy.lightning_module_state_dict())
                states = _optimizer_states(trainer)
        if states and "optimizer_states" in checkpoint:
            checkpoint["optimizer_states"] = states

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._switch:
            optimizer, self._switch = self._switch.optimizer, None
            with optimizer.quantized():  # so that a checkpoint taken after fit() resumes exactly too
                self._last_states = _optimizer_states(trainer)
            self.weights = optimizer.finalize(self._batches)

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """A run that resumes from its very last checkpoint has no steps left, and gets no `on_train_end`."""
        self.on_train_end(trainer, pl_module)


def _optimizer_states(trainer: pl.Trainer) -> list[dict[str, Any]]:
    return [trainer.strategy.optimizer_state(optimizer) for optimizer in trainer.optimizers]


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    """A state_dict shares its memory with the model, which is about to change."""
    for name, value in state.items():
        state[name] = tree_map_only(Tensor, Tensor.clone, value)
    return state
