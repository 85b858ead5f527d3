"""One run of `qadmm quantize`, for every task and format. `Job.execute` is the recipe."""

import gc
import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch

from qadmm.calibration import calibrate
from qadmm.errors import QadmmError
from qadmm.model import select
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.language import models
from qadmm.recipes.language.baseline import round_to_nearest
from qadmm.recipes.language.budget import Budget
from qadmm.recipes.language.choices import check_settings, fine_tables
from qadmm.recipes.language.config import RecipeConfig
from qadmm.recipes.language.destinations import DESTINATIONS
from qadmm.recipes.language.failures import Failures
from qadmm.recipes.language.forecast import Forecast, Machine, describe_forecast
from qadmm.recipes.language.record import RunRecord
from qadmm.recipes.language.report import describe_fallbacks
from qadmm.recipes.language.run_folder import RunFolder, bytes_of
from qadmm.recipes.language.scoring import Evaluation
from qadmm.recipes.language.source import Source
from qadmm.recipes.language.tasks import TASKS, task_name
from qadmm.recipes.language.tasks.examples import BatchSets
from qadmm.recipes.memory import check_memory
from qadmm.recipes.output import Output
from qadmm.recipes.terminal import say, size, warn
from qadmm.training.distill import distill
from qadmm.weights import ModelWeights

_FINE_BITS = 6
_JUDGING_BATCHES = 4


