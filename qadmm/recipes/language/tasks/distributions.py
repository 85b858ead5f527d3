"""A model's output distributions, stored compactly so that other models can be compared with it after it is gone."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

_WHOLE = 1024  # classes, up to which all are stored
_TOP, _DRAWS = 256, 128
_IMPOSSIBLE = -1e4  # stands for the logarithm of 0


class Distributions(NamedTuple):
    """One distribution for each row, on the CPU.

    Of a large vocabulary only the likeliest tokens are kept, with the mass of all others and a stratified sample of
    them. The sample estimates the small part of a KL divergence that lies within that tail.
    """

    values: Tensor
    """Log-probabilities."""
    classes: Tensor | None = None
    """Those that `values` belong to: the likeliest in order, and then the sample. None stands for all."""
    tail: Tensor | None = None
    """The logarithm of the tail's mass."""

    @classmethod
    def of(cls, values: Tensor) -> Self:
        """From [rows, classes] log-probabilities."""
        if values.shape[1] <= _WHOLE:
            return cls(values.cpu())
        top = values.topk(_TOP).indices
        others = values.scatter(1, top, -torch.inf)
        cumulative = others.softmax(1).cumsum(1)
        quantiles = (torch.arange(_DRAWS, device=values.device) + 0.5) / _DRAWS * cumulative[:, -1:]
        drawn = torch.searchsorted(cumulative, quantiles).clamp_max(values.shape[1] - 1)
        classes = torch.cat([top, drawn], 1)
        return cls(values.gather(1, classes).cpu(), classes.int().cpu(), others.logsumexp(1).cpu())

    @property
    def likeliest(self) -> Tensor:
        return self.values.argmax(1) if self.classes is None else self.classes[:, 0].long()

    def divergence(self, other: Tensor) -> Tensor:
        """KL(these ‖ other) for each row, in nats. `other` is whole log-probabilities, on any device."""
        if self.classes is None or self.tail is None:
            return _terms(self.values, other.cpu()).sum(1)
        classes = self.classes.to(other.device, torch.long)
        values = other.gather(1, classes).cpu()
        tail = other.scatter(1, classes[:, :_TOP], -torch.inf).logsumexp(1).cpu()
        ratios = (values - self.values)[:, _TOP:] - (tail - self.tail)[:, None]
        within = (ratios.clamp_max(30).expm1() - ratios).mean(1)  # the first term has a mean of 0, and cancels noise
        return _terms(self.values, values)[:, :_TOP].sum(1) + _terms(self.tail, tail) + self.tail.exp() * within


def log_probabilities(logits: Tensor) -> Tensor:
    """In float32, and finite unless a logit is NaN or +inf. A single logit is a sigmoid's, so it gives two classes."""
    logits = logits.float()
    if logits.shape[1] == 1:
        logits = torch.cat([torch.zeros_like(logits), logits], 1)
    return logits.log_softmax(1).clamp_min_(_IMPOSSIBLE)


def _terms(first: Tensor, second: Tensor) -> Tensor:
    return first.exp() * (first - second)
