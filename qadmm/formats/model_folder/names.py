"""Translates between a model's names for its tensors and a checkpoint's. transformers renames, splits and stacks."""

import copy
from collections.abc import Collection
from functools import cached_property
from typing import Any

from torch import Tensor

from qadmm.model.naming import named_tensors


class CheckpointNames:
    """The names of one checkpoint, or without `stored` those that the architecture's published ones have."""

    def __init__(self, model: Any, stored: Collection[str] = ()) -> None:
        from transformers import core_model_loading
        from transformers.conversion_mapping import get_model_conversion_mapping

        self._loading, self._model = core_model_loading, model
        self._all = get_model_conversion_mapping(model)
        self._renamings: Any = [one for one in self._all if isinstance(one, core_model_loading.WeightRenaming)]
        self._converters: Any = [one for one in self._all if isinstance(one, core_model_loading.WeightConverter)]
        current = get_model_conversion_mapping(model, add_legacy=False)
        self._published = [one for one in current if not isinstance(one, core_model_loading.PrefixChange)]
        self._own = dict.fromkeys(named_tensors(model), True)
        found = {key: self._target(key, self._own) for key in sorted(stored, key=core_model_loading.dot_natural_key)}
        self.loaded = {key: name for key, (name, _) in found.items() if name in self._own}
        """For each stored tensor that the model loads, the tensor that it goes into."""
        self.keys = {name: key for key, name in self.loaded.items() if not found[key][1]}
        """For each of the model's tensors that is stored as it is, its name there."""
        self._used = [one for one in self._all if one.was_used()] if self.loaded else None
        self._spellings = {self._renamed(key): key for key in self.loaded}

    def target(self, key: str, *others: str) -> tuple[str, bool]:
        """The name under which `key` is loaded, if the model also had `others`, and whether it converts it."""
        return self._target(key, self._own | dict.fromkeys(others, True) if others else self._own)

    def is_converted_weight(self, name: str) -> bool:
        """Whether one of the model's tensors is made by splitting, joining or rearranging stored layers' weights."""
        keys = [] if name in self.keys else self._stored_keys(name)
        return any(key.endswith(".weight") and self.target(key)[1] for key in keys)

    def key_of(self, name: str) -> str:
        """The stored name of a tensor that is not converted."""
        return self.keys.get(name) or self._stored_keys(name)[0]

    def stored_form(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """The model's tensors as the checkpoint has them. Those that it fuses must come together."""
        as_they_are = {self.keys[name]: tensor for name, tensor in tensors.items() if name in self.keys}
        return as_they_are | self._reverted({name: one for name, one in tensors.items() if name not in self.keys})

    def split_form(self, name: str, stack: Tensor) -> dict[str, Tensor]:
        """A stack's experts one by one, if transformers reads that form, even where the checkpoint stacks them."""
        if name not in self.keys:
            return self._reverted({name: stack})
        wanted = [*self._converters, *self._conversions()]
        return self._reverted({name: stack}, [one for one in self._all if one in wanted])

    def _stored_keys(self, name: str) -> list[str]:
        if found := [key for key, target in self.loaded.items() if target == name]:
            return found
        renamings, converters = self._reversed
        return [self._loading.rename_source_key(name, renamings, converters, reverse=True)[0].replace("*", "0")]

    @cached_property
    def _reversed(self) -> list[list[Any]]:
        """The renamings and the converters that lead back to the checkpoint."""
        conversions = [one.reverse_transform() for one in reversed(self._conversions())]
        kinds = self._loading.WeightRenaming, self._loading.WeightConverter
        return [[one for one in conversions if isinstance(one, kind)] for kind in kinds]

    def _conversions(self) -> list[Any]:
        """Those that lead from the checkpoint to the model."""
        if self._used is not None:
            return self._used
        own = getattr(self._model, "_weight_conversions", None)
        if own is not None and not hasattr(self._model, "hf_quantizer"):  # a quantizer's are for codes and scales
            return own
        return self._published

    def _reverted(self, tensors: dict[str, Tensor], conversions: list[Any] | None = None) -> dict[str, Tensor]:
        model = copy.copy(self._model)
        model._weight_conversions = conversions or self._conversions()
        reverted = self._loading.revert_weight_conversion(model, tensors) if tensors else {}
        return {self._spellings.get(self._renamed(key), key): tensor for key, tensor in reverted.items()}

    def _target(self, key: str, own: dict[str, bool]) -> tuple[str, bool]:
        prefix = self._model.base_model_prefix
        name, pattern = self._loading.rename_source_key(key, self._renamings, self._converters, prefix, own)
        return (key, False) if name not in own and key in own else (name, pattern is not None)

    def _renamed(self, key: str) -> str:
        """The same for all spellings of one stored tensor."""
        return self._loading.apply_renamings(key, self._renamings).removeprefix(f"{self._model.base_model_prefix}.")
