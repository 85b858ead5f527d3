"""Carries a checkpoint's float tensors into the result, with their names and their bits."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import listed, warn_user
from qadmm.formats.model_folder.configs import changed_settings, is_its_class, source_config, stored_config
from qadmm.formats.model_folder.models import skeleton
from qadmm.formats.model_folder.names import CheckpointNames
from qadmm.formats.model_folder.origin import SourceFolder, Stored
from qadmm.model.naming import named_tensors

_PART_OF_A_WEIGHT = re.compile(r"(\.(\w*scale\w*|\w*zero_point|weight_\w+)|_(blocks|scales|scale_inv))$")


class Carrier:
    """A model, the checkpoint that it came from if that is at hand, and the dtype of the folder to be written."""

    def __init__(self, model: Any, dtype: torch.dtype | None = None) -> None:
        self.model, self.dtype = model, dtype or model.dtype
        self._origin = SourceFolder.of(model.config)
        self._stored = self._origin.tensors if self._origin else {}
        self._is_float = self._origin is not None and self._origin.quantization is None
        self.names = CheckpointNames(model, self._stored if self._is_float else ())
        if self._is_float and 2 * len(set(self.names.loaded.values())) < len(dict(model.named_parameters())):
            self._stored, self.names = {}, CheckpointNames(model)  # those files are not what the model was loaded from

    @cached_property
    def reopened(self) -> Any:
        """The model that `from_pretrained` will build for the folder, on the meta device."""
        kind = next(one for one in type(self.model).__mro__ if not one.__name__.startswith("FSDP"))
        return skeleton(kind, stored_config(self.model, self.dtype), self.dtype)

    @cached_property
    def unused(self) -> dict[str, Stored]:
        """The checkpoint's tensors that transformers does not load, such as a draft head's.

        What the user has taken away is not among them: blocks, or the head of another task.
        """
        origin = self._origin
        if origin is None or not is_its_class(self.model, origin):
            return {}
        loaded = self.names.loaded if self._is_float else CheckpointNames(self.model, self._stored).loaded
        rest = [key for key in self._stored if key not in loaded]
        if rest and changed_settings(self.model.config, origin):
            built = skeleton(type(self.reopened), source_config(self.model.config, origin), self.dtype)
            loaded = CheckpointNames(built, self._stored).loaded
        found = {key: self._stored[key] for key in rest if key not in loaded}
        return found if origin.quantization in (None, "qadmm") else self._without_quantized(found)

    def unused_tensors(self, *, empty: bool = False) -> Iterator[tuple[str, Tensor]]:
        for key, stored in self.unused.items():
            assert self._origin is not None
            yield key, torch.empty(stored.shape, dtype=stored.dtype, device="meta") if empty else self._origin.read(key)

    def floats(self, names: Collection[str], value: Callable[[str], Tensor]) -> Iterator[tuple[str, Tensor]]:
        """The model's tensors `names` as the checkpoint has them. Only those that it rearranges are held together."""
        for name in filter(self.names.keys.__contains__, names):
            yield self.names.keys[name], self.kept(name, value(name))
        rest = {name: self.kept(name, value(name)) for name in names if name not in self.names.keys}
        yield from self.names.stored_form(rest).items()

    def kept(self, name: str, value: Tensor) -> Tensor:
        """What to store for a tensor: the checkpoint's own bits if the model still holds them."""
        if not value.is_floating_point():
            return value
        stored, origin = self._stored.get(self.names.keys.get(name, "")), self._origin
        if origin and stored and stored.shape == value.shape and stored.dtype.is_floating_point:
            if value.is_meta and origin.dtype == self.dtype:
                return value.to(stored.dtype)
            if not value.is_meta and (origin.dtype == self.dtype or stored.dtype.itemsize <= self.dtype.itemsize):
                original = origin.read(self.names.keys[name])
                if torch.equal(original.to(value), value):
                    return original
        return value.to(self.dtype_of(name, value))

    def dtype_of(self, name: str, value: Tensor) -> torch.dtype:
        return value.dtype if self.dtype == self.model.dtype else self._reopened_tensors.get(name, value).dtype

    @cached_property
    def _reopened_tensors(self) -> dict[str, Tensor]:
        return named_tensors(self.reopened)

    def _without_quantized(self, found: dict[str, Stored]) -> dict[str, Stored]:
        """Of a quantized checkpoint nothing more is carried, since its codes would be read in the new format."""
        if lost := [key for key in found if not _PART_OF_A_WEIGHT.search(key)]:
            warn_user(
                f"The result will lack {listed(lost, 3)}: transformers does not load them, and they may be codes."
            )
        return {}
