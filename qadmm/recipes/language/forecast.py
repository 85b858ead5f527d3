"""The memory, disk and time that a run is expected to take. `benchmarks.forecast` compares them with measurements."""

import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch

from qadmm.errors import QadmmError
from qadmm.model import Target
from qadmm.recipes.language.config import GridConfig
from qadmm.recipes.language.tasks.examples import Positions
from qadmm.recipes.memory import room_left
from qadmm.recipes.terminal import size

_CPU = torch.device("cpu")
_SMALLER_BATCH = "Give --set data.batch_size=1, or a shorter data.context."
_SURE = 0.75  # of a forecast of memory. Only a run that would not fit even so is refused.

_TOKEN_BYTES = 16  # for each token and channel of the widest layer's input
_CODE_BYTES = 1.3  # for each quantized weight
_HESSIAN_BYTES = 40  # for each entry of a layer's two Hessians, with their factors
_SOLVE_BYTES, _SOLVE_WEIGHTS = 80, 1 << 24  # for each weight of the piece that is solved, and the largest piece
_LOGIT_BYTES = 20  # for each logit of a batch, with its gradient
_TRAINING_TOKEN_BYTES = 12  # for each token and each input or output of a layer, kept for the backward pass

_PASSES = {False: 10, True: 4}  # forward passes' worth of calibration, by `quick`
_SOLVE_FLOPS = {False: 100_000, True: 25_000}  # for each weight, in the time that a matmul takes for as many
_SAMPLING_PASSES, _PLANNING_PASSES, _SCORING_PASSES, _STEP_PASSES = 3, 4, 4, 5


class Need(NamedTuple):
    """Memory for one purpose."""

    nbytes: float
    device: torch.device
    purpose: str
    advice: str


