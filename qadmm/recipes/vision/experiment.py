"""One run of `qadmm mnist` or `qadmm finetune`: float, rounded, calibrated, trained, saved and reloaded."""

import copy
import functools
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from qadmm.admm.penalty import Geometric
from qadmm.errors import QadmmError
from qadmm.formats import packed_file
from qadmm.model import check_finite, select
from qadmm.model.batches import evaluating, refresh_batch_norm
from qadmm.recipes.checkpoints import load_checkpoint
from qadmm.recipes.config import Phase
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.loop import Loop
from qadmm.recipes.output import Output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.terminal import say
from qadmm.recipes.vision import report
from qadmm.recipes.vision.config import Config
from qadmm.recipes.vision.datasets import Dataset, open_dataset
from qadmm.recipes.vision.models import build_model, data_defaults, is_user_code
from qadmm.recipes.vision.scoring import accuracy, logits_of, summed_loss
from qadmm.runtime.saving import load, pack_model
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import QuantizedWeight

CHECKPOINT_SECONDS = 60
"""A checkpoint is written at the end of each epoch, and this often within one."""


class Experiment:
    def __init__(self, config: Config, output: Output, hardware: Hardware, saved: Checkpoint | None) -> None:
        self.config, self.output, self.hardware, self.saved = config, output, hardware, saved
        self.started = time.monotonic()
        self.record: dict[str, Any] = saved.record if saved else {"history": [], "seconds": 0.0}
        self.data: Dataset = open_dataset(data_defaults(config.model.name or "", config.data))
        self.classes = config.model.classes or self.data.classes
        self.model = self._new_model()
        if saved:
            self.model.load_state_dict(saved.model)
        elif config.model.checkpoint:
            load_checkpoint(self.model, Path(config.model.checkpoint))
        self._check_model()
        self.pretraining = self._loop("float training", config.pretrain)
        self.training = self._loop("quantized training", config.train)
        self.pretrained = bool(self.pretraining.total_steps or config.model.checkpoint)
        self._check_settings()

    def execute(self) -> None:
        say(*report.describe_start(self.config, self.data, self.hardware, self.saved))
        if self.hardware.rank == 0:
            self.output.remove_leftovers()
        resumed = self.saved is not None and self.saved.phase == self.training.name
        if not resumed:
            self.pretrain()
        if not resumed and self.pretrained:
            self._note("float", self.model)
            self._note("rounded", self._rounded())
        images = self.config.quantize.calibration_images if self.pretrained and not resumed else 0
        optimizer = self._quantizer(self.model, self.training.base, images)
        if images:
            with optimizer.quantized():
                self._note("calibrated", self.model)
        self._train(self.training, optimizer)
        self._finish(optimizer.finalize(self._refresh_batches() if self.training.total_steps else None))

    def pretrain(self) -> None:
        if self.pretraining.total_steps:
            self._train(self.pretraining, self.pretraining.base)

    def _loop(self, name: str, phase: Phase) -> Loop:
        loss = functools.partial(summed_loss, phase.loss, self.data, self.hardware)
        return Loop(name, phase, self.model, len(self.data.train), loss, self.hardware, self.config.seed)

    def _new_model(self) -> nn.Module:
        torch.manual_seed(self.config.seed)
        model = build_model(self.config.model, self.classes, self.data.input_shape).float().to(self.hardware.device)
        if not is_user_code(self.config.model.name or ""):  # faster convolutions, but it breaks code that calls view()
            model.to(memory_format=torch.channels_last)
        return model

    def _check_model(self) -> None:
        inputs, _ = next(self.data.sample(2, self.hardware.device))
        try:
            with evaluating(self.model):
                scores = logits_of(self.model(inputs)).shape
        except (RuntimeError, AssertionError, ValueError, TypeError, AttributeError) as error:
            raise QadmmError(
                f"The model cannot take images of shape {list(inputs.shape[1:])}: {str(error).splitlines()[0]}. "
                "Set data.image_size or data.channels."
            ) from error
        if len(scores) != 2:
            raise QadmmError(f"The model must return [images, classes] scores, but it returns {list(scores)}.")
        if scores[1] != self.classes or self.classes < self.data.classes:
            raise QadmmError(f"The model scores {scores[1]} classes, but the data has {self.data.classes}.")

    def _check_settings(self) -> None:
        """Raise now what would otherwise be raised only after the float training."""
        if self.pretraining.total_steps and not self.saved:
            trial = copy.deepcopy(self.model)  # some methods round the weights at once
            self._quantizer(trial, torch.optim.SGD(trial.parameters()), 0)

    def _quantizer(self, model: nn.Module, base: Optimizer, calibration_images: int) -> ADMMQuantizer:
        settings, loop = self.config.quantize, self.training
        return ADMMQuantizer(
            model,
            base,
            grid=settings.grids,
            total_steps=max(1, loop.total_steps),
            group_size=settings.group_size,
            calibration=list(self.data.sample(calibration_images, self.hardware.device))
            if calibration_images
            else None,
            method=settings.method,
            penalty=Geometric(*settings.penalty) if isinstance(settings.penalty, list) else settings.penalty,
            dual_step=settings.dual_step,
            relaxation=settings.relaxation,
            round_length=max(1, round(settings.round_epochs * loop.steps_per_epoch)) if settings.round_epochs else None,
            max_gain=settings.max_gain,
            update_probability=settings.update_probability,
            soft_weight=settings.soft_weight,
            seed=self.config.seed,
        )

    def _refresh_batches(self) -> Any:
        count = self.config.quantize.refresh_images
        return self.data.sample(count, self.hardware.device) if count else None

    def _rounded(self) -> nn.Module:
        """A copy rounded to the grid, with the BatchNorm refresh that the trained model gets."""
        model = copy.deepcopy(self.model)
        for target in select(model, self.config.quantize.grids, self.config.quantize.group_size):
            target.parameter.data.copy_(
                QuantizedWeight.nearest(target.parameter, target.grid, target.layout).dequantize()
            )
        if batches := self._refresh_batches():
            refresh_batch_norm(model, batches)
        return model

    def _note(self, label: str, model: nn.Module) -> None:
        self.record[f"{label}_accuracy"] = score = accuracy(model, self.data, self.data.test, self.hardware)
        say(f"{label}: {score:.2f}% of the test images")

    def _train(self, loop: Loop, optimizer: Optimizer) -> None:
        start = 0
        if self.saved and self.saved.phase == loop.name:
            start = self.saved.step
            optimizer.load_state_dict(self.saved.optimizer)
            if self.saved.scaler:
                loop.scaler.load_state_dict(self.saved.scaler)
        else:
            self._checkpoint(loop, optimizer, 0)
        last = time.monotonic()
        for done in loop.steps(optimizer, start):
            epoch_ends = done % loop.steps_per_epoch == 0 or done == loop.total_steps
            if epoch_ends:
                self._log(loop, optimizer, done)
            if epoch_ends or time.monotonic() - last > CHECKPOINT_SECONDS:
                self._checkpoint(loop, optimizer, done)
                last = time.monotonic()

    def _log(self, loop: Loop, optimizer: Optimizer, done: int) -> None:
        entry: dict[str, Any] = {"phase": loop.name, "epoch": done / loop.steps_per_epoch}
        weights: Callable[[], Any] = nullcontext
        if isinstance(optimizer, ADMMQuantizer):
            weights, total = optimizer.quantized, optimizer.diagnostics()
            entry |= {key: getattr(total, key) for key in ("primal_residual", "dual_residual", "flip_rate")}
        if self.data.validation:
            with weights():
                entry["validation_accuracy"] = accuracy(self.model, self.data, self.data.validation, self.hardware)
        self.record["history"].append(entry)
        say(report.describe_epoch(entry, loop.total_steps / loop.steps_per_epoch))

    def _checkpoint(self, loop: Loop, optimizer: Optimizer, done: int) -> None:
        check_finite(self.model.named_parameters())  # a diverged run must not replace the last good checkpoint
        if self.hardware.rank == 0:
            states = self.model.state_dict(), optimizer.state_dict(), loop.scaler.state_dict()
            Checkpoint(self.config.model_dump(), self._record(), loop.name, done, *states).save(self.output.checkpoint)

    def _record(self) -> dict[str, Any]:
        return self.record | {"seconds": self.record["seconds"] + time.monotonic() - self.started}

    def _finish(self, weights: dict[str, QuantizedWeight]) -> None:
        if self.hardware.rank:
            return
        model = self.config.model.model_dump(exclude={"checkpoint"}) | {"classes": self.classes}
        model["name"] = Path(self.config.model.name or "").name  # a shared file should not carry its author's folders
        notes = {"model": model, "input_shape": self.data.input_shape}
        packed_file.write(pack_model(self.model, weights, notes), self.output.model)
        reloaded, alone = load(self._new_model(), self.output.model), Hardware(self.hardware.device, torch.float32)
        self.record["accuracy"] = accuracy(reloaded, self.data, self.data.test, alone)
        summary = report.write(self.output, self._record(), self.config, self.data)
        self.output.checkpoint.unlink()
        say(*report.describe_result(summary, self.output))
