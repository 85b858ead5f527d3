"""The data of each task but language modelling: read from the user's files, and split into batches."""

import hashlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qadmm.errors import QadmmError
from qadmm.recipes.data.samples import read_audio, read_images, read_pairs, read_texts, read_texts_or_pairs
from qadmm.recipes.language.config import RecipeConfig
from qadmm.recipes.language.source import Source, explained

Batch = dict[str, Any]
Remember = Callable[[Callable[[], dict[str, Tensor]]], dict[str, Tensor]]
"""Calls a function that takes long, or gives what it returned before the run was broken off."""

GIVEN = "your data"
"""The kind of held-out data that comes from --data."""

_FEWEST = 16
_HELD_OUT_PART = 4  # of few examples, one in so many is held out
_MASKED_SHARE = 0.15
_NEW_TOKENS = 64
_LARGEST_SIDE = 512  # to which images are scaled down while they wait for the processor


class BatchSets(NamedTuple):
    calibration: list[Batch]
    training: list[Batch]
    """What calibration has not seen comes first, since it teaches more, and it alone can judge the start."""
    held_out: dict[str, list[Batch]]
    """By kind of data."""


class Positions(NamedTuple):
    """About how many tokens, patches or frames cross the model."""

    calibration: int
    batch: int
    held_out: int
    written: int = 0
    """Those that the model generates first."""
    written_length: int = 0


class Draw(NamedTuple):
    """How much is drawn from the data. A resumed run keeps it, so that it holds out the same examples."""

    steps: int
    """Of training, for which further data is drawn."""
    is_whole: bool = False
    """Whether a text is read whole first, as it was up to version 2 of the checkpoint."""


class Examples(ABC):
    """A task's data. The constructor reads and checks it, and needs no weights."""

    batch_size: ClassVar[int]
    """The default."""
    amount_flag: ClassVar[str] = "--examples"

    def __init__(self, config: RecipeConfig, source: Source, empty: Any, out: Path, draw: Draw) -> None:
        """`empty` is the model on the meta device, and `out` the output folder, in which no data is looked for."""
        self.config, self.source, self.empty, self.draw = config, source, empty, draw
        self._reading: dict[str, Any] = {"column": config.data.column, "seed": config.seed, "without": out}
        self.size = config.data.batch_size or self.batch_size
        self.counts: dict[str, int] = {}
        """For the report."""
        self._read()

    @abstractmethod
    def checksum(self) -> str: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def positions(self) -> Positions: ...

    @abstractmethod
    def split(self, model: Any, device: torch.device, remember: Remember) -> BatchSets:
        """The batches, on the CPU. The float model writes some of them."""

    @abstractmethod
    def _read(self) -> None: ...

    def _context(self) -> int:
        asked = self.config.data.context
        limits = [getattr(self.source.config.get_text_config(), "max_position_embeddings", None)]
        return min([asked, *(limit for limit in limits if limit and limit > 0)])

    def _check_tokens(self, batches: Sequence[Tensor]) -> None:
        known = len(self.empty.get_input_embeddings().weight)
        if (highest := max(int(tokens.max()) for tokens in batches)) >= known:
            raise QadmmError(
                f"The tokenizer of {self.source.path} is not this model's: it gives the token {highest}, "
                f"and the model has {known}."
            )