class Machine:
    """What a process has before it loads the model. `sharing` processes run on this machine."""

    def __init__(self, device: torch.device, folder: Path, sharing: int) -> None:
        self.device, self.folder = device if device.type == "cuda" else _CPU, folder
        self.rooms = {_CPU: room_left() // sharing} | ({device: room_left(device)} if device.type == "cuda" else {})
        self.resident, self.flops = int(psutil.Process().memory_info().rss), _flops(device)


@dataclass(frozen=True)
class Forecast:
    """`model` is loaded, and perhaps offloaded. `targets` need not have their final grids."""

    model: Any
    targets: Sequence[Target]
    positions: Positions
    settings: GridConfig
    machine: Machine
    result_bytes: int

    @property
    def device(self) -> torch.device:
        """Whose memory the work takes. Devices other than CUDA's share the CPU's."""
        return self.machine.device

    def choose_training(self) -> str:
        """What `distill` can train here."""
        return "all"

    def check(self, train: str, written: int) -> None:
        """Refuse a run that cannot fit in memory, or on the disk beside what it has `written`."""
        for stage, needs in self._stages(train).items():
            for device, room in self.machine.rooms.items():
                if _SURE * (total := _total(needs, device)) > room:
                    most = max((need for need in needs if need.device == device), key=lambda need: need.nbytes)
                    raise QadmmError(
                        f"{stage} needs about {size(total)} of memory on {device}, and {size(room)} is left. "
                        f"{size(most.nbytes)} is for {most.purpose}. {most.advice}"
                    )
        folder = self.machine.folder
        if (needed := self._disk(train) - written) > (free := shutil.disk_usage(folder).free):
            raise QadmmError(
                f"The run needs about {size(needed)} of disk space in {folder}, and {size(free)} is free. "
                "Give an --out on another disk."
            )

    def summary(self, train: str, processes: int) -> dict[str, Any]:
        """For the report. The memory is that of one process, with all that it had before."""
        stages = self._stages(train).values()
        memory = {device: max(_total(needs, device) for needs in stages) for device in self.machine.rooms}
        memory[_CPU] += self.machine.resident
        return {
            "memory": {str(device): round(count) for device, count in memory.items()},
            "disk": round(self._disk(train)),
            "seconds": self._seconds(processes),
        }

    def _disk(self, train: str) -> float:
        """The result, beside the checkpoint."""
        state = training_bytes(self.targets, train) * 3 / 4 if self.settings.steps else 0
        return self.result_bytes + _CODE_BYTES * self._count + state

    def _seconds(self, processes: int) -> float:
        settings, positions = self.settings, self.positions
        layers = sum(target.parameter.numel() for target in self.targets if target.role not in ("embedding", "output"))
        tokens = positions.calibration * (_PASSES[settings.quick] / processes + _PLANNING_PASSES * settings.is_planned)
        tokens += _SAMPLING_PASSES * positions.written + _SCORING_PASSES * positions.held_out
        tokens += _STEP_PASSES * settings.steps * positions.batch
        forward = 2 * (layers + self._vocabulary * self._width)
        return (tokens * forward + _SOLVE_FLOPS[settings.quick] * self._count / processes) / self.machine.flops

    def _stages(self, train: str) -> dict[str, list[Need]]:
        return {"Calibration": self._calibration()} | (
            {"Training": self._training(train)} if self.settings.steps else {}
        )

    def _calibration(self) -> list[Need]:
        layouts = [target.layout for target in self.targets if target.role not in ("embedding", "output")]
        widest = max((layout.inputs for layout in layouts), default=self._width)
        hessians = max((one.inputs**2 + (one.channels // one.blocks) ** 2 for one in layouts), default=0)
        piece = min(_SOLVE_WEIGHTS, max(target.parameter.numel() for target in self.targets))
        flag = "--tokens" if self.positions.are_tokens else "--examples"
        copies = 0 if self._is_offloaded else self.model.dtype.itemsize  # so that a failure can be undone
        return [
            *self._always(),
            Need(_TOKEN_BYTES * self.positions.calibration * widest, _CPU, "activations", f"Give fewer {flag}."),
            Need(_HESSIAN_BYTES * hessians + _SOLVE_BYTES * piece, self.device, "one layer", "Give another --device."),
            Need((_CODE_BYTES + copies) * self._count, _CPU, "the quantized weights", self._weights_advice),
        ]

    def _training(self, train: str) -> list[Need]:
        sides = sum(
            one.layout.inputs + one.layout.channels // one.layout.blocks for one in self.targets if one.role == "linear"
        )
        advice = "Leave out --steps" + (", or give --set quantize.train=scales." if train == "all" else ".")
        return [
            *self._always(),
            Need(training_bytes(self.targets, train), self.device, "the training state", advice),
            Need(_TRAINING_TOKEN_BYTES * self.positions.batch * sides, self.device, "one batch", _SMALLER_BATCH),
        ]

    def _always(self) -> list[Need]:
        resident = sum(one.nbytes for one in self.model.parameters() if not one.is_meta)
        away = sum(one.nbytes for one in self.model.parameters() if one.is_meta)
        blocks = getattr(self.model.config.get_text_config(), "num_hidden_layers", 1)
        logits = _LOGIT_BYTES * self.positions.batch * self._vocabulary
        return [
            Need(resident + 2 * away / blocks, self.device, "the float weights", self._weights_advice),
            Need(logits, self.device, "one batch", _SMALLER_BATCH),
        ]

    @property
    def _weights_advice(self) -> str:
        return "Only more memory helps." if self._is_offloaded else "Give --offload."

    @property
    def _is_offloaded(self) -> bool:
        return any(one.is_meta for one in self.model.parameters())

    @property
    def _count(self) -> int:
        return sum(target.parameter.numel() for target in self.targets)

    @property
    def _vocabulary(self) -> int:
        output = self.model.get_output_embeddings()
        return 0 if output is None else len(output.weight)

    @property
    def _width(self) -> int:
        return getattr(self.model.config.get_text_config(), "hidden_size", 0)


def training_bytes(targets: Sequence[Target], train: str) -> int:
    return 22 * sum(target.parameter.numel() for target in targets)


def describe_forecast(summary: Mapping[str, Any]) -> str:
    memory = " and ".join(f"{size(count)} of memory on {device}" for device, count in summary["memory"].items())
    return f"Expect {memory}, {size(summary['disk'])} of disk space, and {_duration(summary['seconds'])}."


def _duration(seconds: float) -> str:
    if seconds < 90:
        return "about a minute" if seconds > 40 else "under a minute"
    return f"about {seconds / 60:.0f} minutes" if seconds < 5400 else f"about {seconds / 3600:.1f} hours"


def _total(needs: Sequence[Need], device: torch.device) -> float:
    return sum(need.nbytes for need in needs if need.device == device)


def _flops(device: torch.device) -> float:
    """Of a float32 matmul on this device."""
    side, times = 512 if device.type == "cpu" else 4096, []
    matrix = torch.ones(side, side, device=device)
    for _ in range(4):
        started = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        times.append(time.perf_counter() - started)
    return 2 * side**3 / min(times)
