"""How far a model is from the float one, in the terms of each task."""

import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from qadmm.recipes.language import models
from qadmm.recipes.language.source import Source
from qadmm.recipes.language.tasks.distributions import Distributions, log_probabilities
from qadmm.recipes.language.tasks.examples import Batch, generate

Figures = dict[str, Tensor]
"""Each has one entry for each token, example or label that is compared."""

_PIECE = 256  # rows at a time, since each has a float32 log-probability for every token of the vocabulary
_NEIGHBOURS = 10


class Measure(ABC):
    """Records one model's outputs, and later compares another's with them. Only one model need be in memory."""

    distance: ClassVar[str] = "kl"
    """The figure that is 0 for equal outputs, and grows with the square of a small error."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @abstractmethod
    def record(self, model: Any, batch: Batch) -> Any: ...

    @abstractmethod
    def compare(self, recorded: Any, model: Any, batch: Batch) -> Figures: ...

    @abstractmethod
    def summarize(self, figures: Figures) -> dict[str, float]: ...

    @contextmanager
    def objective(self, model: Any) -> Iterator[None]:
        """Make the model return what is measured, so that calibration and training aim at that."""
        yield


class Classes(Measure):
    """The KL divergence and the top class of each example or, where the model has them, of each token or frame."""

    def record(self, model: Any, batch: Batch) -> list[Distributions]:
        return [Distributions.of(piece) for piece in self._pieces(model, batch)]

    def compare(self, recorded: list[Distributions], model: Any, batch: Batch) -> Figures:
        pairs = zip(recorded, self._pieces(model, batch), strict=True)
        return joined([_differences(expected, piece) for expected, piece in pairs])

    def summarize(self, figures: Figures) -> dict[str, float]:
        kl = figures["kl"].clamp_min(0)
        return {"kl": _mean(kl), "kl_99": kl.quantile(0.99).item(), "agreement": _mean(figures["agreement"])}

    def _pieces(self, model: Any, batch: Batch) -> Iterator[Tensor]:
        for rows in self._rows(model(**batch).logits, batch):
            yield from map(log_probabilities, rows.split(_PIECE))

    def _rows(self, logits: Tensor, batch: Batch) -> list[Tensor]:
        """The logits that count, as matrices."""
        mask = batch.get("attention_mask")
        if logits.dim() == 3 and mask is not None and mask.shape == logits.shape[:2]:
            logits = logits[mask.to(logits.device, torch.bool)]
        is_multi_label = getattr(self.source.config, "problem_type", None) == "multi_label_classification"
        return [logits.reshape(-1, 1 if is_multi_label else logits.shape[-1])]


class Rankings(Classes):
    """For a model with one score for each example, such as a reranker: how often two examples keep their order."""

    def compare(self, recorded: list[Distributions], model: Any, batch: Batch) -> Figures:
        given, wanted = torch.cat(list(self._pieces(model, batch))).cpu(), torch.cat([one.values for one in recorded])
        return _differences(Distributions(wanted), given) | {"score": given.diff()[:, 0], "float": wanted.diff()[:, 0]}

    def summarize(self, figures: Figures) -> dict[str, float]:
        summary = {key: value for key, value in super().summarize(figures).items() if key != "agreement"}
        given, wanted = ((scores[:, None] - scores).sign() for scores in (figures["score"], figures["float"]))
        return summary | {"same_order": _mean((given == wanted)[wanted != 0]) if wanted.any() else 1.0}


class MaskedTokens(Classes):
    def _rows(self, logits: Tensor, batch: Batch) -> list[Tensor]:
        return [logits[(batch["input_ids"] == self.source.tokenizer.mask_token_id).to(logits.device)]]


class NextTokens(Classes):
    """Every position that has a next token counts."""

    def record(self, model: Any, batch: Batch) -> list[tuple[Distributions, Tensor]]:  # type: ignore[override]
        return [(Distributions.of(piece), loss) for piece, loss in self._with_losses(model, batch)]

    def compare(self, recorded: list[Any], model: Any, batch: Batch) -> Figures:
        pairs = zip(recorded, self._with_losses(model, batch), strict=True)
        return joined([_differences(old[0], new[0]) | {"loss": new[1], "float_loss": old[1]} for old, new in pairs])

    def summarize(self, figures: Figures) -> dict[str, float]:
        perplexity, float_perplexity = (  # JSON has no infinity
            math.exp(min(_mean(figures[key]), 700)) for key in ("loss", "float_loss")
        )
        return super().summarize(figures) | {"perplexity": perplexity, "float_perplexity": float_perplexity}

    def _rows(self, logits: Tensor, batch: Batch) -> list[Tensor]:
        return list(logits[:, :-1])

    def _with_losses(self, model: Any, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        following = (piece for row in batch["input_ids"][:, 1:] for piece in row.split(_PIECE))
        for piece, tokens in zip(self._pieces(model, batch), following, strict=True):
            yield piece, -piece.gather(1, tokens.to(piece.device)[:, None])[:, 0].cpu()


class GeneratedText(Classes):
    """The KL divergence along the float model's greedy output, and how much of that text the model writes too."""

    def compare(self, recorded: list[Distributions], model: Any, batch: Batch) -> Figures:
        inputs = {key: value for key, value in batch.items() if not key.startswith("decoder_")}
        wanted, given = (
            self.source.tokenizer.batch_decode(tokens.cpu(), skip_special_tokens=True)
            for tokens in (batch["decoder_input_ids"], generate(model, inputs))
        )
        pairs = zip(wanted, given, strict=True)
        words = torch.tensor([difflib.SequenceMatcher(None, a.split(), b.split(), False).ratio() for a, b in pairs])
        return super().compare(recorded, model, batch) | {"same_text": words == 1, "same_words": words}

    def summarize(self, figures: Figures) -> dict[str, float]:
        return super().summarize(figures) | {key: _mean(figures[key]) for key in ("same_text", "same_words")}

    def _rows(self, logits: Tensor, batch: Batch) -> list[Tensor]:
        return [logits[:, :-1][batch["decoder_attention_mask"][:, 1:].to(logits.device, torch.bool)]]