class _Items(Examples):
    """Examples that are encoded one by one. An encoder-decoder's decoder gets the float model's greedy output."""

    noun: ClassVar[str]
    amounts: ClassVar[tuple[int, int]]
    """By default, to calibrate on and to hold out."""

    def checksum(self) -> str:
        digest = hashlib.sha256()
        for batch in [*self._held_out, *self._calibration]:
            for tensor in batch.values():
                digest.update(tensor.contiguous().view(torch.uint8).numpy())
        return digest.hexdigest()

    def describe(self) -> str:
        calibration, held_out = self.counts.values()
        return f"{calibration:,} {self.noun} to calibrate on and {held_out:,} held out"

    def positions(self) -> Positions:
        counts = list(map(self._positions, self._calibration))
        return Positions(sum(counts), max(counts), sum(map(self._positions, self._held_out)))

    def split(self, model: Any, device: torch.device, remember: Remember) -> BatchSets:
        batches = [*self._held_out, *self._calibration, *self._further]
        for batch in batches:  # only now, so that the checksum is the same in any precision
            batch |= {key: value.to(model.dtype) for key, value in batch.items() if value.is_floating_point()}
        if self.source.config.is_encoder_decoder:
            outputs = remember(lambda: _generate_all(model, batches, device))
            for index, batch in enumerate(batches):
                batch |= _decoder_inputs(outputs[str(index)], model.generation_config.eos_token_id)
        return BatchSets(self._calibration, self._further + self._calibration, {GIVEN: self._held_out})

    def _read(self) -> None:
        data = self.config.data
        if data.path is None:
            raise QadmmError(f"This {self.source.task} model needs --data: {self.noun} like those that it will see.")
        wanted, held_out = data.examples or self.amounts[0], data.held_out_examples or self.amounts[1]
        items = self._draw(Path(data.path), held_out + wanted + self.draw.steps * self.size)
        if len(items) < min(_FEWEST, held_out + wanted):
            raise QadmmError(f"{data.path} has {len(items)} {self.noun}, and at least {_FEWEST} are needed.")
        if len(items) < held_out + wanted:
            held_out = min(held_out, len(items) // _HELD_OUT_PART)
        parts = items[held_out : held_out + wanted], items[:held_out], items[held_out + wanted :]
        self.counts = {"calibration_examples": len(parts[0]), "held_out_examples": held_out}
        with explained(f"The processor of {self.source.path} refuses these {self.noun}"):
            self._calibration, self._held_out, self._further = map(self._batches, parts)

    def _batches(self, items: Sequence[Any]) -> list[Batch]:
        return [self._encode(items[start : start + self.size]) for start in range(0, len(items), self.size)]

    @abstractmethod
    def _draw(self, path: Path, count: int) -> list[Any]:
        """At most `count` examples, in a seeded random order."""

    @abstractmethod
    def _encode(self, items: Sequence[Any]) -> Batch: ...

    @abstractmethod
    def _positions(self, batch: Batch) -> int: ...


class Passages(_Items):
    """Texts, or pairs of texts."""

    noun, batch_size, amounts = "texts", 16, (512, 256)

    def _read(self) -> None:
        tokenizer = self.source.tokenizer
        # A decoder that classifies finds each text's last token by the padding token of its config.
        is_foreign = getattr(self.source.config.get_text_config(), "pad_token_id", None) != tokenizer.pad_token_id
        if tokenizer.pad_token is None or (is_foreign and self.source.task == "sequence-classification"):
            self.size = 1
        super()._read()
        batches = self._held_out + self._calibration + self._further
        self._check_tokens([batch["input_ids"] for batch in batches])
        tokens = torch.cat([batch["input_ids"][batch["attention_mask"].bool()] for batch in batches])
        if tokenizer.unk_token and (tokens == tokenizer.unk_token_id).sum() > len(tokens) / 2:
            raise QadmmError("The tokenizer knows less than half of this text. Does it belong to the model?")

    def _draw(self, path: Path, count: int) -> list[Any]:
        """A classifier takes pairs where the data has them, and an encoder with one score needs them."""
        if self.source.task != "sequence-classification":
            return read_texts(path, count=count, **self._reading)
        is_reranker = self.source.config.num_labels == 1 and self.source.tokenizer.sep_token is not None
        read = read_pairs if is_reranker and not self.config.data.column else read_texts_or_pairs
        return list(read(path, count=count, **self._reading))

    def _batches(self, items: Sequence[Any]) -> list[Batch]:
        """Texts of like length share a batch, which then has little padding."""
        batches = super()._batches(sorted(items, key=lambda item: len("".join(item))))
        order = torch.randperm(len(batches), generator=torch.Generator().manual_seed(self.config.seed))
        return [batches[index] for index in order]

    def _encode(self, items: Sequence[Any]) -> Batch:
        tokenizer = self.source.tokenizer
        longest = min(self._context(), tokenizer.model_max_length)
        options = {"truncation": True, "max_length": longest, "return_attention_mask": True, "return_tensors": "pt"}
        taken = inspect.signature(self.empty.forward).parameters
        return {key: x for key, x in tokenizer(list(items), padding=len(items) > 1, **options).items() if key in taken}

    def _positions(self, batch: Batch) -> int:
        return int(batch["input_ids"].numel())


class MaskedPassages(Passages):
    """Texts in which some tokens are masked, and at least one in each."""

    def _encode(self, items: Sequence[Any]) -> Batch:
        batch, tokenizer = super()._encode(items), self.source.tokenizer
        if tokenizer.mask_token_id is None:
            raise QadmmError(f"The tokenizer of {self.source.path} has no mask token, which a masked model needs.")
        tokens = batch["input_ids"]
        draws = torch.rand(tokens.shape, generator=torch.Generator().manual_seed(int(tokens.sum())))
        draws += torch.isin(tokens, torch.tensor(tokenizer.all_special_ids))
        chosen = draws <= draws.amin(1, keepdim=True).clamp_min(_MASKED_SHARE)
        return batch | {"input_ids": tokens.masked_fill(chosen, tokenizer.mask_token_id)}


class Images(_Items):
    noun, batch_size, amounts = "images", 16, (256, 256)

    def _draw(self, path: Path, count: int) -> list[Any]:
        return read_images(path, count=count, side=_LARGEST_SIDE, **self._reading)

    def _encode(self, items: Sequence[Any]) -> Batch:
        return dict(self.source.processor(list(items), return_tensors="pt"))

    def _positions(self, batch: Batch) -> int:
        pixels, patch = batch["pixel_values"], getattr(self.source.config, "patch_size", None)
        return int(pixels[:, 0].numel() // (patch if isinstance(patch, int) else 16) ** 2)


class Recordings(_Items):
    """One a batch by default, since many speech models take no mask for their padding."""

    noun, batch_size, amounts = "recordings", 1, (48, 16)

    def _draw(self, path: Path, count: int) -> list[Any]:
        return read_audio(path, count=count, rate=self.source.processor.sampling_rate, **self._reading)

    def _encode(self, items: Sequence[Any]) -> Batch:
        processor = self.source.processor
        padding = {} if hasattr(processor, "n_samples") else {"padding": True}  # Whisper's pads to a fixed length
        return dict(processor(list(items), sampling_rate=processor.sampling_rate, return_tensors="pt", **padding))

    def _positions(self, batch: Batch) -> int:
        values = next(iter(batch.values()))
        return int(values.numel() // 320 if values.dim() == 2 else len(values) * max(values.shape[1:]) // 2)


def moved(batch: Mapping[str, Any], device: torch.device) -> Batch:
    return {key: value.to(device) if isinstance(value, Tensor) else value for key, value in batch.items()}


@torch.no_grad()
def generate(model: Any, inputs: Batch) -> Tensor:
    """An encoder-decoder's greedy output, from its first token on."""
    greedy = {"do_sample": False, "num_beams": 1, "max_new_tokens": _NEW_TOKENS, "return_dict_in_generate": True}
    tokens: Tensor = model.generate(**inputs, **greedy).sequences
    return tokens


def _generate_all(model: Any, batches: Sequence[Batch], device: torch.device) -> dict[str, Tensor]:
    bar = tqdm(batches, desc="Generating", unit="batch", leave=False, disable=None)
    with explained("The float model cannot generate"):
        return {str(index): generate(model, moved(batch, device)).cpu() for index, batch in enumerate(bar)}


def _decoder_inputs(tokens: Tensor, end: int | list[int] | None) -> Batch:
    """The mask ends with the first end token. Some models start with that token too."""
    is_end = torch.isin(tokens, torch.tensor([] if end is None else end, dtype=torch.long))
    is_end[:, 0] = False
    return {"decoder_input_ids": tokens, "decoder_attention_mask": (is_end.cumsum(1) == is_end).long()}
