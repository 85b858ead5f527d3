"""Puts a file's tensors into a model, with the quantized weights packed or as floats."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from qadmm.formats.packed_file import PackedFile
from qadmm.model.naming import lineages
from qadmm.model.roles import Site
from qadmm.runtime.kernels import Policy, Use
from qadmm.runtime.meta import unsaved_buffers
from qadmm.runtime.tensor import AttentionWeight, PackedWeight, RecurrentWeight

_LARGE_MODEL = 1 << 22  # weights. As floats, fewer take less memory than importing onnxruntime does


@dataclass
class _Slot:
    """A tensor of the model, with every name and every place that it has."""

    tensor: Tensor
    names: list[str] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)


def fill(model: nn.Module, contents: PackedFile, packed: bool, exact: bool, kernel: str | None = None) -> None:
    """Copy into the tensors that can take their values, and replace the others. What can fail comes first."""
    replacements = unsaved_buffers(model) if packed else []
    slots, copies = _slots(model), []
    was_packed = any(isinstance(slot.tensor, PackedWeight) for slot in slots)
    lean = sum(weight.codes.numel() for weight in contents.weights.values()) < _LARGE_MODEL
    policy = Policy("exact mode" if exact else None, kernel=kernel, lean=lean) if packed else None
    for slot in slots:
        new = _replacement(slot, contents, policy)
        if new is None:
            copies.append(slot)
        else:
            replacements += [(site.module, site.attribute, new) for site in slot.sites]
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
    for prefix, lineage in lineages((("", model),)):
        module = lineage[-1][1]
        for attribute, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None and attribute not in module._non_persistent_buffers_set:
                slot = slots.setdefault(id(tensor), _Slot(tensor))
                slot.names.append(prefix + attribute)
                slot.sites.append(Site(tensor, attribute, lineage))
    return list(slots.values())


def _replacement(slot: _Slot, contents: PackedFile, policy: Policy | None) -> Tensor | None:
    """The tensor that takes the slot's place, or None to copy into it. Without a `policy` nothing is packed."""
    old, stored = slot.tensor, [contents.aliases.get(name, name) for name in slot.names]
    device = torch.device("cpu") if old.is_meta else old.device
    name = next((name for name in stored if name in contents.weights), None)
    rewritten = any(getattr(site.module, "max_norm", None) for site in slot.sites)  # by an embedding, as it runs
    new: Tensor
    if policy is not None and name is not None and not rewritten:
        use = _use(slot)
        obstacle = policy.obstacle or ("not a linear layer" if use is None else None)
        policy = Policy(obstacle, use or "reads", policy.kernel, policy.lean)
        new = _kind(slot).pack(contents.weights[name], contents.dtypes[name], old.dtype, policy, device)
    elif old.is_meta or isinstance(old, PackedWeight):
        new = contents.value(stored[0]).to(device, old.dtype, copy=True)
    else:
        return None
    return nn.Parameter(new, requires_grad=False) if isinstance(old, nn.Parameter) else new


def _kind(slot: _Slot) -> type[PackedWeight]:
    if any(isinstance(site.module, nn.RNNBase) for site in slot.sites):
        return RecurrentWeight
    modules = (module for site in slot.sites for _, module in site.ancestors)
    in_attention = any(isinstance(module, nn.MultiheadAttention | nn.TransformerEncoderLayer) for module in modules)
    return AttentionWeight if in_attention else PackedWeight


def _use(slot: _Slot) -> Use | None:
    """How the weight's layers use it, or None if no matrix product is known to."""
    uses = {_use_at(site) for site in slot.sites}
    return "reads" if len(uses) > 1 else uses.pop()


def _use_at(site: Site) -> Use | None:
    module = site.module
    if site.parameter.dim() == 2 and site.attribute.endswith("weight"):
        is_conv1d = type(module).__name__ == "Conv1D" and hasattr(module, "nf")  # transformers' transposed Linear
        if is_conv1d or type(module).forward in (nn.Linear.forward, nn.MultiheadAttention.forward):
            return "whole"
        if isinstance(module, nn.Linear | nn.MultiheadAttention):
            return "reads"  # its own forward may do anything with the weight
    is_stored_as_used = not isinstance(module, nn.utils.parametrize.ParametrizationList)
    return "slices" if is_stored_as_used and site.role == "expert" and not site.attribute.endswith("_orig") else None
