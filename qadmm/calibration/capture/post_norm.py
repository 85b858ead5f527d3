"""Recognises an RMS norm between a layer and the residual stream, as Gemma and OLMo have, from its values."""

import torch
from torch import Tensor

_FEWEST_ROWS, _MOST_ROWS = 4, 64
_TOLERANCE = 0.03  # bfloat16 rounds by 0.4% at each step


def first_rows(tensor: Tensor) -> Tensor:
    """A copy of as many rows as `norm_gain` needs."""
    return tensor.detach().reshape(-1, tensor.shape[-1])[:_MOST_ROWS].to(torch.float32, copy=True)


def norm_gain(outputs: Tensor, added: Tensor) -> Tensor | None:
    """The vector b for which each row of `added` is b ⊙ y / rms(y), with y that row of `outputs`, if there is one."""
    if len(outputs) < _FEWEST_ROWS or outputs.shape != added.shape:
        return None
    unit = outputs / outputs.square().mean(1, keepdim=True).sqrt().clamp_min(1e-30)
    gain = (unit * added).sum(0) / unit.square().sum(0).clamp_min(1e-30)
    return gain if (unit * gain - added).norm() < _TOLERANCE * added.norm() else None
