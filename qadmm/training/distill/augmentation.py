"""Varies images that training has seen before. The teacher gives the outputs for whatever comes of it."""

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from qadmm.model import Inputs

_LEAST_SIDE = 24  # pixels
_MOST_SHIFT = 1 / 8  # of each side
_LEAST_PATCH, _MOST_PATCH = 1 / 3, 5 / 6


def varied(inputs: Inputs, step: int) -> Inputs:
    """Each image is shifted and may be mirrored, and half get a patch of another, as in CutMix (Yun et al.).

    It depends on `step` alone. Inputs that are anything but one tensor of images stay as they are: a mask or boxes
    beside them would no longer fit.
    """
    tensors = [leaf for leaf in tree_leaves((inputs.args, inputs.kwargs)) if isinstance(leaf, Tensor)]
    if len(tensors) != 1 or not _are_images(tensors[0]):
        return inputs
    args, kwargs = tree_map_only(Tensor, lambda images: _mixed(images, step), (inputs.args, inputs.kwargs))
    return Inputs(*args, **kwargs)


def _are_images(x: Tensor) -> bool:
    return x.is_floating_point() and x.dim() == 4 and x.shape[1] in (1, 3) and min(x.shape[2:]) >= _LEAST_SIDE


def _mixed(images: Tensor, step: int) -> Tensor:
    """Whole pixels move. Resampling would blur the images, and training would then fit the model to the blur."""
    generator = torch.Generator().manual_seed(step)

    def uniform(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(len(images), 1, generator=generator, dtype=torch.float32, device="cpu")

    def axis(size: int, may_mirror: bool) -> tuple[Tensor, Tensor]:
        """For each image, where each pixel comes from, and whether it lies in the patch."""
        places, last = torch.arange(size, device="cpu"), size - 1
        sources = places + (uniform(-_MOST_SHIFT, _MOST_SHIFT) * size).round().long()
        sources = last - (last - sources.abs()).abs()  # reflected at both edges
        sources = torch.where((uniform(0, 1) < 0.5) & may_mirror, last - sources, sources)
        length = uniform(_LEAST_PATCH, _MOST_PATCH) * size
        first = uniform(0, 1) * (size - length)
        return sources.to(images.device), ((places >= first) & (places < first + length)).to(images.device)

    rows, patch_rows = axis(images.shape[2], may_mirror=False)
    columns, patch_columns = axis(images.shape[3], may_mirror=images.shape[1] == 3)  # grey images are often writing
    moved = images.take_along_dim(rows[:, None, :, None], 2).take_along_dim(columns[:, None, None, :], 3)
    patch_rows &= (uniform(0, 1) < 0.5).to(images.device)
    mixed = torch.where(patch_rows[:, None, :, None] & patch_columns[:, None, None, :], images.roll(1, 0), moved)
    return torch.empty_like(images).copy_(mixed)  # with the memory format that they had
