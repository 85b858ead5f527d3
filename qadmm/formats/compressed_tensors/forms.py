"""Gives each weight its format in the folder."""

import math
from collections.abc import Mapping
from typing import Any

from torch import nn

from qadmm.errors import QadmmError, listed
from qadmm.formats.compressed_tensors.integers import IntegerFormat
from qadmm.formats.compressed_tensors.layers import stacks

Form = IntegerFormat


def align_experts(model: nn.Module, forms: Mapping[str, Form]) -> dict[str, Form]:
    """Give all experts one format that holds each of them, since transformers reads them all by one."""
    names = stacks(model)
    packed: dict[str, Any] = {name: forms[name] for name in names if name in forms}
    if not packed:
        return dict(forms)
    if rest := [name for name in names if name not in forms]:
        raise QadmmError(f"compressed-tensors holds all experts quantized or none, and {listed(rest)} stayed float.")
    bits = max(form.bits for form in packed.values())
    if not all(form.symmetric for form in packed.values()):
        raise QadmmError(
            "transformers cannot read experts with zero points from compressed-tensors. "
            f"The nearest grid that it can read is int{bits}."
        )
    groups = [form.group or model.get_parameter(name).shape[-1] for name, form in packed.items()]
    group = math.gcd(*groups) if any(form.group for form in packed.values()) else None
    return {**forms, **dict.fromkeys(packed, IntegerFormat(bits, group, symmetric=True))}
