"""Writes the results to the model: all of them or, if that is interrupted, none."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor

from qadmm.calibration.capture.variants import Variant


@torch.no_grad()
def install(variant: Variant, afterwards: Callable[[], object]) -> None:
    """Give the model the variant's values. If `afterwards` fails, that is undone too."""
    inventory = variant.inventory
    with ExitStack() as undo:
        for key, values in variant.replacements.items():
            tensor = inventory.origins[key].tensor
            if key in inventory.offloaded:
                inventory.offloaded[key].override(partial(_cast, values, tensor.dtype), undo)
            else:
                undo.callback(tensor.copy_, tensor.to("cpu", copy=True))
                tensor.copy_(values())
        afterwards()
        undo.pop_all()


def _cast(values: Callable[[], Tensor], dtype: torch.dtype) -> Tensor:
    return values().to(dtype)
