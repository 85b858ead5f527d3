"""Varies images that training has seen before. The teacher gives the outputs for whatever comes of it."""

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_leaves, tree_map_only

from qadmm.model import Inputs

_LEAST_SIDE = 24  # pixels
_LEAST_CROP = 0.75  # of each side


def varied(inputs: Inputs, step: int) -> Inputs:
    """A random crop of each image, at the old size, and for half of those in colour its mirror image.

    It depends on `step` alone. Inputs that are anything but one tensor of images stay as they are: a mask or boxes
    beside them would no longer fit.
    """
    tensors = [leaf for leaf in tree_leaves((inputs.args, inputs.kwargs)) if isinstance(leaf, Tensor)]
    if len(tensors) != 1 or not _are_images(tensors[0]):
        return inputs
    args, kwargs = tree_map_only(Tensor, lambda images: _cropped(images, step), (inputs.args, inputs.kwargs))
    return Inputs(*args, **kwargs)


def _are_images(x: Tensor) -> bool:
    return x.is_floating_point() and x.dim() == 4 and x.shape[1] in (1, 3) and min(x.shape[2:]) >= _LEAST_SIDE


def _cropped(images: Tensor, step: int) -> Tensor:
    generator = torch.Generator().manual_seed(step)
    size, left, top, mirror = torch.rand(4, len(images), generator=generator, dtype=torch.float32, device="cpu")
    size = _LEAST_CROP + (1 - _LEAST_CROP) * size
    width = torch.where((mirror < 0.5) & (images.shape[1] == 3), -size, size)  # grey images are often writing
    rows = [width, 0 * size, (2 * left - 1) * (1 - size), 0 * size, size, (2 * top - 1) * (1 - size)]
    with torch.autocast(images.device.type, enabled=False):
        grid = F.affine_grid(torch.stack(rows, 1).view(-1, 2, 3).to(images.device), list(images.shape), False)
        crops = F.grid_sample(images.float(), grid, padding_mode="reflection", align_corners=False)
    return torch.empty_like(images).copy_(crops)  # with the memory format that they had
