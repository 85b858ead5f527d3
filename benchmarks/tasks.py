"""The training tasks on which methods are compared. Every method sees the same start, batches and BatchNorm refresh."""

import functools
import os
from pathlib import Path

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
    autocast = False
    decay = True
    calibration_batches = refresh_batches = 20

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
        for inputs, labels in self.batches(steps, seed):
            optimizer.zero_grad()
            with torch.autocast("cpu", enabled=self.autocast):
                logits = model(inputs)
            functional.cross_entropy(logits.float().flatten(0, -2), labels.flatten()).backward()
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

    def build(self):
        return nn.Sequential(*(layer for layer in mlp([64, 64]) if not isinstance(layer, nn.BatchNorm1d)))


class ResNet(Task):
    """The pretrained ResNet-20 on CIFAR-10 (JPEG), with flips."""

    steps, batch_size, autocast = 300, 64, True
    calibration_batches = 8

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

    def build(self):
        return ByteTransformer()

    @functools.cached_property
    def splits(self):
        def windows(name):
            text = torch.tensor(list((common.data_folder() / "wikitext-2" / name).read_bytes())).clamp_max(127)
            rows = text.unfold(0, 49, 48)
            return rows[:, :-1], rows[:, 1:]

        (inputs, labels), (test_inputs, test_labels) = windows("valid.txt"), windows("test.txt")
        return {
            "train": (inputs[1000:], labels[1000:]),
            "validation": (inputs[:1000], labels[:1000]),
            "test": (test_inputs[::10], test_labels[::10]),
        }


TASKS = {
    "mlp-scratch": ScratchMLP(),
    "mlp": PretrainedMLP(),
    "mlp-plain": PlainMLP(),
    "transformer": Transformer(),
    "resnet20": ResNet(),
}