class Embeddings(Measure):
    """The cosine with the float embedding, and the overlap of each text's nearest neighbours among the others."""

    distance = "cosine_distance"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._embed = models.embedder(source)

    def record(self, model: Any, batch: Batch) -> Tensor:
        states = model(**batch).last_hidden_state
        return F.normalize(self._embed(states, batch["attention_mask"].to(states.device)).float()).cpu()

    def compare(self, recorded: Tensor, model: Any, batch: Batch) -> Figures:
        given = self.record(model, batch)
        return {self.distance: (given - recorded).square().sum(1) / 2, "embedding": given, "float": recorded}

    def summarize(self, figures: Figures) -> dict[str, float]:
        distances = figures[self.distance]
        count = min(_NEIGHBOURS, max(1, len(distances) // 4))
        given, wanted = (_neighbours(figures[key], count) for key in ("embedding", "float"))
        overlap = _mean((given[:, :, None] == wanted[:, None]).any(2))
        return {"cosine": 1 - _mean(distances), "lowest_cosine": 1 - distances.max().item(), "neighbours": overlap}

    @contextmanager
    def objective(self, model: Any) -> Iterator[None]:
        def pool(_: Any, __: Any, batch: Batch, output: Any) -> dict[str, Tensor]:
            return {"sentence_embedding": self._embed(output.last_hidden_state, batch["attention_mask"])}

        with model.register_forward_hook(pool, with_kwargs=True):
            yield


def joined(parts: list[Figures]) -> Figures:
    return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}


def _differences(expected: Distributions, given: Tensor) -> Figures:
    return {"kl": expected.divergence(given), "agreement": given.argmax(1).cpu() == expected.likeliest}


def _neighbours(embeddings: Tensor, count: int) -> Tensor:
    return (embeddings @ embeddings.T).fill_diagonal_(-torch.inf).topk(count).indices


def _mean(values: Tensor) -> float:
    return values.double().mean().item()
