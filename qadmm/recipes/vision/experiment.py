"""One run of `qadmm mnist` or `qadmm finetune`: float, rounded, calibrated, trained, saved and reloaded."""

import copy
import functools
import time
import tomllib
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from qadmm.activations import ActivationSpec
from qadmm.distributed import agree
from qadmm.errors import QadmmError
from qadmm.formats import packed_file
from qadmm.model import GridSpec, check_finite
from qadmm.model.batch_norm import refresh_batch_norm
from qadmm.recipes.config import Phase, QuantizeConfig
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.loop import Loop
from qadmm.recipes.output import Output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.quantizing import activations_for, make_plan, make_quantizer, rounded_copy
from qadmm.recipes.terminal import say, warn
from qadmm.recipes.vision import checks, keeping, report, setup
from qadmm.recipes.vision.config import Config
from qadmm.recipes.vision.datasets import FEWEST_JUDGED
from qadmm.recipes.vision.export import notes_for
from qadmm.recipes.vision.head import fit_head
from qadmm.recipes.vision.scoring import accuracy, summed_loss
from qadmm.runtime.saving import load, pack_model
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import ModelWeights

CHECKPOINT_SECONDS = 60
"""A checkpoint is written at the end of each epoch, and this often within one."""

_HEAD_IMAGES, _PLAN_IMAGES, _RANGE_IMAGES = 8192, 256, 256


