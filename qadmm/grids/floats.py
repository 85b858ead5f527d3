"""The 8-bit floating-point numbers of FP8 weights and of NVFP4's scales."""

from typing import Any

import torch
from torch import Tensor

from qadmm.grids.codebook import Codebook

E4M3_MAX = 448.0
_LEAST_NORMAL = 2.0**-6
_MAGNITUDES = [m * 2.0**-9 for m in range(8)] + [(8 + m) * 2.0 ** (e - 9) for e in range(15) for m in range(8)][:-1]


class Float8(Codebook):
    """The finite E4M3 numbers times a fitted scale. Arithmetic finds the nearest, so no device needs the dtype."""

    def __init__(self) -> None:
        super().__init__(sign * magnitude for sign in (1, -1) for magnitude in _MAGNITUDES)

    @property
    def name(self) -> str:
        return "fp8"

    @property
    def spacing(self) -> float:
        """That around a typical weight, a fifth of the largest. Training measures its steps in this."""
        return 8.0

    def to_json(self) -> dict[str, Any]:
        return {"kind": "fp8"}

    def project_(self, z: Tensor) -> Tensor:
        step = _step(z.clamp_(-E4M3_MAX, E4M3_MAX))
        return z.div_(step).round_().mul_(step)

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        step = _step(z.clamp_(-E4M3_MAX, E4M3_MAX))
        middle = torch.floor(z.div_(step), out=spare).add_(0.5)
        return z.sub_(middle).mul_(1 / softness).clamp_(-0.5, 0.5).add_(middle).mul_(step)

    def encode(self, z: Tensor) -> Tensor:
        levels = self.project(z).float()
        size = levels.abs()
        rank = torch.where(size < _LEAST_NORMAL, size * 2**9, (size.view(torch.int32) >> 20) - 120 * 8)
        return rank.copysign_(levels).add_(len(_MAGNITUDES) - 1).to(self.code_dtype)


def leading_power_of_two(values: Tensor) -> Tensor:
    """The largest power of two that is at most each magnitude, in float32."""
    return (values.float().view(torch.int32) & 0x7F800000).view(torch.float32)


def _step(z: Tensor) -> Tensor:
    return leading_power_of_two(z).clamp_min_(_LEAST_NORMAL).mul_(1 / 8)
