"""Rounds a model's activations as llama.cpp does, to tell the effect of that from a fault in a file."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn

from qadmm.formats.gguf import llama_cpp
from qadmm.formats.gguf.parameters import Parameters
from qadmm.grids import Grid
from qadmm.model.hooks import hooked

_LEAST_BLOCK = 32


def rounding_inputs(model: nn.Module, grids: Mapping[str, Grid]) -> AbstractContextManager[None]:
    """Inside this, each quantized layer's input has 8 bits, with a scale for each block of its weight's type.

    Where one channel is far larger than its neighbours, as in GPT-2, that costs more than 4-bit weights do. Nothing is
    rounded unless llama.cpp is installed, since `reopened` then runs the file in float.
    """
    if llama_cpp.library_file() is None:
        return nullcontext()
    parameters = Parameters(model, grids)
    sizes = {
        name: max(_LEAST_BLOCK, grids[first].block_size)
        for name, first in parameters.first_names.items()
        if first in grids
    }

    def round_first(name: str, module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
        inputs = args[0] if args else None
        if not isinstance(inputs, Tensor) or not inputs.is_floating_point() or inputs.shape[-1] % sizes[name]:
            return None
        blocks = inputs.float().unflatten(-1, (-1, sizes[name]))
        scales = blocks.abs().amax(-1, keepdim=True).clamp_min(1e-30) / 127
        return ((blocks / scales).round() * scales).flatten(-2).to(inputs.dtype), *args[1:]

    return hooked({name: parameters.everything[name].site.module for name in sizes}, round_first, before=True)
