"""ADMMQuantizer in transformers' Trainer."""

from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import torch

from qadmm.activations import ActivationSpec, install
from qadmm.calibration.model import calibrate
from qadmm.distributed import assign, mesh_groups, reshard, share_from_first, together, world_size
from qadmm.errors import QadmmError, require, unknown
from qadmm.formats import packed_file
from qadmm.formats.model_folder.models import is_sentence_model
from qadmm.integrations import trainer_checks
from qadmm.integrations.switch import Switch, inner_optimizer
from qadmm.integrations.trainer_data import calibration_batches
from qadmm.model import GridSpec, model_weights, named_tensors
from qadmm.model.naming import unwrapped
from qadmm.model.running import each_batch
from qadmm.runtime.saving import save
from qadmm.training.lora.adapters import trains_adapters
from qadmm.training.lora.quantizer import LoraQuantizer
from qadmm.training.options import Penalty, ProximalConstants
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import GroupSize, ModelWeights

if TYPE_CHECKING:
    import transformers
else:
    transformers = require("transformers", "stacks")

PACKED_NAME = "qadmm.safetensors"


class QuantizerCallback(transformers.TrainerCallback):
    """Evaluates and checkpoints the discrete weights, and leaves the model on the grid when `train` ends.

    Each checkpoint also gets a packed file, qadmm.safetensors. `quantize_trainer` adds this callback. Add it yourself
    to give the Trainer an ADMMQuantizer of your own, through `optimizers`.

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
        advice = "Pass optimizers=(quantizer, None) to the Trainer, or use quantize_trainer."
        self.weights, self._switch = None, Switch(kwargs["model"], [kwargs["optimizer"]], self._batches, advice)
        if isinstance(self._quantizer, LoraQuantizer) and state.global_step and not self._quantizer.lora.steps:
            raise QadmmError(
                "QAT with LoRA resumes from optimizer.pt, which this checkpoint lacks. See save_only_model."
            )
        # No callback runs before an evaluation, but the Trainer calls eval() on an optimizer that has it.
        vars(self._quantizer).update(eval=self._switch.on, train=self._switch.off)
        trainer_checks.warn_of_default_rate(self._quantizer.base_optimizer, args)

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._switch.off()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        quantizer = self._quantizer
        if isinstance(quantizer, LoraQuantizer) and quantizer.lora.steps == quantizer.lora.float_steps:
            state.best_metric = state.best_model_checkpoint = state.best_global_step = None  # those were float models
        self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if control.should_save:
            self._switch.on()

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        model, quantizer = kwargs["model"], self._quantizer
        file = Path(args.output_dir, f"checkpoint-{state.global_step}", PACKED_NAME)
        if not isinstance(quantizer, LoraQuantizer):
            self._switch.on()
            _write(model, args, lambda: save(model, self._switch.weights, file))
        elif quantizer.lora.is_projected:
            with quantizer.quantized() as weights:
                _write(model, args, lambda: save(model, weights, file))

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        quantizer = self._quantizer
        self._switch.off(check=False)  # the Trainer may have loaded the best model already
        for name in ("eval", "train"):
            vars(quantizer).pop(name, None)
        best = state.best_model_checkpoint if args.load_best_model_at_end else None
        if isinstance(quantizer, LoraQuantizer):
            has_codes = quantizer.lora.is_projected  # if not, the best adapters are the ones to merge
            self.weights = self._switch.finalize()
            if best is not None and has_codes:
                self._adopt(kwargs["model"], Path(best), self.weights.trained)
        elif best is not None:
            self._adopt(kwargs["model"], Path(best), quantizer._run.trained)
            quantizer._run.ranges.is_attached = False
        else:
            self.weights = self._switch.finalize()
        trainer_checks.warn_of_one_class(kwargs["model"], kwargs.get("train_dataloader"), args)

    @property
    def _quantizer(self) -> ADMMQuantizer:
        return self._switch.optimizers[0]

    def _adopt(self, model: Any, checkpoint: Path, trained: Collection[str]) -> None:
        """Take the best checkpoint's model with its own codes, since the optimizer's belong to the last step."""
        contents = packed_file.read(checkpoint / PACKED_NAME)
        reshard(model)
        for name, tensor in named_tensors(model).items():
            assign(tensor, contents.value(name))
        install(model, contents.activations)
        self.weights = model_weights(model, contents.weights, trained=trained, activations=contents.activations)


class QuantizerOptions(TypedDict, total=False):
    """The arguments that `quantize_trainer` passes on to ADMMQuantizer. `float_share` is for LoRA."""

    method: str | ProximalConstants
    penalty: Penalty
    dual_step: float
    relaxation: float
    round_length: int
    max_gain: float
    inexactness: float
    update_probability: float
    soft_weight: float
    seed: int
    fused: bool
    compact_state: bool
    keep_zeros: bool
    float_share: float


def quantize_trainer(
    trainer: Any,
    grid: GridSpec,
    *,
    group_size: GroupSize = None,
    activations: ActivationSpec = None,
    calibration: Iterable[Any] | int | Literal["auto"] | None = "auto",
    **options: Unpack[QuantizerOptions],
) -> QuantizerCallback:
    """Make a trainer's `train` quantization-aware, and have its `save_model` write the packed model.

    The trainer keeps its optimizer, learning rate, schedule and number of steps. Nothing runs until `train`. With a
    PEFT model, the merged weights end on the grid and no adapter is left.

    Args:
        trainer: transformers' Trainer or a subclass, such as Seq2SeqTrainer, TRL's SFTTrainer or that of
            sentence-transformers. It is changed in place.
        grid: As for `ADMMQuantizer`.
        group_size: The same.
        activations: The same.
        calibration: By default, the first 512 examples or 65,536 tokens of the trainer's own data. Or a number of
            examples from there, or batches of your own. None starts from rounding, which suits a model that is not
            pretrained.
        **options: Further arguments of `ADMMQuantizer`.

    Returns:
        The callback. After `train`, its `weights` are the codes and scales, for any exporter.

    Raises:
        QadmmError: If the trainer quantizes already, or uses DeepSpeed. In `train`, as `ADMMQuantizer` does.

    Example:
        >>> import tempfile, torch, transformers
        >>> sizes = dict(hidden_size=32, intermediate_size=32, num_hidden_layers=1, num_attention_heads=1)
        >>> model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=32, **sizes))
        >>> data = [{"input_ids": row, "labels": row} for row in torch.randint(32, (8, 16))]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     trainer = transformers.Trainer(model, transformers.TrainingArguments(folder), train_dataset=data)
        ...     quantizing = quantize_trainer(trainer, "int4")
        ...     print("Training"), trainer.train(), trainer.save_model()  # doctest: +ELLIPSIS
        Training...
        >>> quantizing.weights["lm_head.weight"].grid.name
        'int4'
    """
    _check_trainer(trainer)
    if unknown_options := options.keys() - QuantizerOptions.__annotations__.keys():
        raise unknown("option", min(unknown_options), QuantizerOptions.__annotations__)
    if isinstance(calibration, str) and calibration != "auto":
        raise QadmmError(f'`calibration` is "auto", a number of examples, batches or None, not {calibration!r}.')
    if not isinstance(calibration, int | str | None):
        calibration = list(each_batch(calibration, "calibrate"))
    callback = QuantizerCallback()
    patch = _TrainerPatch(
        trainer, callback, grid, calibration, {"group_size": group_size, "activations": activations, **options}
    )
    vars(trainer).update(create_optimizer=patch.create_optimizer, save_model=patch.save_model)
    trainer.add_callback(callback)
    return callback


class _TrainerPatch:
    """The two methods of a trainer that `quantize_trainer` replaces."""

    def __init__(
        self, trainer: Any, callback: QuantizerCallback, grid: GridSpec, calibration: Any, options: dict[str, Any]
    ) -> None:
        self.trainer, self.callback = trainer, callback
        self.grid, self.calibration, self.options = grid, calibration, options
        self._create_optimizer, self._save_model = trainer.create_optimizer, trainer.save_model

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        trainer = self.trainer
        self._create_optimizer(*args, **kwargs)
        if not trainer.is_in_train:  # the number of steps is not known yet
            return trainer.optimizer
        resumes, base = trainer.state.global_step > 0, inner_optimizer(trainer.optimizer)
        if isinstance(base, LoraQuantizer) and base.lora.result is not None:
            raise QadmmError("The adapters are merged and gone. To train again, build a new model and a new trainer.")
        if isinstance(base, LoraQuantizer) or (resumes and isinstance(base, ADMMQuantizer)):
            trainer.optimizer = base
        else:
            trainer.optimizer = self._quantizer(
                base.base_optimizer if isinstance(base, ADMMQuantizer) else base, resumes
            )
        return trainer.optimizer

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        trainer, callback = self.trainer, self.callback
        if _internal_call and output_dir is not None:  # a checkpoint, which the Trainer itself must be able to read
            self._save_model(output_dir, _internal_call=True)
            return
        if not hasattr(callback, "_switch"):
            raise QadmmError("The model is not quantized yet. Call trainer.train() before save_model().")
        folder = Path(output_dir or trainer.args.output_dir)
        with callback._quantizer.quantized() if callback.weights is None else nullcontext(callback.weights) as weights:
            if trainer.args.should_save or mesh_groups(
                trainer.model.parameters()
            ):  # scripts call it in one process too
                self._save_packed(weights, folder)
        if trainer.args.push_to_hub and not _internal_call:
            trainer.push_to_hub(commit_message="Model save", revision=trainer.args.hub_revision)

    def _quantizer(self, base: Any, resumes: bool) -> ADMMQuantizer:
        trainer, options = self.trainer, self.options
        model, is_lora = trainer.model, trains_adapters(trainer.model, self.grid)
        if is_lora and trainer.is_fsdp_enabled:
            raise QadmmError("QAT with LoRA needs the whole model in each process. Use DDP in place of FSDP2.")
        if "float_share" in options and not is_lora:
            raise QadmmError("float_share is for a model with LoRA adapters, and this one has none.")
        batches = None if resumes and not is_lora else self._batches()  # a checkpoint of LoRA may precede calibration
        if batches is not None and trainer.is_fsdp_enabled:  # the state cannot be made before the model is sharded
            wanted: dict[str, Any] = {name: options.get(name) for name in ("group_size", "activations", "keep_zeros")}
            calibrate(model, batches, self.grid, progress=False, **wanted)
            share_from_first([*model.parameters(), *model.buffers()], [None] if world_size() > 1 else [])
            batches = None
        return ADMMQuantizer(model, base, self.grid, trainer.state.max_steps, calibration=batches, **options)

    def _batches(self) -> list[Any] | None:
        if not self.calibration or isinstance(self.calibration, list):
            return self.calibration or None
        return calibration_batches(self.trainer, self.calibration if type(self.calibration) is int else None)

    def _save_packed(self, weights: ModelWeights, folder: Path) -> None:
        from qadmm.integrations.pretrained import save_packed

        trainer, model = self.trainer, unwrapped(self.trainer.model)
        if isinstance(model, transformers.PreTrainedModel) or is_sentence_model(model):
            save_packed(model, weights, folder)
        else:
            save(model, weights, folder / PACKED_NAME)
        if trainer.args.should_save:
            if processor := trainer.processing_class or getattr(trainer.data_collator, "tokenizer", None):
                processor.save_pretrained(folder)
            torch.save(trainer.args, folder / transformers.trainer.TRAINING_ARGS_NAME)


def _check_trainer(trainer: Any) -> None:
    if not isinstance(trainer, transformers.Trainer):
        raise QadmmError(f"quantize_trainer takes a transformers Trainer, not {type(trainer).__name__}.")
    has_callback = any(isinstance(one, QuantizerCallback) for one in trainer.callback_handler.callbacks)
    if has_callback or isinstance(inner_optimizer(trainer.optimizer), ADMMQuantizer):
        raise QadmmError("This trainer quantizes already. Leave out your own ADMMQuantizer and QuantizerCallback.")
    if trainer.is_deepspeed_enabled:
        raise QadmmError("DeepSpeed steps its own copies of the weights, so it is not supported. Use DDP or FSDP2.")
    if "lomo" in (name := str(getattr(trainer.args.optim, "value", trainer.args.optim))) or "layerwise" in name:
        raise QadmmError(f"The optimizer {name} steps during the backward pass, where the quantizer cannot follow it.")


def _write(model: Any, args: Any, write: Callable[[], None]) -> None:
    """Call `write` in the process that saves, or under FSDP2 in all, since they gather the weights together."""
    if mesh_groups(model.parameters()):
        write()
        return
    with together([None] if world_size() > 1 else []):
        if args.should_save:
            write()
