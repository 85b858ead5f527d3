"""Puts a file's tensors into a model, with the quantized weights packed or as floats."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from qadmm.formats.packed_file import PackedFile
from qadmm.model.naming import plain_modules
from qadmm.runtime.meta import unsaved_buffers
from qadmm.runtime.tensor import PackedWeight, RecurrentWeight


@dataclass
class _Slot:
    """A tensor of the model, with every name and every place that it has."""

    tensor: Tensor
    names: list[str] = field(default_factory=list)
    owners: list[tuple[nn.Module, str]] = field(default_factory=list)


def fill(model: nn.Module, contents: PackedFile, packed: bool, exact: bool) -> None:
    """Copy into the tensors that can take their values, and replace the others. What can fail comes first."""
    replacements = unsaved_buffers(model) if packed else []
    slots, copies = _slots(model), []
    was_packed = any(isinstance(slot.tensor, PackedWeight) for slot in slots)
    for slot in slots:
        new = _replacement(slot, contents, packed, exact)
        if new is None:
            copies.append(slot)
        else:
            replacements += [(module, attribute, new) for module, attribute in slot.owners]
    with torch.no_grad():
        for slot in copies:
            slot.tensor.copy_(contents.value(slot.names[0]))
    for module, attribute, new in replacements:
        setattr(module, attribute, new)
    if packed or was_packed:
        # A packed model is frozen as a whole: Module.to cannot convert a packed weight that an autograd graph holds.
        for parameter in model.parameters():
            parameter.requires_grad_(not packed and parameter.is_floating_point())


def _slots(model: nn.Module) -> list[_Slot]:
    slots: dict[int, _Slot] = {}
    for prefix, module in plain_modules(model):
        for attribute, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None and attribute not in module._non_persistent_buffers_set:
                slot = slots.setdefault(id(tensor), _Slot(tensor))
                slot.names.append(prefix + attribute)
                slot.owners.append((module, attribute))
    return list(slots.values())


def _replacement(slot: _Slot, contents: PackedFile, packed: bool, exact: bool) -> Tensor | None:
    old, stored = slot.tensor, [contents.aliases.get(name, name) for name in slot.names]
    device = "cpu" if old.is_meta else old.device
    name = next((name for name in stored if name in contents.weights), None)
    rewritten = any(getattr(module, "max_norm", None) for module, _ in slot.owners)  # by an embedding, as it runs
    if packed and name is not None and not rewritten:
        kind = RecurrentWeight if any(isinstance(module, nn.RNNBase) for module, _ in slot.owners) else PackedWeight
        obstacle = "exact mode" if exact else None if _is_linear(slot) else "not a linear layer"
        new = kind.pack(contents.weights[name], contents.dtypes[name], old.dtype, obstacle).to(device)
    elif old.is_meta or isinstance(old, PackedWeight):
        new = contents.value(stored[0]).to(device, old.dtype, copy=True)
    else:
        return None
    return nn.Parameter(new, requires_grad=False) if isinstance(old, nn.Parameter) else new


def _is_linear(slot: _Slot) -> bool:
    def multiplies(module: nn.Module, attribute: str) -> bool:
        is_conv1d = type(module).__name__ == "Conv1D" and hasattr(module, "nf")  # transformers' transposed Linear
        return attribute.endswith("weight") and (is_conv1d or isinstance(module, nn.Linear | nn.MultiheadAttention))

    return slot.tensor.dim() == 2 and any(multiplies(*owner) for owner in slot.owners)
