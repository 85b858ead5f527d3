"""The panel's cells. Each quantizes one model from one kind of data, and is scored on several."""

import copy
import statistics
import time
from functools import cache
from typing import NamedTuple

import torch
from torch.nn import functional as F

import qadmm
from benchmarks.calibration import tasks
from benchmarks.panel import methods, texts
from benchmarks.panel.slices import HELD_OUT, SLICES
from qadmm.grids import as_grid

_ENDS = {"resnet20": ("conv1", "linear"), "resnet18": ("conv1", "fc")}
"""The first and the last layer, which stay at 8 bits."""


class Cell(NamedTuple):
    model: str
    grid: str
    data: str

    @property
    def peer(self) -> str:
        """llama.cpp has neither integer grids nor these other models."""
        return "release" if self.grid.startswith("int") else "llama.cpp"

    def quantized(self, method: str, **options):
        """A function that gives the error on each kind of data in a split, and the CPU seconds that quantizing took."""
        prepare = _language if self.model in SLICES else _encoder if self.model == "minilm" else _classifier
        quantize, score = prepare(self, method, options)
        start = time.process_time()
        quantize()
        return score, round(time.process_time() - start)


CELLS = [
    *(Cell(name, grid, data) for data in ("own", "encyclopedia") for grid in ("q2_k", "iq4_nl") for name in SLICES),
    Cell("gemma3", "int2", "encyclopedia"),
    Cell("minilm", "int3", "encyclopedia"),
    Cell("resnet20", "int2", "images"),
    Cell("lite0", "int4", "images"),
    Cell("resnet18", "int2", "images"),
]
MODELS = [name for name in dict.fromkeys(cell.model for cell in CELLS) if name not in HELD_OUT]


def _language(cell: Cell, method: str, options: dict):
    """The error is the KL divergence from the float model."""
    part, quantize = SLICES[cell.model], methods.llama_quantize if method == "llama.cpp" else methods.calibrate
    model = part.model(cell.data, as_grid(cell.grid).block_size)
    batches = list(part.text(cell.data, "calibration")["inputs"].split(4))
    return (
        lambda: quantize(model, part.layers(model), batches, cell.grid, **options),
        lambda split: {kind: part.divergence(model, kind, split) for kind in texts.KINDS},
    )


def _encoder(cell: Cell, method: str, options: dict):
    """The error is 1 - cosine between the embeddings of passages, which are cut to 64 tokens."""
    from transformers import AutoTokenizer

    exact, tokenizer = _task(tasks.MiniLM).float_model, AutoTokenizer.from_pretrained(tasks.MiniLM.source)
    model = copy.deepcopy(exact)

    def batch(passages: list[str]) -> dict:
        return dict(tokenizer(passages, padding=True, truncation=True, max_length=64, return_tensors="pt"))

    @torch.no_grad()
    def error(kind: str, split: str) -> float:
        inputs = batch(texts.passages(kind, split, 48))
        pooled = (
            (one(**inputs).last_hidden_state * inputs["attention_mask"][..., None]).sum(1) for one in (model, exact)
        )
        return 1 - float(F.cosine_similarity(*pooled).mean())

    passages = texts.passages(cell.data, "calibration", 128)
    batches = [batch(passages[start : start + 16]) for start in range(0, len(passages), 16)]
    return (
        lambda: qadmm.calibrate(model, batches, cell.grid, progress=False, **options),
        lambda split: {kind: error(kind, split) for kind in texts.KINDS},
    )


def _classifier(cell: Cell, method: str, options: dict):
    """The error is the KL divergence. ResNet-20's varies by 5% with the images, so it is a mean of three draws."""
    task, is_resnet = _task(tasks.TASKS[cell.model]), cell.model == "resnet20"
    runs = [(task.model(), task.batches(draw)) for draw in range(3 if is_resnet else 1)]
    grids = {"*": cell.grid} | dict.fromkeys(_ENDS.get(cell.model, ()), "int8")
    return (
        lambda: [qadmm.calibrate(model, batches, grids, progress=False, **options) for model, batches in runs],
        lambda split: {"images": statistics.mean(task.score(model, split)["kl"] for model, _ in runs)},
    )


@cache
def _task(kind: type[tasks.Task]) -> tasks.Task:
    return kind()
