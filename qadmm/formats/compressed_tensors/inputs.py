"""The ranges of a layer's inputs as compressed-tensors reads them: signed 8-bit integers with a zero point."""

from collections.abc import Container, Mapping
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.weights.ranges import ActivationGrid, ActivationRange

_BITS = 8


def storable_ranges(ranges: Mapping[str, ActivationRange], packed: Container[str]) -> dict[str, ActivationRange]:
    """The ranges by the name of their layer's weight. Refuses grids that no engine runs, and warns of other layers."""
    for layer, limits in ranges.items():
        if limits.grid.levels != 2**_BITS:
            nearest = "int8-dynamic" if limits.grid.is_dynamic else "int8"
            raise QadmmError(
                f"The inputs of {layer} are rounded to {limits.grid.name}, and this export holds only 8-bit "
                f"activations. Quantize with activations={nearest!r}, or use qadmm's own format."
            )
    if rest := [layer for layer in ranges if f"{layer}.weight" not in packed]:
        warn_user(
            f"compressed-tensors rounds the inputs only of layers that it packs, so those of {listed(rest, 3)} will be "
            "float. Give them None in a mapping for `activations`."
        )
    return {f"{layer}.weight": limits for layer, limits in ranges.items() if layer not in rest}


def input_arguments(grid: ActivationGrid) -> dict[str, Any]:
    """As `QuantizationArgs` takes them."""
    strategy = "token" if grid.is_dynamic else "tensor"
    return {
        "num_bits": _BITS,
        "symmetric": grid.is_symmetric,
        "strategy": strategy,
        "dynamic": grid.is_dynamic,
    }


def input_tensors(limits: ActivationRange | None) -> dict[str, Tensor]:
    """By the names that they have in their module. Only a static range has any."""
    if limits is None or limits.grid.is_dynamic:
        return {}
    return {
        "input_scale": torch.tensor([limits.scale], dtype=torch.float32, device="cpu"),
        "input_zero_point": torch.tensor([int(limits.zero_point) - 2 ** (_BITS - 1)], dtype=torch.int8, device="cpu"),
    }
