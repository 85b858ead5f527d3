"""The training loop of the commands.

Batches, augmentation, dropout and the learning rate depend on the seed and the step number alone. A checkpoint
therefore needs no generator or scheduler state, and resumes exactly from any step.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from tqdm.auto import tqdm

from qadmm.errors import QadmmError
from qadmm.recipes.config import Phase
from qadmm.recipes.hardware import Hardware


@dataclass
class Loop:
    """One phase of training."""

    name: str
    """It seeds the batches, and checkpoints name their phase by it."""
    phase: Phase
    model: nn.Module
    examples: int
    """How many there are to train on."""
    summed_loss: Callable[[nn.Module, Tensor], Tensor]
    """Runs the given network on the examples at these positions, and returns the sum of their losses."""
    hardware: Hardware
    seed: int

    def __post_init__(self) -> None:
        smallest = 2 * self.hardware.world  # BatchNorm needs two examples in each process
        whole, rest = divmod(self.examples, self.phase.batch_size)
        self.steps_per_epoch = whole + (rest >= smallest)
        if min(self.phase.batch_size, self.examples) < smallest:
            raise QadmmError(f"{self.hardware.world} processes need batches of at least {smallest} examples.")
        self.stages = [math.ceil(epochs * self.steps_per_epoch) for epochs in self.phase.epochs]
        self.total_steps = sum(self.stages)
        self._shuffled: dict[int, tuple[Tensor, ...]] = {}
        self.scaler = torch.amp.GradScaler(self.hardware.device.type, enabled=self.hardware.precision == torch.float16)

    @functools.cached_property
    def base(self) -> Optimizer:
        parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        options: dict[str, Any] = {"lr": self.phase.learning_rate[0], "weight_decay": self.phase.weight_decay}
        if self.phase.optimizer == "sgd":
            return torch.optim.SGD(parameters, momentum=0.9, **options)
        kind = torch.optim.AdamW if self.phase.optimizer == "adamw" else torch.optim.Adam
        return kind(parameters, fused=self.hardware.device.type in ("cpu", "cuda"), **options)

    def steps(self, optimizer: Optimizer, start: int) -> Iterator[int]:
        """Train from step `start`, and yield the number of steps done after each."""
        network: nn.Module = self.model.train()
        if self.hardware.world > 1:
            network = nn.parallel.DistributedDataParallel(self.model, find_unused_parameters=True)
        hidden = True if self.hardware.rank else None
        with tqdm(desc=self.name, total=self.total_steps, initial=start, disable=hidden, leave=False) as bar:
            for step in range(start, self.total_steps):
                self._set_rate(step)
                positions = self.begin_step(step)
                optimizer.zero_grad()
                loss = self._loss(network, positions)
                self.scaler.scale(loss).backward()
                self.scaler.step(optimizer)
                self.scaler.update()
                bar.update()
                if step % 20 == 0:
                    self._show(bar, loss, step)
                yield step + 1

    def begin_step(self, step: int) -> Tensor:
        """Seed torch's generator for the step, and return the positions of its examples, for all processes."""
        epoch, batch = divmod(step, self.steps_per_epoch)
        if epoch not in self._shuffled:
            generator = torch.Generator().manual_seed(self._seed("epoch", epoch))
            self._shuffled = {epoch: torch.randperm(self.examples, generator=generator).split(self.phase.batch_size)}
        torch.manual_seed(self._seed("step", step, self.hardware.rank))
        return self._shuffled[epoch][batch]

    def _seed(self, *place: object) -> int:
        return int.from_bytes(hashlib.sha256(repr((self.seed, self.name, place)).encode()).digest()[:7])

    def _set_rate(self, step: int) -> None:
        stage = 0
        while step >= self.stages[stage]:
            step, stage = step - self.stages[stage], stage + 1
        if step == 0:
            self.base.state.clear()
        decay = (1 + math.cos(math.pi * step / self.stages[stage])) / 2 if self.phase.schedule == "cosine" else 1.0
        for group in self.base.param_groups:
            group["lr"] = self.phase.learning_rate[stage] * decay

    def _loss(self, network: nn.Module, positions: Tensor) -> Tensor:
        """This process's loss, weighted so that the mean over processes is the mean over the whole batch."""
        return self.summed_loss(network, self.hardware.share(positions)) * (self.hardware.world / len(positions))

    def _show(self, bar: tqdm, loss: Tensor, step: int) -> None:
        value = self.hardware.total(loss.detach().clone()).item() / self.hardware.world
        if not math.isfinite(value) and not self.scaler.is_enabled():
            raise QadmmError(f"The loss is {value} at step {step} of {self.name}. Try a lower learning rate.")
        bar.set_postfix(loss=f"{value:.3f}", refresh=False)
