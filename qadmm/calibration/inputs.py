"""A layer's inputs as the rows that its weight matrix multiplies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from qadmm.errors import QadmmError


@dataclass(frozen=True)
class Window:
    """The geometry of a convolution. `padding` has a (before, after) pair for each spatial axis."""

    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    padding: tuple[tuple[int, int], ...]
    groups: int
    transposed: bool = False

    def patches(self, images: Tensor) -> Tensor:
        """View the padded images as [batch, *positions, channels, *kernel]."""
        axes = len(self.kernel)
        images = images if images.dim() == axes + 2 else images.unsqueeze(0)
        if self.transposed:
            images = _spread(images, self.stride)
        images = F.pad(images, [side for pair in reversed(self.padding) for side in pair])
        for axis, (size, stride, dilation) in enumerate(zip(self.kernel, self.stride, self.dilation, strict=True)):
            images = images.unfold(2 + axis, dilation * (size - 1) + 1, 1 if self.transposed else stride)
            images = images[..., ::dilation]
        return images.movedim(1, 1 + axes)

    def positions(self, images: Tensor) -> int:
        """How many patches the images hold."""
        return math.prod(self.patches(images.new_empty(images.shape, device="meta")).shape[: 1 + len(self.kernel)])

    def rows(self, patches: Tensor, index: Tensor) -> Tensor:
        """Copy the patches at these flat positions into [groups, rows, inputs]."""
        axes = len(self.kernel)
        where = []
        for size in reversed(patches.shape[: 1 + axes]):
            where.append(index % size)
            index = index // size
        chosen = patches[tuple(reversed(where))]
        if self.transposed:
            chosen = chosen.flip(tuple(range(-axes, 0)))
        return chosen.reshape(len(chosen), self.groups, -1).transpose(0, 1)


def _spread(images: Tensor, stride: Sequence[int]) -> Tensor:
    """Put zeros between the pixels, which makes a transposed convolution an ordinary one with a flipped kernel."""
    sizes = [(size - 1) * step + 1 for size, step in zip(images.shape[2:], stride, strict=True)]
    spread = images.new_zeros((*images.shape[:2], *sizes))
    spread[tuple(slice(None, None, step) for step in (1, 1, *stride))] = images
    return spread


@dataclass(frozen=True, eq=False)
class Use:
    """One product of a weight with its inputs.

    Several `inputs` each feed an equal share of the output channels, as in attention's packed projection.
    """

    name: str
    inputs: tuple[Tensor, ...]
    window: Window | None = None

    def check(self, width: int) -> None:
        """Refuse inputs that do not fit a weight with rows of this width. The product has not been tried yet."""
        axis, expected = -1, width
        if self.window is not None:
            axis, expected = -1 - len(self.window.kernel), width // math.prod(self.window.kernel) * self.window.groups
        for x in self.inputs:
            if x.dim() < -axis or x.shape[axis] != expected:
                raise QadmmError(
                    f"{self.name} takes {expected} inputs, but a batch gives it the shape {tuple(x.shape)}."
                )

    def matches(self, other: "Use") -> bool:
        """Tell whether the rows of two uses can be compared one to one."""
        return self.name == other.name and [x.shape for x in self.inputs] == [x.shape for x in other.inputs]


def token_rows(tokens: Tensor, mask: Tensor | None) -> Tensor:
    """Flatten to [1, rows, inputs], without the tokens that a [batch, length] mask marks as padding."""
    if mask is not None and tokens.shape[:-1] == mask.shape:
        return tokens[mask.to(tokens.device, torch.bool)].unsqueeze(0)
    return tokens.reshape(1, -1, tokens.shape[-1])
