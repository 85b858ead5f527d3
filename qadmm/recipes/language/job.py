"""One run of `qadmm quantize`: check everything, calibrate, distill, measure and write."""

import time
from collections.abc import Sequence
from typing import Any

import torch
from tqdm.auto import tqdm

from qadmm.calibration import calibrate_targets
from qadmm.calibration.capture.memory import Trimmer
from qadmm.calibration.plan import plan
from qadmm.errors import QadmmError
from qadmm.formats.model_folder import value_of
from qadmm.model import Target, check_finite
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.language import models
from qadmm.recipes.language.choices import Choices, check_settings, fine_tables, stored_choice
from qadmm.recipes.language.config import Config
from qadmm.recipes.language.destinations import DESTINATIONS
from qadmm.recipes.language.report import describe_fallbacks, summary
from qadmm.recipes.language.run_folder import RunFolder
from qadmm.recipes.language.scoring import Scores, batches_of, compare
from qadmm.recipes.language.source import Source
from qadmm.recipes.language.texts import Document
from qadmm.recipes.language.windows import Windows, cut_windows
from qadmm.recipes.memory import check_memory
from qadmm.recipes.output import Output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.terminal import say, size, warn
from qadmm.training.distill import distill
from qadmm.weights import ModelWeights, QuantizedWeight

_FEWEST_TOKENS = 512
_FINE_BITS = 6
_JUDGING_BATCHES = 4
_TRAINING_BYTES = 20  # for each weight, at least: itself, the teacher's, its gradient, and the states of Adam and ADMM