class Experiment:
    """Making one reads the data and the weights, and raises whatever can be known before training."""

    def __init__(
        self, config: Config, output: Output, hardware: Hardware, saved: Checkpoint | None, needs_weights: bool = False
    ) -> None:
        self.config, self.output, self.hardware, self.saved = config, output, hardware, saved
        self.started = time.monotonic()
        self.record: dict[str, Any] = saved.record if saved else {"history": [], "seconds": 0.0}
        self.setup, self.model = setup.resume(config, saved, hardware) if saved else setup.start(config, hardware)
        self.data = self.setup.data
        checks.check_model(self.model, self.setup.classes, config, self.data, hardware)
        # The two names are stored in checkpoints and reports.
        self.pretraining = self._loop("float training", config.pretrain)
        self.training = self._loop("quantized training", config.train)
        self.pretrained = bool(self.pretraining.total_steps or config.model.checkpoint or needs_weights)
        if saved is None:
            self._check_start(needs_weights)
        elif saved.setup is None:
            loop = self.training if saved.phase == self.training.name else self.pretraining
            setup.check_same_steps(saved, loop.steps_per_epoch)
        if hardware.world > 1:
            agree({"the data": self.data.fingerprint()})

    def execute(self) -> None:
        self._introduce()
        settings, calibration = self.config.quantize, None
        if self.saved is None or self.saved.phase != self.training.name:
            self.pretrain()
            self._prepare_quantizing()
            if self.pretrained and settings.calibration_images:
                calibration = list(self.data.sample(settings.calibration_images, self.hardware.device))
        grids = self._grid(), self._activations
        optimizer = make_quantizer(settings, *grids, self.training, self.model, self.training.base, calibration)
        if calibration:
            calibration.clear()  # frees the images
            with optimizer.quantized() as weights:
                self._note("calibrated", self.model)
                if self.training.total_steps and len(self.data.validation or ()) >= FEWEST_JUDGED:
                    self.record["start"] = keeping.describe_start(self.model, weights, self.data, self.hardware)
        self._train(self.training, optimizer)
        refreshes = self.training.total_steps or (self._activations and calibration is None)
        weights = optimizer.finalize(self._refresh_batches() if refreshes else None)
        if start := self.record.pop("start", None):
            weights, self.record["choice"] = keeping.keep_better(self.model, weights, start, self.data, self.hardware)
        self._finish(weights)

    def pretrain(self) -> None:
        if self.config.model.new_head and self.saved is None:
            fitted = fit_head(self.model, self.data.sample(_HEAD_IMAGES, self.hardware.device))
            if not fitted and not self.pretraining.total_steps:
                warn("The new head is not one Linear layer, so it starts at random. --pretrain-epochs trains it first.")
        if self.pretraining.total_steps:
            self._train(self.pretraining, self.pretraining.base)

    def _introduce(self) -> None:
        say(*report.describe_start(self.setup, self.output, self.hardware, self.saved))
        if self.hardware.rank == 0:
            self.output.remove_leftovers()

    def _loop(self, name: str, phase: Phase) -> Loop:
        loss = functools.partial(summed_loss, phase.loss, self.data, self.hardware)
        return Loop(name, phase, self.model, len(self.data.train), loss, self.hardware, self.config.seed)

    def _check_start(self, needs_weights: bool) -> None:
        """Refuse random weights for fine-tuning, and settings that would otherwise fail after the float training."""
        settings = self.config.quantize
        if self.pretraining.total_steps:
            trial = copy.deepcopy(self.model)  # some methods round the weights at once
            batches = self.data.sample(2, self.hardware.device)
            grid = make_plan(settings, trial, batches, self.hardware) if settings.bits else settings.grids
            base = torch.optim.SGD(trial.parameters())
            make_quantizer(settings, grid, self._activations, self.training, trial, base, None)
        elif needs_weights and not self.config.model.checkpoint and not setup.brings_weights(self.setup, self.model):
            raise QadmmError(
                f"qadmm finetune needs --checkpoint, as {self.config.model.name} gives random weights. "
                "To train from those, give --pretrain-epochs."
            )

    def _prepare_quantizing(self) -> None:
        """Plan the grids if asked to, and score the float and the rounded model."""
        settings, device = self.config.quantize, self.hardware.device
        is_scored = self.pretrained and self.data.labelled
        if is_scored:
            self._note("float", self.model)
        if settings.bits:
            plan = make_plan(settings, self.model, self.data.sample(_PLAN_IMAGES, device), self.hardware)
            self.record["plan"] = plan.to_toml()
            say("", *str(plan).split("\n"), "")
        if not is_scored:
            return
        rounded = self._rounded(self.model)
        if batches := self._refresh_batches():  # as the trained model gets
            refresh_batch_norm(rounded, batches)
        self._note("rounded", rounded)

    def _grid(self) -> GridSpec:
        planned = self.record.get("plan")
        return (QuantizeConfig(**tomllib.loads(planned)["quantize"]) if planned else self.config.quantize).grids

    @functools.cached_property
    def _activations(self) -> ActivationSpec:
        return activations_for(self.config.quantize, self.model, self.data.sample(2, self.hardware.device))

    def _rounded(self, model: nn.Module) -> nn.Module:
        batches = self.data.sample(_RANGE_IMAGES, self.hardware.device)
        return rounded_copy(self.config.quantize, self._grid(), self._activations, model, batches)

    def _refresh_batches(self) -> Any:
        count = self.config.quantize.refresh_images
        return self.data.sample(count, self.hardware.device) if count else None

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
            entry |= {
                "primal_residual": total.primal_residual,
                "dual_residual": total.dual_residual,
                "flip_rate": total.flip_rate,
            }
        if self.data.validation:
            with weights():
                entry["validation_accuracy"] = accuracy(self.model, self.data, self.data.validation, self.hardware)
        self.record["history"].append(entry)
        say(report.describe_epoch(entry, loop.total_steps / loop.steps_per_epoch))

    def _checkpoint(self, loop: Loop, optimizer: Optimizer, done: int) -> None:
        check_finite(self.model.named_parameters())  # a diverged run must not replace the last good checkpoint
        self._save(loop.name, done, optimizer.state_dict(), loop.scaler.state_dict())

    def _save(self, phase: str, done: int, optimizer: dict[str, Any], scaler: dict[str, Any]) -> None:
        if self.hardware.rank == 0:
            states = self.model.state_dict(), optimizer, scaler
            state = Checkpoint(self.config.model_dump(), self._record(), phase, done, *states, self.setup.to_json())
            state.save(self.output.checkpoint)

    def _record(self) -> dict[str, Any]:
        return self.record | {"seconds": self.record["seconds"] + time.monotonic() - self.started}

    def _finish(self, weights: ModelWeights) -> None:
        if self.hardware.rank:
            return
        say("", *str(weights).split("\n"))
        packed_file.write(pack_model(self.model, weights, notes_for(self.setup)), self.output.model)
        reloaded, alone = load(self.setup.new_model(), self.output.model), Hardware(self.hardware.device, torch.float32)
        self.record["accuracy"] = accuracy(reloaded, self.data, self.data.test, alone) if self.data.labelled else None
        summary = report.write(self.output, self._record(), self.config, self.data, weights)
        self.output.checkpoint.unlink()
        say(*report.describe_result(summary, self.output))
        report.warn_if_training_lost(summary)
