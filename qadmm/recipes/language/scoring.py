"""Compares a quantized language model with the float one on held-out text."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qadmm.errors import QadmmError

_ROWS = 256  # positions at a time, since each has a float32 log-probability for every token of the vocabulary


class Scores(NamedTuple):
    """Means over every position that has a next token."""

    kl: float
    """KL(float ‖ quantized), in nats."""
    agreement: float
    """The share of positions at which both models find the same token most likely."""
    perplexity: float
    float_perplexity: float


def batches_of(windows: Tensor, size: int) -> list[dict[str, Any]]:
    return [{"input_ids": rows, "use_cache": False} for rows in windows.split(size)]


@torch.no_grad()
def compare(float_model: Any, quantized: Any, batches: list[dict[str, Any]], device: torch.device) -> Scores:
    totals, count = torch.zeros(4, dtype=torch.float64, device="cpu"), 0
    for batch in tqdm(batches, desc="Measuring", unit="batch", leave=False, disable=None):
        tokens = batch["input_ids"].to(device)
        both = [model(**batch | {"input_ids": tokens}).logits for model in (float_model, quantized)]
        for reference, logits, following in zip(both[0][:, :-1], both[1][:, :-1], tokens[:, 1:], strict=True):
            for piece in zip(reference.split(_ROWS), logits.split(_ROWS), following.split(_ROWS), strict=True):
                totals += _sums(*piece).cpu()
            count += len(following)
    kl, agreement, loss, float_loss = (totals / count).tolist()
    if not all(map(math.isfinite, (kl, loss, float_loss))):
        which = "quantized" if math.isfinite(float_loss) else "float"
        raise QadmmError(
            f"The {which} model's output has NaN or infinity in {float_model.dtype}. "
            "If its weights are sound, give --set precision=float32."
        )
    return Scores(max(kl, 0.0), agreement, _perplexity(loss), _perplexity(float_loss))


def _sums(reference: Tensor, logits: Tensor, following: Tensor) -> Tensor:
    wanted, given = reference.float().log_softmax(-1), logits.float().log_softmax(-1)
    kl = (wanted.exp() * (wanted - given)).where(wanted > -math.inf, 0).sum()
    agreeing = (wanted.argmax(-1) == given.argmax(-1)).sum()
    return torch.stack([kl, agreeing, *(-one.gather(1, following[:, None]).sum() for one in (given, wanted))])


def _perplexity(loss: float) -> float:
    return math.exp(min(loss, 700))  # JSON has no infinity