class Job:
    """The constructor makes the checks that need no weights."""

    def __init__(
        self, config: RecipeConfig, source: Source, output: Output, hardware: Hardware, saved: Mapping[str, Any] | None
    ) -> None:
        self.config, self.source, self.hardware = config, source, hardware
        self.device = torch.empty(0, device=hardware.device).device  # with its index, as a device map needs it
        self.task = TASKS[task_name(source)]
        template = config.model.template
        self.destination = DESTINATIONS[config.format or ""](source, Path(template) if template else None)
        self.folder = RunFolder(output, self.destination.result, resumes=saved is not None)
        check_settings(config, self.destination)
        self.folder.check([source.path, config.data.path, template])
        self.destination.check_source()
        self.empty = models.empty_model(source, self._dtype())
        self.offload = self._must_offload()
        self.record = RunRecord(config, self.folder, hardware, saved)
        self.examples = self.task.examples(config, source, self.empty, output.folder, self.record.draw)
        self.record.check_inputs(source, self.examples.checksum())
        self.measure = self.task.measure(source)
        self.machine = Machine(self.device, output.folder, int(os.environ.get("LOCAL_WORLD_SIZE", 1)), self.empty.dtype)
        lighter = ["--offload"] * (not self.offload) + ["--steps 0"] * bool(config.quantize.steps)
        self.failures = Failures(self.folder, lighter, self.examples.amount_flag)

    def execute(self, leave_group: Callable[[], object]) -> dict[str, Any] | None:
        """Return the report. Under torchrun all processes calibrate, and then the first goes on alone.

        One model is in memory at a time, so each is dropped before the next is loaded.
        """
        started = time.monotonic()
        with self.folder.scratch_folder(f"offload-{self.hardware.rank}") as scratch, self.failures.of_shortage():
            model = self._load(scratch)
            self.destination.prepare(model)
            budget = Budget(model, self.config.quantize, self.destination)
            train = self._announce(model, budget)
            split = self.examples.split(model, self.device, partial(self.record.remember, "generated"))
            evaluation = Evaluation(self.measure, model, split.held_out, self.device)
            self._float_speed = self._time_float(model, evaluation) if self.task.is_timed else None
            weights = self._calibrate(model, budget, split, evaluation)
            del budget  # it holds the model
            leave_group()
            if self.hardware.rank:
                return None
            if self.config.quantize.steps:
                del model
                model = self._load(scratch)  # the float model is the teacher
                weights = self._distill(model, weights, split, train)
            say(*str(weights).splitlines())
            with self.folder.new_result() as path:
                with self.failures.of_writing():
                    self.destination.write(model, weights, path, evaluation.example)
                rounding = self.destination.engine_rounding(model, {name: one.grid for name, one in weights.items()})
                if self.config.verify:
                    evaluation.expect(model, rounding, rounds_activations=bool(weights.activations))
                    del model, rounding
                    scores = self._score_result(path, evaluation, scratch)
                    gc.collect()  # the reopened model maps its files, and Windows cannot move their folder then
                else:
                    with rounding:  # as for round-to-nearest
                        scores = evaluation.score(model)
        report = self._report(weights, scores) | {"seconds": time.monotonic() - started}
        self.folder.finish(report, is_planned=self.config.quantize.is_planned)
        return report

    def _dtype(self) -> torch.dtype:
        """Half precision only on an accelerator, and for a model that is stored in it."""
        exact = self.device.type == "cpu" or self.source.dtype == torch.float32 or self.config.format == "onnx"
        return torch.float32 if exact and self.config.precision == "auto" else self.hardware.precision

    def _must_offload(self) -> bool:
        asked, settings = self.config.model.offload, self.config.quantize
        obstacles = {
            "A GGUF file is loaded whole": self.source.is_gguf and self.device.type == "cpu",
            "ONNX is exported from the whole model": self.config.format == "onnx",
            "Training all weights needs the whole model in memory": settings.steps and settings.train == "all",
        }
        obstacle = next((reason for reason, applies in obstacles.items() if applies), None)
        if asked and obstacle:
            raise QadmmError(f"{obstacle}. Leave out --offload.")
        offload = not obstacle and models.is_too_large(self.empty, self.device) if asked is None else asked
        if not offload:
            needed = sum(parameter.nbytes for parameter in self.empty.parameters())
            check_memory(needed, "The float model", f"{obstacle or 'Give --offload'}.", self.device)
        return offload

    def _load(self, scratch: Path) -> Any:
        gc.collect()
        return models.load_model(self.source, self.empty, self.device, scratch if self.offload else None)

    def _announce(self, model: Any, budget: Budget) -> str:
        """Say what the run will take, or refuse it. Returns what is to be trained."""
        settings = self.config.quantize
        forecast = Forecast(model, budget.largest, self.examples, settings, self.machine, budget.expected_bytes)
        train = self.record.training(forecast.choose_training)
        forecast.check(train, written=bytes_of(self.folder.folder))
        self.record["forecast"] = forecast.summary(train, self.hardware.world)
        count = sum(parameter.numel() for parameter in self.empty.parameters())
        place = f"{self.device}{', a block at a time' * self.offload}"
        say(
            f"{self.source.config.model_type} ({task_name(self.source)}), {count:,} parameters, "
            f"{size(self.source.nbytes)}, on {place}, to {self.config.format}",
            self.examples.describe(),
            describe_forecast(self.record["forecast"]),
        )
        if settings.steps and settings.train == "auto" and train == "scales":
            say("Training all weights does not fit in memory, so --steps trains only the scales, biases and norms.")
        return train

    def _time_float(self, model: Any, evaluation: Evaluation) -> dict[str, float]:
        """In the engine that the result is for. So a model that cannot be exported fails before the long work."""
        if self.config.format != "onnx":
            return evaluation.milliseconds(model)
        with self.folder.scratch_folder(f"float-{self.hardware.rank}") as path:
            with self.failures.of_writing():
                self.destination.write(model, {}, path, evaluation.example)
            with self.destination.reopen(path, self.device, self.empty.dtype) as opened:
                return evaluation.milliseconds(opened)

    def _calibrate(self, model: Any, budget: Budget, split: BatchSets, evaluation: Evaluation) -> ModelWeights:
        with self.measure.objective(model):
            grids = self.record.remember("grids", lambda: budget.choose(split.calibration))
        targets, choices = select(model, grids), budget.choices
        for target in targets:  # a resumed run may have chosen them for another format
            self.destination.check_grid(target.grid)
        say(*describe_fallbacks(self.record.setdefault("fallbacks", choices.fallbacks(targets))))
        if "kinds" not in self.record.get("rounding", ()):
            rounded = round_to_nearest(model, targets, choices.activations, split.calibration)
            with (
                models.on_device(rounded, self.device, by_block=self.offload),
                self.destination.engine_rounding(rounded, {target.name: target.grid for target in targets}),
            ):
                self.record["rounding"] = evaluation.score(rounded)
            del rounded
        self.record.save()
        if solved := self.folder.count_solved():
            say(f"Resuming with {solved} of {len(targets)} weights solved.")
        with self.measure.objective(model):
            return calibrate(
                model,
                split.calibration,
                grids,
                activations=choices.activations,
                quick=self.config.quantize.quick,
                round_only=fine_tables(targets),
                checkpoint=self.folder,
                process_group=self.hardware.group,
            )

    def _distill(self, model: Any, start: ModelWeights, split: BatchSets, train: Any) -> ModelWeights:
        settings, batches = self.config.quantize, split.training
        held_out = batches[: min(_JUDGING_BATCHES, len(batches) // 10)]
        if any(weight.grid.code_bits < _FINE_BITS for weight in start.values()):
            for name, weight in start.items():  # beside coarse grids, a fine one gains nothing and costs memory
                model.get_parameter(name).requires_grad_(weight.grid.code_bits < _FINE_BITS)
        is_mixed = self.hardware.precision == torch.bfloat16
        with torch.autocast(self.device.type, torch.bfloat16, enabled=is_mixed), self.measure.objective(model):
            weights = distill(
                model,
                batches[len(held_out) :],
                held_out=held_out or None,
                start=start,
                steps=settings.steps,
                train=train,
                learning_rate=settings.learning_rate,
                checkpoint=self.folder.distillation,
            )
        distances = {"start": weights.start_distance, "end": weights.end_distance}
        self.record["distillation"] = distances | {"kept": weights.improved, "train": train}
        return weights

    def _score_result(self, path: Path, evaluation: Evaluation, scratch: Path) -> dict[str, Any]:
        """Reopen the result as its users will, and refuse it unless it is the model that was quantized."""
        gc.collect()
        away = scratch if self.offload else None
        with self.failures.of_reopening(), self.destination.reopen(path, self.device, self.empty.dtype, away) as opened:
            scores: dict[str, Any] = {"engine": opened.engine, "engine_distance": evaluation.verify(opened)}
            if self.task.is_timed:
                scores["milliseconds"] = {"quantized": evaluation.milliseconds(opened), "float": self._float_speed}
            return scores | evaluation.score(opened)

    def _report(self, weights: ModelWeights, scores: Mapping[str, Any]) -> dict[str, Any]:
        written, bound = bytes_of(self.folder.result), self.config.quantize.size
        if bound and written > bound:
            warn(f"The result has {written:,} bytes, which is more than the {bound:,} that were asked for.")
        return {
            "config": self.config.model_dump(),
            "task": task_name(self.source),
            "result": self.folder.result.name,
            "bytes": written,
            "source_bytes": self.source.nbytes,
            "bits_per_weight": weights.bits,
            "engine": None,
            **scores,
            **self.examples.counts,
            "shares": weights.shares(),
            **{key: self.record.get(key) for key in ("rounding", "distillation", "fallbacks", "grids", "forecast")},
            "offloaded": self.offload,
        }
