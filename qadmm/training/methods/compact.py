"""The dual in four bits a weight, for `compact_state`.

The dual is a running mean of x - y, so it stays within half a spacing of zero, and mostly far nearer. It is stored as
the k from -7 to 7 for which it is ±k² units. A round changes it by less than the gap to the next such value, which
plain rounding would lose. So each round shifts the rounding threshold, along a sequence that covers the unit interval
evenly, and the rounding errors cancel over the rounds.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from qadmm.admm.updates import GOLDEN_RATIO

UNITS_PER_SPACING = 100
_LARGEST = 7
_ZERO = 8


def packed_zeros(like: Tensor) -> Tensor:
    """A dual of zero for a whole weight, as [rows, bytes]."""
    rows, width = math.prod(like.shape[:1]), math.prod(like.shape[1:])
    return torch.full((rows, (width + 1) // 2), _ZERO * 17, dtype=torch.uint8, device=like.device)


def threshold(round_number: int) -> float:
    return (0.5 + round_number * GOLDEN_RATIO) % 1


def unpack(packed: Tensor, like: Tensor, unit: Tensor) -> Tensor:
    """The dual's values, shaped like a piece. `unit` is the size of a unit in each group."""
    digits = torch.cat([packed & 15, packed >> 4], 1)[:, : like.numel() // len(packed)]
    roots = digits.to(like.dtype).reshape(like.shape).sub_(_ZERO)
    return roots.mul_(roots.abs()).mul_(unit)


def pack_(packed: Tensor, dual: Tensor, unit: Tensor, shift: float) -> None:
    """Round |dual| down after adding `shift` of its gap, into `packed`. Half of each row is in the high bits."""
    size = (dual / unit).nan_to_num_(0.0).abs_().clamp_max_(_LARGEST**2)
    below = size.sqrt().floor_()
    beyond = size.addcmul_(below, below, value=-1).div_(2 * below + 1).add_(shift).floor_()
    steps = below.add_(beyond).clamp_max_(_LARGEST).copysign_(dual).add_(_ZERO)
    rows = steps.reshape(len(packed), -1)
    rows = functional.pad(rows, (0, 2 * packed.shape[1] - rows.shape[1]), value=_ZERO)
    packed.copy_(rows[:, : packed.shape[1]].add(rows[:, packed.shape[1] :], alpha=16))
