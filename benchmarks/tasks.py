"""The training tasks on which methods are compared. Every method sees the same start, batches and BatchNorm refresh."""

import copy
import functools
import os
from pathlib import Path
from typing import ClassVar

import torch
from torch import nn
from torch.nn import functional

from benchmarks import common
from qadmm.files import atomic_write
from qadmm.recipes.idx import read_split
from qadmm.recipes.networks import mlp

OPTIMIZERS = {
    "adam": functools.partial(torch.optim.Adam, fused=True),
    "adamw": functools.partial(torch.optim.AdamW, weight_decay=0.05, fused=True),
    "sgd": functools.partial(torch.optim.SGD, momentum=0.9, weight_decay=1e-4),
}


class Diverged(ArithmeticError):
    """Training reached values that are not finite. Such a run has no score."""


class Task:
    """Subclasses give `build`, `splits` (inputs and labels for train, validation and test) and the sizes."""

    steps: int
    batch_size: int
    pretraining = None
    """Steps and learning rate of the float training that makes the start."""
    pretrained = True
    start_seed = None
    """If set, all seeds share the start that this one gives."""
    tuning_seeds = 1
    """How many seeds' validation accuracy is averaged to choose a setting."""
    first_rates: ClassVar = {"adam": 1e-2, "sgd": 0.3}
    """Where every method's search for the learning rate begins."""
    autocast = False
    decay = True
    calibration_batches = refresh_batches = 20

    def lengthened(self, factor):
        """The same task with `factor` times the steps."""
        if factor == 1:
            return self
        task = copy.copy(self)
        task.steps, task.splits = factor * self.steps, self.splits
        return task

    def prepare(self, inputs, generator=None):
        return inputs

    def batches(self, count, seed):
        inputs, labels = self.splits["train"]
        generator, order = torch.Generator().manual_seed(seed), torch.empty(0, dtype=torch.long)
        for _ in range(count):
            if len(order) < self.batch_size:
                order = torch.randperm(len(inputs), generator=generator)
            index, order = order[: self.batch_size], order[self.batch_size :]
            yield self.prepare(inputs[index], generator), labels[index]

    def start(self, seed):
        torch.manual_seed(seed)
        model = self.build()
        if self.pretraining:
            path = common.RUNS / "pretrained" / f"{type(self).__name__}-{seed}.pt"
            if not path.exists():
                steps, rate = self.pretraining
                optimizer = OPTIMIZERS["adam"](model.parameters(), rate)
                self.train(model, optimizer, optimizer, steps, seed + 1000)
                with atomic_write(path) as partial:
                    torch.save(model.state_dict(), partial)
            model.load_state_dict(torch.load(path, weights_only=True))
        return model

    def train(self, model, optimizer, base, steps, seed):
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(base, steps if self.decay else 10**9)
        model.train()
        for step, (inputs, labels) in enumerate(self.batches(steps, seed)):
            optimizer.zero_grad()
            with torch.autocast("cpu", enabled=self.autocast):
                logits = model(inputs)
            loss = functional.cross_entropy(logits.float().flatten(0, -2), labels.flatten())
            if not loss.isfinite():
                raise Diverged(f"The loss is not finite at step {step}.")
            loss.backward()
            optimizer.step()
            schedule.step()

    @torch.no_grad()
    def score(self, model, split):
        """Accuracy in percent, and the mean loss."""
        inputs, labels = self.splits[split]
        model.eval()
        with torch.autocast("cpu", enabled=self.autocast):
            logits = torch.cat([model(self.prepare(part)) for part in inputs.split(125)]).float().flatten(0, -2)
        right = logits.argmax(1) == labels.flatten()
        return 100 * right.float().mean().item(), functional.cross_entropy(logits, labels.flatten()).item()


class ScratchMLP(Task):
    """784-64-64-10 on Fashion-MNIST, for 4 epochs."""

    steps, batch_size, pretrained = 780, 256, False
    tuning_seeds = 3  # settings differ by less than seeds do

    def build(self):
        return mlp([64, 64])

    @functools.cached_property
    def splits(self):
        folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
        (images, labels), (test_images, test_labels) = read_split(folder, "train"), read_split(folder, "test")
        return {
            "train": (images[:50_000] / 255, labels[:50_000]),
            "validation": (images[50_000:] / 255, labels[50_000:]),
            "test": (test_images / 255, test_labels),
        }


class PretrainedMLP(ScratchMLP):
    pretraining, pretrained = (1560, 1e-2), True


