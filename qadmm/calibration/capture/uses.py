"""A layer's inputs as the rows that its weight matrix multiplies."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
        if any(sides := [side for pair in reversed(self.padding) for side in pair]):
            images = F.pad(images, sides)
        for axis, (size, stride, dilation) in enumerate(zip(self.kernel, self.stride, self.dilation, strict=True)):
            images = images.unfold(2 + axis, dilation * (size - 1) + 1, 1 if self.transposed else stride)
            images = images[..., ::dilation]
        return images.movedim(1, 1 + axes)

    def positions(self, images: Tensor) -> int:
        """How many patches the images hold."""
        axes = len(self.kernel)
        count = math.prod(images.shape[: -axes - 1])
        geometry = zip(images.shape[-axes:], self.kernel, self.stride, self.dilation, self.padding, strict=True)
        for size, kernel, stride, dilation, sides in geometry:
            size, stride = ((size - 1) * stride + 1, 1) if self.transposed else (size, stride)
            count *= max((size + sum(sides) - dilation * (kernel - 1) - 1) // stride + 1, 0)
        return count

    def channels_last(self, outputs: Tensor) -> Tensor:
        """View the convolution's outputs as [batch, *positions, channels]."""
        return (outputs if outputs.dim() == len(self.kernel) + 2 else outputs.unsqueeze(0)).movedim(1, -1)

    def rows(self, patches: Tensor, index: Tensor) -> Tensor:
        """Copy the patches at these flat positions into [groups, rows, inputs]."""
        axes = len(self.kernel)
        chosen = take(patches, index, 1 + axes)
        if self.transposed:
            chosen = chosen.flip(tuple(range(-axes, 0)))
        return chosen.reshape(len(chosen), self.groups, -1).transpose(0, 1)


def window_of(call: Mapping[str, Any], transposed: bool) -> Window:
    """The geometry of a convolution, from its arguments by name."""
    kernel = tuple(call["weight"].shape[2:])

    def per_axis(option: str, default: int) -> tuple[int, ...]:
        value = call.get(option, default)
        values = (value,) if isinstance(value, int) else tuple(value)
        return values * len(kernel) if len(values) == 1 else values

    dilation = per_axis("dilation", 1)
    reach = [step * (size - 1) for step, size in zip(dilation, kernel, strict=True)]
    if isinstance(call.get("padding"), str):
        padding = [(full // 2, full - full // 2) if call["padding"] == "same" else (0, 0) for full in reach]
    elif transposed:
        sides = zip(reach, per_axis("padding", 0), per_axis("output_padding", 0), strict=True)
        padding = [(full - cut, full - cut + extra) for full, cut, extra in sides]
    else:
        padding = [(side, side) for side in per_axis("padding", 0)]
    return Window(kernel, per_axis("stride", 1), dilation, tuple(padding), call.get("groups", 1), transposed)


def _spread(images: Tensor, stride: Sequence[int]) -> Tensor:
    """Put zeros between the pixels, which makes a transposed convolution an ordinary one with a flipped kernel."""
    sizes = [(size - 1) * step + 1 for size, step in zip(images.shape[2:], stride, strict=True)]
    spread = images.new_zeros((*images.shape[:2], *sizes))
    spread[tuple(slice(None, None, step) for step in (1, 1, *stride))] = images
    return spread


def take(tensor: Tensor, index: Tensor, axes: int) -> Tensor:
    """tensor.flatten(0, axes - 1)[index], without the copy that flattening may need."""
    sizes, steps = tensor.shape[:axes], tensor.stride()[:axes]
    where: list[Tensor] = []
    for size in reversed(sizes):
        where.insert(0, index % size)
        index = index // size
    if not len(index) or tensor.stride(axes) == 1:
        return tensor[tuple(where)]
    # The channels of one position lie far apart. Reading channel by channel misses the cache much less often.
    offsets = torch.stack([place * step for place, step in zip(where, steps, strict=True)]).sum(0)
    reach = 1 + sum((size - 1) * step for size, step in zip(sizes, steps, strict=True))
    lines = tensor.as_strided((*tensor.shape[axes:], reach), (*tensor.stride()[axes:], 1))
    return lines.gather(-1, offsets.expand(*tensor.shape[axes:], -1)).movedim(-1, 0)


class Part(NamedTuple):
    """The rows of a weight's matrix that one matmul uses: mostly all, but also one expert or attention's keys."""

    name: str
    start: int
    stop: int
    transposed: bool = False
    """Whether the matmul sums over these rows, so that they are its inputs."""

    def overlaps(self, other: "Part") -> bool:
        return self.name == other.name and self.start < other.stop and other.start < self.stop


@dataclass(eq=False)
class Use:
    """One matmul of a weight with its inputs, which has not been tried yet."""

    part: Part
    inputs: Tensor
    width: int
    """The inputs of each output channel."""
    window: Window | None = None
    bias: Tensor | None = None
    factors: Callable[[], Tensor] | None = None
    """Gives the [outputs, inputs] numbers by which the model multiplies the weight first, if it does."""
    tokens: Tensor | None = None
    """The position in the batch of each row, where a router has picked the rows."""
    kept: Tensor | None = None
    """For each row, whether it is not padding."""
    residual: Tensor | None = None
    """What the matmul's output will be added to."""
    batch: int = 0
    """The batch's index, which is the same in every process."""
    call: int = 0
    """How often the pass has used this part before."""

    @property
    def count(self) -> int:
        """The rows, padding included."""
        return math.prod(self.inputs.shape[:-1]) if self.window is None else self.window.positions(self.inputs)

    def check(self) -> None:
        """Refuse inputs that do not fit the weight."""
        axis, expected = -1, self.width
        if (window := self.window) is not None:
            axis, expected = -1 - len(window.kernel), self.width // math.prod(window.kernel) * window.groups
        if self.inputs.dim() < -axis or self.inputs.shape[axis] != expected:
            shape = tuple(self.inputs.shape)
            raise QadmmError(f"{self.part.name} takes {expected} inputs, but a batch gives it the shape {shape}.")

    def outputs_as_rows(self, outputs: Tensor) -> Tensor:
        """View something of the output's shape with its channels last, and at least one axis before them."""
        return torch.atleast_2d(outputs) if self.window is None else self.window.channels_last(outputs)
