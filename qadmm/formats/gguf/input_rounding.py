"""How llama.cpp rounds activations on a CPU. A plan prices that, and a check tells it from a fault in a file."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn

from qadmm.calibration.plan.input_rounding import round_in_groups
from qadmm.formats.gguf import llama_cpp
from qadmm.formats.gguf.parameters import Parameters
from qadmm.grids import Grid
from qadmm.model.hooks import hooked


def input_group(grid: Grid) -> int:
    """The inputs that share an 8-bit scale, in a product with a weight of this type."""
    return 256 if grid.block_size == 256 else 32


def rounding_inputs(model: nn.Module, grids: Mapping[str, Grid]) -> AbstractContextManager[None]:
    """Inside this, each quantized layer's input has 8 bits.

    Nothing is rounded unless llama.cpp is installed, since `reopened` then runs the file in float.
    """
    if llama_cpp.library_file() is None:
        return nullcontext()
    parameters = Parameters(model, grids)
    sizes = {name: input_group(grids[first]) for name, first in parameters.first_names.items() if first in grids}

    def round_first(name: str, module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
        inputs = args[0] if args else None
        if not isinstance(inputs, Tensor) or not inputs.is_floating_point() or inputs.shape[-1] % sizes[name]:
            return None
        return round_in_groups(inputs, sizes[name]), *args[1:]

    return hooked({name: parameters.everything[name].site.module for name in sizes}, round_first, before=True)