class PlainMLP(ScratchMLP):
    """The barest loop: no BatchNorm, and a constant learning rate."""

    decay, tuning_seeds = False, 1
    first_rates: ClassVar = {"adam": 3e-3, "sgd": 0.1}

    def build(self):
        return nn.Sequential(*(layer for layer in mlp([64, 64]) if not isinstance(layer, nn.BatchNorm1d)))


class ResNet(Task):
    """The pretrained ResNet-20 on CIFAR-10 (JPEG), with flips."""

    steps, batch_size, autocast = 300, 64, True
    calibration_batches = 8
    first_rates: ClassVar = {"adam": 3e-3, "sgd": 0.03}

    def build(self):
        return common.resnet20()

    def prepare(self, inputs, generator=None):
        if generator is not None:
            inputs = inputs.where(torch.rand(len(inputs), 1, 1, 1, generator=generator) < 0.5, inputs.flip(3))
        return common.normalize(inputs).contiguous(memory_format=torch.channels_last)

    @functools.cached_property
    def splits(self):
        images, labels = common.cifar("train")
        held_out = (images[:4000], labels[:4000])
        return {"train": (images[4000:], labels[4000:]), "validation": held_out, "test": common.cifar("test")}


class ByteTransformer(nn.Module):
    def __init__(self, width=64, context=48):
        super().__init__()
        self.tokens, self.positions = nn.Embedding(128, width), nn.Parameter(torch.zeros(context, width))
        nn.init.normal_(self.tokens.weight, std=0.1)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 3 * width, 0.0, batch_first=True, norm_first=True) for _ in range(2)
        )
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 128)

    def forward(self, tokens):
        x = self.tokens(tokens) + self.positions
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1])
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return self.head(self.norm(x))


class Transformer(Task):
    """A pretrained two-block transformer that predicts the next byte of WikiText-2."""

    steps, batch_size, pretraining = 500, 16, (4000, 1e-2)
    start_seed = 1  # pre-training varies by ten points between seeds, which would hide the methods' own spread
    context = 48

    def build(self):
        return ByteTransformer()

    @functools.cached_property
    def splits(self):
        def windows(name):
            text = torch.tensor(list((common.data_folder() / "wikitext-2" / name).read_bytes())).clamp_max(127)
            rows = text.unfold(0, self.context + 1, self.context)
            return rows[:, :-1], rows[:, 1:]

        (inputs, labels), (test_inputs, test_labels) = windows("valid.txt"), windows("test.txt")
        return {
            "train": (inputs[1000:], labels[1000:]),
            "validation": (inputs[:1000], labels[:1000]),
            "test": (test_inputs[::10], test_labels[::10]),
        }


class DepthwiseCNN(ScratchMLP):
    """A pretrained network of three depthwise separable blocks, as in MobileNet, on Fashion-MNIST."""

    steps, batch_size, pretraining, pretrained = 200, 32, (1500, 1e-2), True
    start_seed = tuning_seeds = 1

    def build(self):
        def unit(*sizes, **options):
            return nn.Conv2d(*sizes, bias=False, **options), nn.BatchNorm2d(sizes[1]), nn.ReLU()

        layers = [*unit(1, 16, 4, stride=4)]
        for inputs, outputs, stride in (16, 32, 1), (32, 48, 2), (48, 64, 1):
            layers += [*unit(inputs, inputs, 3, stride=stride, padding=1, groups=inputs), *unit(inputs, outputs, 1)]
        model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))
        return model.to(memory_format=torch.channels_last)

    def prepare(self, inputs, generator=None):
        return inputs.view(-1, 1, 28, 28)


class ByteGRU(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens, self.gru, self.head = nn.Embedding(128, 32), nn.GRU(32, 64, batch_first=True), nn.Linear(64, 128)

    def forward(self, tokens):
        return self.head(self.gru(self.tokens(tokens))[0])


class GRU(Transformer):
    """A pretrained GRU that predicts the next byte of WikiText-2."""

    steps, batch_size, pretraining, context = 200, 32, (1500, 1e-2), 16

    def build(self):
        return ByteGRU()


HELD_OUT = {"depthwise": DepthwiseCNN(), "gru": GRU()}
"""No default of qadmm may be chosen on these. They show whether its lead holds elsewhere."""
TASKS = {
    "mlp-scratch": ScratchMLP(),
    "mlp": PretrainedMLP(),
    "mlp-plain": PlainMLP(),
    "transformer": Transformer(),
    "resnet20": ResNet(),
    **HELD_OUT,
}
