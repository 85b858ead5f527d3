"""Which weights the format can pack, how config.json names them, and their names in a checkpoint."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed
from qadmm.formats.compressed_tensors.integers import IntegerFormat


def checkpoint_form(model: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Tensors as the architecture's published checkpoints have them, and as vLLM reads them: experts one by one."""
    from transformers.core_model_loading import revert_weight_conversion

    return revert_weight_conversion(model, tensors)  # type: ignore[arg-type]


def checkpoint_rows(model: nn.Module, name: str) -> dict[str, Tensor] | None:
    """For each layer that a parameter becomes in a checkpoint, which of its rows that layer gets.

    None if the parameter cannot be packed, as only linear layers and the experts of a mixture can. The format itself
    allows packed embeddings, but `from_pretrained` fails on them, and vLLM expects them only in some architectures.
    """
    parent, _, attribute = name.rpartition(".")
    module, shape = model.get_submodule(parent), model.get_parameter(name).shape
    is_layer = attribute == "weight" and isinstance(module, nn.Linear)
    if not (is_layer or _is_stack(name, shape)):
        return None
    # Each entry holds the number of its row, so the result shows where the conversion has moved the rows.
    numbers = torch.arange(math.prod(shape[:-1]), dtype=torch.int32).view(*shape[:-1], 1).expand(shape)
    pieces = checkpoint_form(model, {name: numbers})
    if is_layer and len(pieces) == 1 and next(iter(pieces.values())) is numbers:
        return {next(iter(pieces)).removesuffix(".weight"): numbers[:, 0]}
    for key, piece in pieces.items():
        if not key.endswith(".weight") or piece.shape[1:] != shape[-1:] or not torch.equal(piece[:, 0], piece[:, -1]):
            return None
    return {key.removesuffix(".weight"): piece[:, 0].clone() for key, piece in pieces.items()}


def align_experts(model: nn.Module, formats: Mapping[str, IntegerFormat]) -> dict[str, IntegerFormat]:
    """Give all experts one format that holds each of them, since transformers reads them all by one."""
    stacks = _stacks(model)
    packed = [name for name in stacks if name in formats]
    if not packed:
        return dict(formats)
    if rest := [name for name in stacks if name not in formats]:
        raise QadmmError(f"compressed-tensors holds all experts quantized or none, and {listed(rest)} stayed float.")
    if not all(formats[name].symmetric for name in packed):
        raise QadmmError(
            "transformers cannot read experts with zero points from compressed-tensors. "
            f"The nearest grid that it can read is int{formats[packed[0]].bits}."
        )
    groups = [formats[name].group or model.get_parameter(name).shape[-1] for name in packed]
    group = math.gcd(*groups) if any(formats[name].group for name in packed) else None
    shared = IntegerFormat(max(formats[name].bits for name in packed), group, symmetric=True)
    return {**formats, **dict.fromkeys(packed, shared)}


def quantization_config(model: nn.Module, formats: Mapping[str, IntegerFormat]) -> dict[str, Any]:
    """config.json's entry. The class Linear stands for the experts' format or the commonest; the rest are named."""
    import compressed_tensors
    from compressed_tensors.quantization import QuantizationConfig

    layers = {name.removesuffix(".weight"): form for name, form in formats.items() if name.endswith(".weight")}
    stacks = [name for name in _stacks(model) if name in formats]
    counts = Counter([formats[name] for name in stacks] or layers.values())
    targets: dict[IntegerFormat, list[str]] = {form: ["Linear"] for form, _ in counts.most_common(1)}
    output = model.get_output_embeddings()  # type: ignore[operator]
    for name, form in layers.items():
        # In vLLM the output layer is no Linear, so it is always named.
        if model.get_submodule(name) is output or "Linear" not in targets.get(form, ()):
            targets.setdefault(form, []).append(name)
    groups = {f"group_{i}": {"targets": names, **form.fields()} for i, (form, names) in enumerate(targets.items())}
    first, *others = {group["format"] for group in groups.values()}
    overall = "mixed-precision" if others else first
    fields = {"config_groups": groups, "format": overall, "quantization_status": "compressed"}
    config = QuantizationConfig.model_validate(fields | {"ignore": _ignored(model, formats)})
    return {"version": compressed_tensors.__version__, **config.model_dump(mode="json")}


def _ignored(model: nn.Module, formats: Mapping[str, IntegerFormat]) -> list[str]:
    """The float layers, by their names in transformers and in a checkpoint. In vLLM a router is a Linear too."""
    matrices: dict[str, Tensor] = {
        name: torch.empty_like(parameter, device="meta")
        for name, parameter in model.named_parameters(remove_duplicate=False)
        if name not in formats and parameter.dim() > 1
    }
    names = [*matrices, *checkpoint_form(model, matrices)]
    return list(dict.fromkeys(name.removesuffix(".weight") for name in names if name.endswith(".weight")))


def _is_stack(name: str, shape: torch.Size) -> bool:
    return len(shape) == 3 and "experts" in name.split(".")[-2:-1]


def _stacks(model: nn.Module) -> list[str]:
    return [name for name, parameter in model.named_parameters() if _is_stack(name, parameter.shape)]