class Job:
    """The constructor makes the checks that need no weights."""

    def __init__(
        self,
        config: Config,
        source: Source,
        documents: Sequence[Document],
        output: Output,
        hardware: Hardware,
        saved: Checkpoint | None,
    ) -> None:
        self.config, self.source, self.hardware, self.saved = config, source, hardware, saved
        self.destination = DESTINATIONS[config.format](source)
        self.folder = RunFolder(output, self.destination.result)
        self.device = torch.empty(0, device=hardware.device).device  # with its index, as a device map needs it
        check_settings(config.quantize, self.destination)
        self.folder.check([source.path, config.data.path])
        self.destination.check_source()
        self.empty = models.empty_model(source.config, self._dtype())
        self.offload = self._must_offload()
        self.windows = self._windows(documents)
        calibration = self.windows.training[: -(-config.data.tokens // self.windows.length)]
        self.batches = batches_of(calibration, config.data.batch_size)
        self.record: dict[str, Any] = {"model": source.fingerprint(), "text": self.windows.checksum()}
        self.record |= {"calibration_tokens": calibration.numel(), "held_out_tokens": self.windows.held_out.numel()}
        if saved:
            if other := [key for key in ("model", "text") if saved.record.get(key) != self.record[key]]:
                raise QadmmError(f"The run in {output.folder} had another {other[0]}, so it cannot resume.")
            self.record = saved.record

    def execute(self) -> dict[str, Any]:
        """Return the report."""
        started = time.monotonic()
        with self.folder.scratch_folder("offload") as scratch:
            model = models.load_model(self.source, self.empty, self.device, scratch if self.offload else None)
            weights = self._calibrate(model)
            if self.config.quantize.steps:
                weights = self._distill(model, weights)
            say(*str(weights).splitlines())
            with self.folder.new_result() as path:
                self.destination.write(models.packed_copy(model, weights, self.destination.dtype), weights, path)
                quantized = models.packed_copy(model, weights, self.empty.dtype)
                if self.config.quantize.steps:  # training has changed the model
                    del model
                    model = models.load_model(self.source, self.empty, self.device, None)
                scores = self._score(model, quantized)
        report = summary(self.config, self.source, self.folder.result, weights, scores, self.record)
        self.folder.finish(report | {"offloaded": self.offload, "seconds": time.monotonic() - started})
        return report

    def _dtype(self) -> torch.dtype:
        """Half precision only on an accelerator, and for a model that is stored in it."""
        exact = self.device.type == "cpu" or self.source.dtype == torch.float32
        return torch.float32 if exact and self.config.precision == "auto" else self.hardware.precision

    def _must_offload(self) -> bool:
        asked = self.config.model.offload
        if self.config.quantize.steps:
            if asked:
                raise QadmmError("Distillation needs the whole model in memory. Leave out --steps or --offload.")
            needed = _TRAINING_BYTES * self.empty.num_parameters(exclude_embeddings=True)
            check_memory(needed, "Distillation", "Leave out --steps: calibration alone works in blocks.", self.device)
            return False
        possible = not (self.source.is_gguf and self.device.type == "cpu")
        if asked and not possible:
            raise QadmmError("A GGUF file is loaded whole. Leave out --offload, or give the transformers folder.")
        offload = possible and models.is_too_large(self.empty, self.device) if asked is None else asked
        if offload and self.config.quantize.bits is not None:
            raise QadmmError(
                "Planning needs the whole model in memory. Give --grid in place of --bits, or --no-offload."
            )
        return offload

    def _windows(self, documents: Sequence[Document]) -> Windows:
        data, table = self.config.data, self.empty.get_input_embeddings().weight
        longest = getattr(self.source.config.get_text_config(), "max_position_embeddings", None) or data.context
        length = min(data.context, longest) if longest > 0 else data.context
        windows = cut_windows(
            documents,
            self.source.tokenizer,
            length=length,
            training=data.tokens + self.config.quantize.steps * data.batch_size * length,
            held_out=data.held_out_tokens,
            fewest=max(_FEWEST_TOKENS, 2 * table.shape[1]),
            seed=self.config.seed,
        )
        if (highest := int(max(windows.training.max(), windows.held_out.max()))) >= len(table):
            raise QadmmError(
                f"The tokenizer of {self.source.path} is not this model's: it gives the token {highest}, "
                f"and the model has {len(table)}."
            )
        return windows

    def _introduction(self) -> list[str]:
        training, held_out = self.record["calibration_tokens"], self.record["held_out_tokens"]
        if training < self.config.data.tokens / 2:
            warn(f"The text gives {training:,} tokens to calibrate on. {self.config.data.tokens:,} would do better.")
        count = sum(parameter.numel() for parameter in self.empty.parameters())
        place = f"{self.device}{', a block at a time' * self.offload}"
        return [
            f"{self.source.config.model_type}, {count:,} parameters, {size(self.source.nbytes)}, on {place}",
            f"{training:,} tokens to calibrate on and {held_out:,} held out, in windows of {self.windows.length}",
        ]

    def _grids(self, model: Any, choices: Choices) -> dict[str, Any]:
        candidates = {name: list(map(stored_choice, row)) for name, row in choices.candidates().items() if row}
        if self.config.quantize.bits is None:
            return {name: row[0] for name, row in candidates.items()}
        return plan(model, self.batches, self.config.quantize.bits, grids=candidates)

    def _calibrate(self, model: Any) -> ModelWeights:
        """The baseline comes first, so that a model that cannot run fails before the long work."""
        choices = Choices(model, self.config.quantize, self.destination)
        targets = choices.targets(self.record.get("grids") or self._grids(model, choices))
        self.destination.check_targets(model, targets)
        say(*self._introduction(), *describe_fallbacks(choices.fallbacks(targets)))
        if not self.saved:
            baseline = self._score(model, models.packed_copy(model, _rounded(model, targets), self.empty.dtype))
            self.record |= {"rounding": baseline._asdict(), "fallbacks": choices.fallbacks(targets)}
            self.record["grids"] = {target.name: stored_choice(target) for target in targets}
            self.folder.begin(self.config.model_dump(), self.record)
        if solved := self.folder.solved():
            say(f"Resuming with {len(solved)} of {len(targets)} weights solved.")
        targets, quick = choices.targets(self.record["grids"]), self.config.quantize.quick
        rounded = _rounded(model, fine_tables(targets))
        weights = calibrate_targets(
            model, self.batches, targets, solved=solved | rounded, on_solved=self.folder.add, quick=quick, install=False
        )
        weights.rounded = tuple(name for name in weights if name in rounded or name in weights.rounded)
        return weights

    def _distill(self, model: Any, start: ModelWeights) -> ModelWeights:
        """Text that calibration has not seen comes first, since it teaches more, and it alone can judge the start."""
        settings = self.config.quantize
        batches = batches_of(self.windows.training.flip(0), self.config.data.batch_size)
        held_out = batches[: min(_JUDGING_BATCHES, len(batches) // 10)]
        for name, weight in start.items():  # training gains nothing on a fine grid, and costs memory
            model.get_parameter(name).requires_grad_(weight.grid.code_bits < _FINE_BITS)
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.hardware.precision == torch.bfloat16):
            weights = distill(
                model,
                batches[len(held_out) :],
                held_out=held_out or None,
                start=start,
                steps=settings.steps,
                learning_rate=settings.learning_rate,
                checkpoint=self.folder.distillation,
            )
        distances = {"start": weights.start_distance, "end": weights.end_distance}
        self.record["distillation"] = distances | {"kept": weights.improved}
        return weights

    def _score(self, model: Any, quantized: Any) -> Scores:
        with models.on_device(quantized, self.device, by_block=self.offload):
            batches = batches_of(self.windows.held_out, self.config.data.batch_size)
            return compare(model, quantized, batches, self.device)


def _rounded(model: Any, targets: Sequence[Target]) -> dict[str, QuantizedWeight]:
    """Each weight at its nearest level, under scales that are fitted to the weights alone."""
    weights, trim = {}, Trimmer(seconds=0)
    for target in tqdm(targets, desc="Rounding", unit="layer", leave=False, disable=None):
        values = value_of(model, target.name)
        check_finite([(target.name, values)])
        weights[target.name] = models.on_cpu(QuantizedWeight.nearest(values, target.grid, target.layout))
        trim()
    return weights
