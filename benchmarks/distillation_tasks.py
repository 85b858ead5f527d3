"""The whole models of the distillation benchmark. Calibration gets all the batches that training does."""

from functools import cache, cached_property

import torch
from torch import Tensor

import qadmm
from benchmarks.calibration import tasks
from benchmarks.common import RUNS, cifar, normalize, stored
from benchmarks.panel import texts


class Task:
    steps: int
    is_mixed = True
    """Whether it trains under bfloat16 autocast, where that is fast."""

    def grids(self, grid: str) -> dict:
        return {"*": grid}


class ResNet20(Task, tasks.ResNet):
    """8 images a step, of 4,096."""

    steps = 1024

    def data(self):
        """The batches to calibrate on, to train on, and held out."""
        images = normalize(cifar("train")[0][:4352]).contiguous(memory_format=torch.channels_last)
        return images[:4096].split(256), list(images[:4096].split(8)), images[4096:].split(128)


class _ImageNet(Task):
    """4 images a step, from the even classes but for 32 that are held out. The odd classes are the test set."""

    def data(self):
        images = self.inputs(self._images(2 * tasks.shuffled(500, 0))).contiguous(memory_format=torch.channels_last)
        return images[:468].split(16), list(images[:468].split(4)), images[468:].split(16)


class Lite0(_ImageNet, tasks.Lite0):
    steps, is_mixed = 800, False  # depthwise kernels are slower in bfloat16


class ResNet18(_ImageNet, tasks.ResNet18):
    """The first and the last layer have 8 bits, as in BRECQ (Li et al.)."""

    steps = 400

    def grids(self, grid: str) -> dict:
        return {"conv1": "int8", "fc": "int8", "layer*": grid}


class SmolLM2(Task, tasks.SmolLM2):
    """1,024 tokens a step, of 65,536 that the model has written itself. It is scored on six kinds of other text."""

    steps, length = 192, 256
    _TOKENS, _HELD_OUT, _WINDOWS = 65536, 4, 8

    def grids(self, grid: str) -> dict:
        return {"model.layers.*": grid}

    def data(self):
        def sample():
            return qadmm.sample_batches(self.float_model, self._tokenizer, self._TOKENS + 1024 * self._HELD_OUT)

        batches = stored(RUNS / "distillation" / "smollm2-own.pt", sample)
        return batches[self._HELD_OUT :], batches[self._HELD_OUT :], batches[: self._HELD_OUT]

    @torch.no_grad()
    def score(self, model, split: str = "test") -> dict:
        def divergence(kind: str) -> float:
            pairs = zip(self._hidden(model, kind, split), self._float_hidden(kind, split), strict=True)
            rows = [tasks.divergences(model.lm_head(ours), self.float_model.lm_head(exact)) for ours, exact in pairs]
            return float(torch.cat(rows).mean())

        return {kind: divergence(kind) for kind in texts.KINDS}

    def _hidden(self, model, kind: str, split: str) -> Tensor:
        windows = texts.windows(self._tokenizer, kind, split, self._WINDOWS, self.length)
        return model.base_model(windows, use_cache=False).last_hidden_state

    @cache  # noqa: B019  (a task lives as long as the process)
    def _float_hidden(self, kind: str, split: str) -> Tensor:
        return self._hidden(self.float_model, kind, split)

    @cached_property
    def _tokenizer(self):
        from transformers import AutoTokenizer

        return AutoTokenizer.from_pretrained(self.source)


TASKS = {"resnet20": ResNet20, "lite0": Lite0, "resnet18": ResNet18, "smollm2": SmolLM2}
