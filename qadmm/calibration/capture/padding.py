"""Finds the padding masks of a batch, and the inputs that each of them belongs to."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.model import Inputs
from qadmm.model.naming import unwrapped

_IGNORED_LABEL = -100
_OWN_SEQUENCE = ("decoder", "tgt", "label")  # a plain attention_mask never belongs to inputs named so
_NOT_CONTENT = ("mask", "position")


@dataclass(frozen=True)
class Mask:
    kept: Tensor
    """[batch, length], and False for padding."""
    members: dict[str, Tensor]
    """The inputs that it belongs to, each with the mask in the order of that input's axes."""


class Padding:
    """Knows transformers' `attention_mask` and `decoder_attention_mask`, and torch's `src_key_padding_mask` and kin."""

    def __init__(self, model: nn.Module, inputs: Inputs) -> None:
        self._inputs, self._positions = inputs, positional_names(model)[: len(inputs.args)]
        self._named: dict[str, Any] = dict(zip(self._positions, inputs.args, strict=False)) | inputs.kwargs
        config = getattr(model, "config", None)
        self._filler = filler if isinstance(filler := getattr(config, "pad_token_id", None), int) else 0
        self._length_first = any(getattr(module, "batch_first", True) is False for module in model.modules())
        self.masks: dict[str, Mask] = {}
        """Those that mark some padding, by the name of their argument."""
        for name, value in self._named.items():
            if isinstance(value, Tensor) and value.dim() == 2:
                self._add(name, value, getattr(config, "is_encoder_decoder", False))

    def cleared(self) -> Inputs:
        """The inputs with one fixed value in all padding, so that no result can depend on what was there."""
        named = dict(self._named)
        for name, kept in (member for mask in self.masks.values() for member in mask.members.items()):
            if name != "labels":
                filler = max(self._filler, 0) if name.endswith("input_ids") else 0
                named[name] = named[name].masked_fill(~_spread(kept, named[name]), filler)
        return self._rebuilt(named)

    def disturbed(self, mask: str) -> Inputs:
        """The inputs with other values in one mask's padding, which shows the activations that belong to it."""
        named = dict(self._named)
        for name, kept in self.masks[mask].members.items():
            values = named[name]
            if values.is_floating_point():
                other = torch.arange(values.numel(), device=values.device).sin().view(values.shape).to(values.dtype)
            else:
                real = values[kept]
                other = torch.where(values == real.max(), real.min(), real.max())
            named[name] = values.where(_spread(kept, values), other)
        return self._rebuilt(named)

    def _add(self, name: str, mask: Tensor, is_encoder_decoder: bool) -> None:
        if name.endswith("attention_mask"):
            kept, prefix, length_first = mask != 0, name.removesuffix("attention_mask"), False
        elif name.endswith("key_padding_mask"):
            kept, prefix, length_first = mask == 0, name.removesuffix("key_padding_mask"), self._length_first
        elif name == "labels" and is_encoder_decoder and not any(key.startswith("decoder") for key in self._named):
            kept, prefix, length_first = mask != _IGNORED_LABEL, name, False
        else:
            return
        if kept.all() or not kept.any():
            return
        prefix, members = prefix.rstrip("_"), {}
        for key, value in self._named.items():
            belongs = key.startswith(prefix) if prefix else not self._has_own_mask(key)
            belongs |= prefix == "src" and "src" not in self._named and key == next(iter(self._named))
            if belongs and isinstance(value, Tensor) and not any(word in key for word in _NOT_CONTENT):
                orders = [kept.T, kept] if length_first else [kept, kept.T][: 2 - name.endswith("attention_mask")]
                if fitting := [one for one in orders if value.shape[:2] == one.shape and value.dim() <= 3]:
                    members[key] = fitting[0].to(value.device)
        if members:
            self.masks[name] = Mask(kept, members)

    def _has_own_mask(self, name: str) -> bool:
        prefixes = [key.removesuffix("attention_mask") for key in self._named if key.endswith("_attention_mask")]
        return name.startswith((*_OWN_SEQUENCE, "encoder", *prefixes))

    def _rebuilt(self, named: dict[str, Any]) -> Inputs:
        args = [named[name] for name in self._positions] + list(self._inputs.args[len(self._positions) :])
        return Inputs(*args, **{name: named[name] for name in self._inputs.kwargs})


def positional_names(model: nn.Module) -> list[str]:
    try:
        parameters = inspect.signature(unwrapped(model).forward).parameters.values()
    except (TypeError, ValueError):  # TorchScript has no signature
        return []
    return [one.name for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]


def _spread(kept: Tensor, values: Tensor) -> Tensor:
    return kept.unsqueeze(-1) if values.dim() == 3 else kept
