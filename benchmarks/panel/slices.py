"""A few late blocks of a language model, which cost little since the blocks before them run only once."""

import copy
import os
from dataclasses import dataclass
from functools import cache, cached_property

import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.common import RUNS, stored
from benchmarks.panel import texts

LENGTH = 256
WINDOWS = {"calibration": 32, "validation": 4, "test": 8}
OWN_WINDOWS = 64
_CLASSES = 6144
_VOTERS = 1024  # the positions whose predictions choose those classes


@dataclass(frozen=True)
class Slice:
    """Blocks `start` to `stop` of a model, with the blocks after them and the output layer."""

    name: str
    source: str
    blocks: str
    start: int
    stop: int

    @cached_property
    def whole(self):
        return transformers.AutoModelForCausalLM.from_pretrained(self._path, dtype=torch.float32).eval()

    @cached_property
    def tokenizer(self):
        return transformers.AutoTokenizer.from_pretrained(self._path)

    @property
    def _path(self) -> str:
        if self.source.startswith("$") and self.source[1:] not in os.environ:
            raise SystemExit(f"Set {self.source[1:]} to a transformers folder or a hub name of {self.name}.")
        return os.path.expandvars(self.source)

    def tokens(self, kind: str, split: str) -> Tensor:
        """The kind "own" is the model's own text."""
        if kind != "own":
            return texts.windows(self.tokenizer, kind, split, WINDOWS[split], LENGTH)

        def sample() -> Tensor:
            from qadmm.sampling import sample_batches  # the earlier release reads what today's has stored

            batches = sample_batches(self.whole, self.tokenizer, OWN_WINDOWS * LENGTH, length=LENGTH)
            return torch.cat([batch["input_ids"] for batch in batches])

        return _stored(f"{self.name}-own", sample)

    @cache  # noqa: B019  (a slice lives as long as the process)
    def text(self, kind: str, split: str) -> dict[str, Tensor]:
        """The slice's inputs, the float model's last hidden states, and an output layer for this text."""

        @torch.no_grad()
        def make() -> dict[str, Tensor]:
            inputs = torch.cat([self._inputs(part) for part in self.tokens(kind, split).split(4)])
            rest = self._rest()
            ends = torch.cat([rest(part) for part in inputs[:8].split(4)])
            return {"inputs": inputs, "ends": ends} | _sampled_classes(ends, self.whole.get_output_embeddings().weight)

        return _stored(f"{self.name}-{self.start}-{kind}-{split}", make)

    def model(self, kind: str, block_size: int = 1) -> nn.Module:
        """A new float slice, to calibrate on `kind`. Zeros pad the rows of its layers to whole blocks."""
        rest, text = self._rest(), self.text(kind, "calibration")
        for name in self.layers(rest):
            parent, _, child = name.rpartition(".")
            setattr(rest.get_submodule(parent), child, _Padded(rest.get_submodule(name), block_size))
        head = nn.Linear(*text["weight"].shape[::-1])
        head.load_state_dict({"weight": text["weight"], "bias": text["bias"]})
        return nn.Sequential(rest, head).eval().requires_grad_(False)

    def layers(self, model: nn.Module) -> list[str]:
        """The names of the layers to quantize."""
        blocks = [f".{self.blocks}.{index}." for index in range(self.start, self.stop)]
        kinds = nn.Linear, transformers.pytorch_utils.Conv1D
        return [name for name, one in model.named_modules() if isinstance(one, kinds) and any(map(name.count, blocks))]

    @torch.no_grad()
    def divergence(self, model: nn.Module, kind: str, split: str) -> float:
        text, total = self.text(kind, split), 0.0
        for inputs, ends in zip(text["inputs"].split(2), text["ends"].split(2), strict=True):
            ours, true = (F.linear(x, text["weight"], text["bias"]).log_softmax(-1) for x in (model[0](inputs), ends))
            total += float((true.exp() * (true - ours)).sum())
        return total / text["ends"].shape[:2].numel()

    def _rest(self) -> nn.Module:
        base = self.whole.base_model
        skipped = [base.get_input_embeddings(), *getattr(base, self.blocks)[: self.start]]
        base = copy.deepcopy(base, {id(module): _Skipped() for module in skipped})
        if hasattr(base, "wpe"):  # GPT-2's positions are in the inputs already
            base.wpe.weight.data.zero_()
        return _Rest(base)

    def _inputs(self, tokens: Tensor) -> Tensor:
        def stop(module, args):
            raise StopIteration(args[0])

        with getattr(self.whole.base_model, self.blocks)[self.start].register_forward_pre_hook(stop):
            try:
                self.whole.base_model(tokens, use_cache=False)
            except StopIteration as arrival:
                return arrival.value
        raise AssertionError("The slice did not run.")


class _Skipped(nn.Module):
    def forward(self, hidden, *args, **kwargs):
        return hidden


class _Rest(nn.Module):
    def __init__(self, base: nn.Module) -> None:
        super().__init__()
        self.base = base

    def forward(self, hidden):
        return self.base(inputs_embeds=hidden, use_cache=False).last_hidden_state


class _Padded(nn.Linear):
    def __init__(self, layer: nn.Module, block_size: int) -> None:
        weight = layer.weight if isinstance(layer, nn.Linear) else layer.weight.T
        self.extra = -weight.shape[1] % block_size
        super().__init__(weight.shape[1] + self.extra, len(weight), device="meta")
        self.weight, self.bias = nn.Parameter(F.pad(weight, (0, self.extra)).contiguous()), layer.bias

    def forward(self, inputs):
        return super().forward(F.pad(inputs, (0, self.extra)) if self.extra else inputs)


def _sampled_classes(ends: Tensor, weight: Tensor) -> dict[str, Tensor]:
    """An importance sample of the output layer's rows, which holds every token that is likely somewhere.

    The bias makes a rarer token stand for those that were left out, so sums over the vocabulary are unbiased.
    """
    generator, rows = torch.Generator().manual_seed(0), ends.flatten(0, 1)
    rows = rows[torch.randperm(len(rows), generator=generator)[:_VOTERS]]
    sizes = sum((part @ weight.T).softmax(1).square().sum(0) for part in rows.split(128)).sqrt()
    for _ in range(50):
        sizes = sizes * (_CLASSES / sizes.clamp_max(1).sum())
    kept = torch.rand(len(sizes), generator=generator) < sizes
    return {"weight": weight.detach()[kept], "bias": -sizes[kept].clamp_max(1).log()}


def _stored(name: str, make):
    return stored(RUNS / "panel" / f"{name}.pt", make)


SLICES = {
    one.name: one
    for one in (
        Slice("smollm2", "HuggingFaceTB/SmolLM2-135M-Instruct", "layers", 23, 26),
        Slice("distilgpt2", "distilbert/distilgpt2", "h", 3, 5),
        Slice("gemma3", "$GEMMA3_270M", "layers", 13, 16),
        Slice("pythia", "EleutherAI/pythia-160m", "layers", 8, 10),
    )
}
HELD_OUT = ("pythia",)
"""No default may be chosen on these."""
