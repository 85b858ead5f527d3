"""The memory, disk and time that a run is expected to take. `benchmarks.forecast` compares them with measurements."""

import shutil
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch

from qadmm.errors import QadmmError
from qadmm.model import Target
from qadmm.model.batch_norm import batch_norms
from qadmm.recipes.language.choices import fine_tables
from qadmm.recipes.language.config import GridConfig
from qadmm.recipes.language.tasks.examples import Examples, Positions
from qadmm.recipes.memory import room_left
from qadmm.recipes.terminal import size
from qadmm.training.distill import training_bytes

_CPU = torch.device("cpu")
_SMALLER_BATCH = "Give --set data.batch_size=1, or a shorter data.context."
_SURE = 0.75  # of a forecast of memory. Only a run that would not fit even so is refused.

_FIXED_BYTES = 120e6  # the libraries' workspaces, the held-out outputs, and holes in the heap
_TOKEN_VALUES, _ROUTED_VALUES = 2, 12  # for each token and channel: of a dense model, and with experts or BatchNorm
_CODE_BYTES = 1.3  # for each quantized weight
_HESSIAN_BYTES, _SOLVE_BYTES = 40, 21  # for each entry of the widest layer's Hessian, and of the largest weight
_OUTPUT_BYTES = 2560  # for each output of a layer, in the blocks of its Hessian
_LOGIT_BYTES = 20  # for each logit of a batch, with its gradient
_GRAPH_BYTES = 8  # for each token of a batch and each input or output of a layer, kept for the backward pass
_MOST_CACHE = 4 << 30  # of the keys and values, while the model writes

# Time is counted in a matmul's operations, by `quick`.
_PASSES = {False: 12, True: 5}  # forward passes' worth of calibration
_HESSIAN_PASSES = 2  # those of them that are float32 whatever the model's dtype
_SAMPLING_PASSES, _SCORING_PASSES, _STEP_PASSES = 3, 4, 6
_WEIGHT_FLOPS = {False: (100_000, 70), True: (35_000, 20)}  # to solve a weight, and more for each input of its layer
_LAYER_SECONDS = {False: 0.4, True: 0.3}  # which the smallest layer takes on any device
_FIXED_SECONDS = 3
_READ_BYTES = 1e9  # of an offloaded model, in a second


class Need(NamedTuple):
    """Memory for one purpose."""

    nbytes: float
    device: torch.device
    purpose: str
    advice: str


