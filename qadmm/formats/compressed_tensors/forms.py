"""Gives each weight its format in the folder."""

import math
from collections.abc import Mapping
from typing import Any

from torch import nn

from qadmm.errors import QadmmError, listed
from qadmm.formats.compressed_tensors.floats import FORMATS, FloatFormat
from qadmm.formats.compressed_tensors.integers import IntegerFormat, integer_bits
from qadmm.formats.compressed_tensors.layers import stacks
from qadmm.grids import Grid
from qadmm.weights import Scheme

Form = IntegerFormat | FloatFormat

_SMALLEST_GROUP = 16  # below it, the scales would take more room than the codes


def form_of(name: str, scheme: Scheme, code_range: tuple[int, int]) -> Form:
    """The smallest format that holds a weight exactly."""
    grid, layout = scheme.grid, scheme.layout
    group = None if layout.group == layout.inputs else math.gcd(layout.group, layout.inputs)
    if group is not None and group < min(layout.group, _SMALLEST_GROUP):
        raise QadmmError(
            f"compressed-tensors needs groups that divide the row, and {name} has groups of {layout.group} in rows "
            f"of {layout.inputs}. Choose a group size that divides {layout.inputs}, or none."
        )
    if grid.name in FORMATS:
        return FloatFormat(grid.name, grid.group_size or group)
    return IntegerFormat(integer_bits(grid, code_range), group, not grid.has_zero_points)


def check_grid(grid: Grid) -> None:
    """Refuse a grid that the format cannot hold, and name the nearest that it can."""
    if grid.name not in FORMATS:
        integer_bits(grid, grid.code_range or (0, 0))


def align_experts(model: nn.Module, forms: Mapping[str, Form]) -> dict[str, Form]:
    """Give all experts one format that holds each of them, since transformers reads them all by one."""
    names = stacks(model)
    packed: dict[str, Any] = {name: forms[name] for name in names if name in forms}
    if not packed:
        return dict(forms)
    if rest := [name for name in names if name not in forms]:
        raise QadmmError(f"compressed-tensors holds all experts quantized or none, and {listed(rest)} stayed float.")
    if grids := {form.grid for form in packed.values() if isinstance(form, FloatFormat)}:
        if len(set(packed.values())) > 1:
            raise QadmmError(f"In compressed-tensors all experts have one format, so give all {min(grids)} or none.")
        if grids == {"nvfp4"} or (grids == {"fp8"} and packed[names[0]].group):  # it would drop or misplace scales
            raise QadmmError(
                "transformers cannot read experts in nvfp4, or in fp8 with groups, from compressed-tensors. "
                "It can read mxfp4, int4, and fp8 with a scale for each channel."
            )
        return dict(forms)
    bits = max(form.bits for form in packed.values())
    if not all(form.symmetric for form in packed.values()):
        raise QadmmError(
            "transformers cannot read experts with zero points from compressed-tensors. "
            f"The nearest grid that it can read is int{bits}."
        )
    groups = [form.group or model.get_parameter(name).shape[-1] for name, form in packed.items()]
    group = math.gcd(*groups) if any(form.group for form in packed.values()) else None
    return {**forms, **dict.fromkeys(packed, IntegerFormat(bits, group, symmetric=True))}
