"""Fine-tuning SmolLM2-135M on WikiText-2: the whole model, or only its last blocks."""

import copy
from functools import cache, cached_property

import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.calibration.tasks import shuffled, wikitext
from benchmarks.common import RUNS
from qadmm.files import atomic_write

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
LENGTH, BATCH = 128, 4
WINDOWS = {"train": 512, "validation": 32, "test": 64}
PASSAGES = {"train": ("valid", 0), "validation": ("test", 0), "test": ("test", 600_000)}
"""The file, and the first of 600,000 characters from which the windows are drawn."""
_CALIBRATION_WINDOWS = 128
_KEPT = 4  # the last blocks whose inputs are stored


class Task:
    """With `blocks`, the blocks before them run once, and the softmax is over the tokens that occur in the task."""

    def __init__(self, blocks: int | None) -> None:
        if blocks is not None and not 0 < blocks <= _KEPT:
            raise SystemExit(f"A slice has 1 to {_KEPT} blocks.")
        self.blocks = blocks

    @cached_property
    def _whole(self):
        return transformers.AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32).eval()

    @cached_property
    def _tokens(self) -> dict[str, Tensor]:
        tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
        found = {}
        for split, (file, first) in PASSAGES.items():
            tokens = tokenizer(wikitext(file)[first : first + 600_000], verbose=False)["input_ids"]
            windows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
            found[split] = windows[shuffled(len(windows), 0)[: WINDOWS[split]]]
        return found

    @cached_property
    @torch.no_grad()
    def _stored(self) -> dict:
        if not (path := RUNS / "lora" / "hidden.pt").exists():
            tokens, base = torch.cat(list(self._tokens.values())), self._whole.model
            states = [base(part, output_hidden_states=True).hidden_states[-_KEPT - 1 : -1] for part in tokens.split(8)]
            classes, labels = tokens.unique(return_inverse=True)
            head = self._whole.lm_head.weight[classes]
            with atomic_write(path) as partial:
                torch.save(
                    {"hidden": [*map(torch.cat, zip(*states, strict=True))], "labels": labels, "head": head}, partial
                )
        return torch.load(path, weights_only=True, mmap=True)

    @cache  # noqa: B019  (a task lives as long as the process)
    def data(self, split: str) -> tuple[Tensor, Tensor]:
        """The model's inputs, and the tokens as its classes."""
        if self.blocks is None:
            return self._tokens[split], self._tokens[split]
        index, sizes = list(WINDOWS).index(split), list(WINDOWS.values())
        return self._stored["hidden"][-self.blocks].split(sizes)[index], self._stored["labels"].split(sizes)[index]

    def model(self) -> nn.Module:
        """A new float model. The weights to quantize and to adapt are those of the modules called *_proj."""
        base = self._whole.model
        if self.blocks is None:
            return _Model(copy.deepcopy(base), self._whole.lm_head.weight)
        left_out = [base.embed_tokens, *base.layers[: -self.blocks]]
        base = copy.deepcopy(base, {id(module): None for module in left_out})
        base.layers = base.layers[-self.blocks :]
        return _Model(base, self._stored["head"])

    def calibration(self) -> list[Tensor]:
        return list(self.data("train")[0][:_CALIBRATION_WINDOWS].split(8))

    def batches(self, steps: int, seed: int):
        inputs, labels = self.data("train")
        generator = torch.Generator().manual_seed(seed)
        order = torch.cat([torch.randperm(len(inputs), generator=generator) for _ in range(steps)])
        return [(inputs[rows], labels[rows]) for rows in order.split(BATCH)[:steps]]

    @torch.no_grad()
    def score(self, model: nn.Module, split: str) -> float:
        parts = list(zip(*(one.split(BATCH) for one in self.data(split)), strict=True))
        return sum(float(loss(model.eval(), *part)) for part in parts) / len(parts)


def loss(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(model(inputs)[:, :-1].flatten(0, 1), labels[:, 1:].flatten())


class _Model(nn.Module):
    def __init__(self, base: nn.Module, head: Tensor) -> None:
        super().__init__()
        self.base = base
        self.register_buffer("head", head.detach(), persistent=False)

    def forward(self, inputs):
        given = {"inputs_embeds" if inputs.is_floating_point() else "input_ids": inputs}
        return F.linear(self.base(**given, use_cache=False).last_hidden_state, self.head)