class Machine:
    """What a process has before it loads the model. `sharing` processes run on this machine."""

    def __init__(self, device: torch.device, folder: Path, sharing: int, dtype: torch.dtype) -> None:
        self.device, self.folder = device if device.type == "cuda" else _CPU, folder
        self.rooms = {_CPU: room_left() // sharing} | ({device: room_left(device)} if device.type == "cuda" else {})
        self.resident, self.dtype = int(psutil.Process().memory_info().rss), dtype
        self.flops = {one: _flops(device, one) for one in {torch.float32, dtype}}


@dataclass(frozen=True)
class Forecast:
    """`model` is loaded, and perhaps offloaded. `targets` need not have their final grids."""

    model: Any
    targets: Sequence[Target]
    examples: Examples
    settings: GridConfig
    machine: Machine
    result_bytes: int

    @property
    def device(self) -> torch.device:
        """Whose memory the work takes. Devices other than CUDA's share the CPU's."""
        return self.machine.device

    @property
    def positions(self) -> Positions:
        return self.examples.positions()

    def choose_training(self) -> str:
        """What `distill` can train here."""
        fits = _total(self._training("all"), self.device) <= self.machine.rooms[self.device]
        return "all" if fits and not self._offloaded_bytes else "scales"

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
        out, temporary = self.machine.folder, Path(tempfile.gettempdir())
        beside = self._temporary_bytes * (out.stat().st_dev == temporary.stat().st_dev)
        for folder, needed, remedy in (
            (out, self._disk(train) + beside - written, "Give an --out"),
            (temporary, self._temporary_bytes, "Set TMPDIR to a folder"),
        ):
            if needed > (free := shutil.disk_usage(folder).free):
                raise QadmmError(
                    f"The run needs about {size(needed)} of disk space in {folder}, and {size(free)} is free. "
                    f"{remedy} on another disk."
                )

    def summary(self, train: str, processes: int) -> dict[str, Any]:
        """For the report. The memory is that of one process, with all that it had before."""
        stages = self._stages(train).values()
        memory = {device: max(_total(needs, device) for needs in stages) for device in self.machine.rooms}
        memory[_CPU] += self.machine.resident
        return {
            "memory": {str(device): round(count) for device, count in memory.items()},
            "disk": round(self._disk(train) + self._temporary_bytes),
            "seconds": self._seconds(processes),
        }

    def _disk(self, train: Any) -> float:
        """The result, beside the checkpoint."""
        state = training_bytes(self.targets, train) * 3 / 4 if self.settings.steps else 0
        return self.result_bytes + _CODE_BYTES * sum(target.parameter.numel() for target in self._solved) + state

    def _seconds(self, processes: int) -> float:
        settings, positions = self.settings, self.positions
        own = positions.calibration / processes
        tokens = (_PASSES[settings.quick] - _HESSIAN_PASSES) * own + _SCORING_PASSES * positions.held_out
        tokens += _SAMPLING_PASSES * positions.written + _STEP_PASSES * settings.steps * positions.batch
        forward = 2 * (sum(target.parameter.numel() for target in self._layers) + self._vocabulary * self._width)
        each, by_input = _WEIGHT_FLOPS[settings.quick]
        solves: float = sum(one.parameter.numel() * (each + by_input * one.layout.inputs) for one in self._solved)
        solves *= 1 / processes + settings.is_planned  # a plan's trials take about as long again
        reads = self._offloaded_bytes * (positions.written_length + 3 * settings.steps) / _READ_BYTES
        fixed = _FIXED_SECONDS + _LAYER_SECONDS[settings.quick] * len(self.targets)
        exact = (_HESSIAN_PASSES * own * forward + solves) / self.machine.flops[torch.float32]
        return tokens * forward / self.machine.flops[self.machine.dtype] + exact + reads + fixed

    def _stages(self, train: str) -> dict[str, list[Need]]:
        """What is in memory together, at each of the run's peaks."""
        held = 0 if self._offloaded_bytes else self._count  # an offloaded model's codes wait on disk
        codes, copies = _CODE_BYTES * held, self.model.dtype.itemsize * held  # the copies are to undo a failure
        packed = Need(self.result_bytes, _CPU, "the packed weights", "Give a smaller --grid.")
        stages = {
            "Sampling": [Need(self._cache_bytes, self.device, "keys and values", "Give --no-own-text.")],
            "Scoring": [packed, self._batch(backward=False)],
            "The backward pass": [self._batch(backward=not self.settings.quick)],
            "Calibration": [*self._solving(), Need(codes, _CPU, "the codes", self._weights_advice)],
            "Installing the result": [Need(codes + copies, _CPU, "the codes and a copy", self._weights_advice)],
        }
        always = {stage: [*self._always(), *needs] for stage, needs in stages.items()}
        return always | ({"Training": self._training(train)} if self.settings.steps else {})

    def _solving(self) -> list[Need]:
        widest = max(target.layout.inputs for target in self.targets)
        largest = max(target.parameter.numel() // target.layout.blocks for target in self.targets)
        advice = f"Give fewer {self.examples.amount_flag}."
        is_dense = not batch_norms(self.model) and all(target.role != "expert" for target in self.targets)
        each = (_TOKEN_VALUES if is_dense else _ROUTED_VALUES) * self.model.dtype.itemsize * (self._width or widest)
        return [
            Need(each * self.positions.calibration, _CPU, "activations", advice),
            self._batch(backward=False),
            Need(_HESSIAN_BYTES * widest**2 + _SOLVE_BYTES * largest, self.device, "a layer", "Give another --device."),
        ]

    def _training(self, train: Any) -> list[Need]:
        advice = "Leave out --steps" + (", or give --set quantize.train=scales." if train == "all" else ".")
        state = Need(training_bytes(self.targets, train), self.device, "the training state", advice)
        return [*self._always(), self._batch(backward=True), state]

    def _batch(self, *, backward: bool) -> Need:
        sides = sum(one.layout.inputs + one.layout.channels // one.layout.blocks for one in self._layers)
        sides //= 1 if backward and not self._offloaded_bytes else self._depth
        each = _LOGIT_BYTES * self._vocabulary + _GRAPH_BYTES * sides
        return Need(each * self.positions.batch, self.device, "one batch", _SMALLER_BATCH)

    def _always(self) -> list[Need]:
        resident = sum(one.nbytes for one in self.model.parameters() if not one.is_meta)
        resident += 2 * self._offloaded_bytes // self._depth
        return [
            Need(resident, self.device, "the float weights", self._weights_advice),
            Need(_FIXED_BYTES, _CPU, "the libraries", "Only more memory helps."),
        ]

    @property
    def _temporary_bytes(self) -> float:
        """Those of an offloaded model: its codes and, for the backward pass, each layer's output Hessian."""
        outputs = 0 if self.settings.quick else sum(target.layout.channels for target in self._layers)
        return _CODE_BYTES * self._count + _OUTPUT_BYTES * outputs if self._offloaded_bytes else 0

    @property
    def _cache_bytes(self) -> int:
        config = self.model.config.get_text_config()
        heads: list[Any] = [getattr(config, f"num_{kind}_heads", None) for kind in ("key_value", "attention")]
        width = self._width * heads[0] // heads[1] if all(type(one) is int for one in heads) else self._width
        return int(min(_MOST_CACHE, 2 * self._depth * width * self.model.dtype.itemsize * self.positions.written))

    @property
    def _solved(self) -> list[Target]:
        """Not the tables that are only rounded: fine ones and, without the backward pass, those that are only read."""
        tables = (one for one in self.targets if one.role == "embedding" and len(one.owners) == 1)
        rounded = {*fine_tables(self.targets), *(one.name for one in tables if self.settings.quick)}
        return [target for target in self.targets if target.name not in rounded]

    @property
    def _layers(self) -> list[Target]:
        return [target for target in self.targets if target.role not in ("embedding", "position", "output")]

    @property
    def _depth(self) -> int:
        return getattr(self.model.config.get_text_config(), "num_hidden_layers", None) or 1

    @property
    def _weights_advice(self) -> str:
        return "Only more memory helps." if self._offloaded_bytes else "Give --offload."

    @property
    def _offloaded_bytes(self) -> int:
        return sum(one.nbytes for one in self.model.parameters() if one.is_meta)

    @property
    def _count(self) -> int:
        return sum(target.parameter.numel() for target in self.targets)

    @property
    def _vocabulary(self) -> int:
        return len(getattr(self.model.get_output_embeddings(), "weight", ()))

    @property
    def _width(self) -> int:
        return getattr(self.model.config.get_text_config(), "hidden_size", 0)


def describe_forecast(summary: Mapping[str, Any]) -> str:
    memory = " and ".join(f"{size(count)} of memory on {device}" for device, count in summary["memory"].items())
    return f"Expect {memory}, {size(summary['disk'])} of disk space, and {_duration(summary['seconds'])}."


def _duration(seconds: float) -> str:
    if seconds < 90:
        return "about a minute" if seconds > 40 else "under a minute"
    return f"about {seconds / 60:.0f} minutes" if seconds < 5400 else f"about {seconds / 3600:.1f} hours"


def _total(needs: Sequence[Need], device: torch.device) -> float:
    return sum(need.nbytes for need in needs if need.device == device)


def _flops(device: torch.device, dtype: torch.dtype) -> float:
    """Of a matmul on this device."""
    side, times = 512 if device.type == "cpu" else 4096, []
    matrix = torch.ones(side, side, device=device, dtype=dtype)
    for _ in range(4):
        started = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        times.append(time.perf_counter() - started)
    return 2 * side**3 / min(times)
