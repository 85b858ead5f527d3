"""`qadmm finetune --distill`: the float model is the teacher, so the images need no labels."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError
from qadmm.model import select
from qadmm.recipes.loop import Loop
from qadmm.recipes.terminal import say
from qadmm.recipes.vision.datasets import Dataset
from qadmm.recipes.vision.experiment import Experiment
from qadmm.recipes.vision.scoring import compare
from qadmm.training.distill import DistilledWeights, distill
from qadmm.weights import QuantizedWeight

_PHASE = "distillation"
_HELD_OUT_IMAGES = 512


class DistillingExperiment(Experiment):
    """checkpoint.pt keeps the float model, and checkpoint.distill how far its student has come."""

    def execute(self) -> None:
        if not self.pretrained:
            raise QadmmError("Distillation needs a trained model to learn from. Give --pretrain-epochs.")
        if not self._steps:
            raise QadmmError("--distill needs at least one step. To calibrate only, give --epochs 0 without it.")
        self._introduce()
        if self.saved is None or self.saved.phase != _PHASE:
            self.pretrain()
            self._prepare_quantizing()
            if self.hardware.rank == 0:
                self._progress_file.unlink(missing_ok=True)  # that of an overwritten run
            self._save(_PHASE, 0, {}, {})
        teacher = self.setup.new_model()
        teacher.load_state_dict(self.model.state_dict())
        weights = self._distill()
        rounded = self._rounded(teacher)
        of_rounding = compare(rounded, teacher, self.data, self.hardware)
        self.record["distillation"] = {
            **compare(self.model, teacher, self.data, self.hardware),
            **{f"rounded_{name}": value for name, value in of_rounding.items()},
            "steps": self._steps,
            "validation_kl": [_finite(weights.start_distance), _finite(weights.end_distance)],
            "improved": weights.improved,
        }
        self._finish(weights)
        if self.hardware.rank == 0:
            self._progress_file.unlink()

    @property
    def _steps(self) -> int:
        return self.config.distill.steps or self.training.total_steps

    @property
    def _progress_file(self) -> Path:
        return self.output.folder / "checkpoint.distill"

    def _distill(self) -> DistilledWeights:
        config, settings, data, hardware = self.config, self.config.quantize, self.data, self.hardware
        start: dict[str, Any]
        if settings.calibration_images:
            calibration = data.sample(settings.calibration_images, hardware.device)
            start = {"grid": self._grid(), "group_size": settings.group_size, "calibration": calibration}
        else:
            targets = select(self.model, self._grid(), settings.group_size)
            start = {"start": {t.name: QuantizedWeight.nearest(t.parameter, t.grid, t.layout) for t in targets}}
        network: nn.Module = self.model
        if hardware.world > 1:
            network = nn.parallel.DistributedDataParallel(self.model)
        judged = data.validation or data.train
        parts = torch.arange(min(len(judged), _HELD_OUT_IMAGES)).split(data.batch_size)
        say(f"Distilling for {self._steps:,} steps")
        with hardware.autocast():
            return distill(
                network,
                _Batches(data, self.training, self._steps),
                steps=self._steps,
                held_out=[data.batch(judged, part, hardware.device)[0] for part in parts],
                learning_rate=config.distill.learning_rate,
                activations=self._activations,
                output="logits",
                keep_zeros=settings.keep_zeros,
                checkpoint=self._progress_file,
                **start,
            )


class _Batches(Sequence[Tensor]):
    """This process's augmented images for each step. They depend on the seed and the step alone."""

    def __init__(self, data: Dataset, loop: Loop, steps: int) -> None:
        self._data, self._loop, self._steps = data, loop, range(steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, step: Any) -> Any:
        data, hardware = self._data, self._loop.hardware
        positions = hardware.share(self._loop.begin_step(self._steps[step]))
        return data.batch(data.train, positions, hardware.device, augment=True)[0]


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None
