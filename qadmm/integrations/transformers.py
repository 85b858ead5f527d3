"""ADMMQuantizer in transformers' Trainer."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qadmm.activations import install
from qadmm.distributed import assign, mesh_groups, reshard, together, world_size
from qadmm.errors import require
from qadmm.formats import packed_file
from qadmm.integrations.switch import Switch
from qadmm.model import model_weights, named_tensors
from qadmm.runtime.saving import save
from qadmm.weights import ModelWeights

if TYPE_CHECKING:
    import transformers
else:
    transformers = require("transformers", "stacks")

PACKED_NAME = "qadmm.safetensors"


class QuantizerCallback(transformers.TrainerCallback):
    """Evaluates and checkpoints the discrete weights, and leaves the model on the grid when `train` ends.

    The Trainer gets the ADMMQuantizer through `optimizers`. Each checkpoint also gets a packed file, qadmm.safetensors.

    Args:
        batches: They are read once, and refresh the BatchNorm statistics whenever the discrete weights go in.

    Raises:
        QadmmError: In `train`, if there is no ADMMQuantizer, or if a callback swaps weights during an evaluation.
    """

    def __init__(self, *, batches: Iterable[Any] | None = None) -> None:
        self.weights: ModelWeights | None = None
        """After `train`, the codes and scales for `qadmm.save`. With load_best_model_at_end, the best model's."""
        self._batches = None if batches is None else list(batches)
        self._switch: Switch

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if hasattr(self, "_switch"):  # the last run may have been interrupted while it evaluated
            self._switch.off(check=False)
        advice = "Pass optimizers=(quantizer, None) to the Trainer."
        self.weights, self._switch = None, Switch(kwargs["model"], [kwargs["optimizer"]], self._batches, advice)
        # No callback runs before an evaluation, but the Trainer calls eval() on an optimizer that has it.
        vars(self._switch.optimizers[0]).update(eval=self._switch.on, train=self._switch.off)

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._switch.off()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if control.should_save:
            self._switch.on()

    on_epoch_end = on_step_end

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        model, folder = kwargs["model"], Path(args.output_dir, f"checkpoint-{state.global_step}")
        self._switch.on()
        if mesh_groups(model.parameters()):
            save(model, self._switch.weights, folder / PACKED_NAME)
            return
        with together([None] if world_size() > 1 else []):
            if args.should_save:
                save(model, self._switch.weights, folder / PACKED_NAME)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        optimizer = self._switch.optimizers[0]
        self._switch.off(check=False)  # the Trainer may have loaded the best model already
        for name in ("eval", "train"):
            vars(optimizer).pop(name, None)
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            self._adopt(kwargs["model"], Path(state.best_model_checkpoint))
        else:
            self.weights = self._switch.finalize()

    def _adopt(self, model: Any, checkpoint: Path) -> None:
        """Take the best checkpoint's model with its own codes, since the optimizer's belong to the last step."""
        contents = packed_file.read(checkpoint / PACKED_NAME)
        reshard(model)
        for name, tensor in named_tensors(model).items():
            assign(tensor, contents.value(name))
        install(model, contents.activations)
        run = self._switch.optimizers[0]._run
        run.ranges.is_attached = False
        self.weights = model_weights(model, contents.weights, trained=run.trained, activations=contents.activations)
