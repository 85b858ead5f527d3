"""Finds the padding masks of a batch, and the inputs that each of them belongs to."""

import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.model import Inputs
from qadmm.model.inputs import with_items
from qadmm.model.naming import unwrapped

_IGNORED_LABEL = -100
_OWN_SEQUENCE = ("decoder", "tgt", "label")  # a plain attention_mask never belongs to inputs named so
_NOT_CONTENT = ("mask", "position")
_PLACEHOLDER = re.compile(r"(image|video|audio|vision|bo[ia]|eo[ia]).*_token_(id|index)$")


Key = tuple[str, ...]
"""An argument's name, and the keys that lead into it if it is a mapping."""


@dataclass(frozen=True)
class Mask:
    kept: Tensor
    """[batch, length], and False for padding."""
    members: dict[Key, Tensor]
    """The inputs that it belongs to, each with the mask in the order of that input's axes."""


class Padding:
    """Knows transformers' `attention_mask` and `decoder_attention_mask`, and torch's `src_key_padding_mask` and kin.

    A mask inside a mapping, as sentence-transformers passes it, belongs to the inputs in that mapping.
    """

    def __init__(self, model: nn.Module, inputs: Inputs) -> None:
        names = positional_names(model)
        self._positions = [names[i] if i < len(names) else str(i) for i in range(len(inputs.args))]
        self._named: dict[str, Any] = dict(zip(self._positions, inputs.args, strict=True)) | inputs.kwargs
        self._config = getattr(model, "config", None)
        self._filler = filler if isinstance(filler := getattr(self._config, "pad_token_id", None), int) else 0
        self._length_first = any(getattr(module, "batch_first", True) is False for module in model.modules())
        self.masks: dict[Key, Mask] = {}
        """Those that mark some padding."""
        self._search(self._named, ())

    def cleared(self) -> Inputs:
        """The inputs with one fixed value in all padding, so that no result can depend on what was there."""
        named: Mapping[str, Any] = self._named
        for key, kept in (member for mask in self.masks.values() for member in mask.members.items()):
            if key[-1] != "labels":
                filler, values = max(self._filler, 0) if key[-1].endswith("input_ids") else 0, _item(named, key)
                named = _with_item(named, key, values.masked_fill(~_spread(kept, values), filler))
        return self._rebuilt(named)

    def disturbances(self, mask: Key) -> Iterator[Inputs]:
        """The inputs with other values in one mask's padding, which shows the activations that belong to it.

        A model may refuse them, as for a token that stands for a picture. Each later one has other values, or fewer.
        """
        members = list(self.masks[mask].members.items())
        main = [member for member in members if member[0][-1].endswith("input_ids")] or members[:1]
        for chosen, quantile in ((members, 1.0), (main, 1.0), (main, 0.5), (main, 0.0)):
            named: Mapping[str, Any] = self._named
            for key, kept in chosen:
                values = _item(named, key)
                other = self._other_values(values, kept, quantile)
                named = _with_item(named, key, values.where(_spread(kept, values), other))
            yield self._rebuilt(named)

    def _other_values(self, values: Tensor, kept: Tensor, quantile: float) -> Tensor:
        if values.is_floating_point():
            return torch.arange(values.numel(), device=values.device).sin().view(values.shape).to(values.dtype)
        real = values[kept].unique()
        settings = getattr(self._config, "__dict__", {})
        special = [value for key, value in settings.items() if type(value) is int and _PLACEHOLDER.search(key)]
        real = ordinary if len(ordinary := real[~torch.isin(real.long(), real.long().new_tensor(special))]) else real
        chosen = real[round(quantile * (len(real) - 1))]
        return torch.where(values == chosen, real[0] if quantile else real[-1], chosen)

    def _search(self, named: Mapping[str, Any], path: Key) -> None:
        for name, value in named.items():
            if isinstance(value, Tensor) and value.dim() == 2:
                self._add(named, path, name)
            elif isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
                self._search(value, (*path, name))

    def _add(self, named: Mapping[str, Any], path: Key, name: str) -> None:
        mask, is_encoder_decoder = named[name], getattr(self._config, "is_encoder_decoder", False)
        if name.endswith("attention_mask"):
            kept, prefix, length_first = mask != 0, name.removesuffix("attention_mask"), False
        elif name.endswith("key_padding_mask"):
            kept, prefix, length_first = mask == 0, name.removesuffix("key_padding_mask"), self._length_first
        elif name == "labels" and is_encoder_decoder and not any(key.startswith("decoder") for key in named):
            kept, prefix, length_first = mask != _IGNORED_LABEL, name, False
        else:
            return
        if kept.all() or not kept.any():
            return
        prefix, members = prefix.rstrip("_"), {}
        prefixes = [key.removesuffix("attention_mask") for key in named if key.endswith("_attention_mask")]
        for key, value in named.items():
            belongs = key.startswith(prefix) if prefix else not key.startswith((*_OWN_SEQUENCE, "encoder", *prefixes))
            belongs |= prefix == "src" and "src" not in named and key == next(iter(named))
            if belongs and isinstance(value, Tensor) and not any(word in key for word in _NOT_CONTENT):
                orders = [kept.T, kept] if length_first else [kept, kept.T][: 2 - name.endswith("attention_mask")]
                if fitting := [one for one in orders if value.shape[:2] == one.shape and value.dim() <= 3]:
                    members[*path, key] = fitting[0].to(value.device)
        if members:
            self.masks[*path, name] = Mask(kept, members)

    def _rebuilt(self, named: Mapping[str, Any]) -> Inputs:
        kwargs = {name: value for name, value in named.items() if name not in self._positions}
        return Inputs(*(named[name] for name in self._positions), **kwargs)


def _item(named: Mapping[str, Any], key: Key) -> Any:
    return _item(named[key[0]], key[1:]) if key else named


def _with_item(named: Mapping[str, Any], key: Key, value: Any) -> Mapping[str, Any]:
    return with_items(named, {key[0]: _with_item(named[key[0]], key[1:], value) if key[1:] else value})


def positional_names(model: nn.Module) -> list[str]:
    try:
        parameters = inspect.signature(unwrapped(model).forward).parameters.values()
    except (TypeError, ValueError):  # TorchScript has no signature
        return []
    return [one.name for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]


def _spread(kept: Tensor, values: Tensor) -> Tensor:
    return kept.unsqueeze(-1) if values.dim() == 3 else kept
