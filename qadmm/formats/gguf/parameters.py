"""A language model's tensors by name, each seen as a matrix and read only on demand."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, require
from qadmm.model.naming import lineages, unwrapped
from qadmm.model.roles import Site
from qadmm.weights import Layout

_NUMBERED = re.compile(r"(.*?(?:^|\.))(\d+)\.(.+)")
_BLOCK_ROLES = "linear", "expert", "output", "embedding", "router", "position"


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter, or a buffer that checkpoints hold."""

    name: str
    site: Site
    """Its tensor is only good for its shape: an offloaded model has new placeholders after each call."""

    @property
    def tensor(self) -> Any:
        return getattr(self.site.module, self.site.attribute)

    @property
    def is_buffer(self) -> bool:
        return self.site.attribute in self.site.module._buffers

    @cached_property
    def layout(self) -> Layout | None:
        """As quantization sees it. None for a bias or a vector, which is seen as one column."""
        if self.tensor.dim() < 2 or self.site.attribute.endswith("bias"):
            return None
        axis, blocks = self.site.orientation()
        return Layout(tuple(self.tensor.shape), axis, None, blocks)

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return (self.layout.channels, self.layout.inputs) if self.layout else (self.tensor.numel(), 1)

    @property
    def can_be_blocks(self) -> bool:
        """Whether the model multiplies by it or looks rows up in it, which is all that llama.cpp does with blocks."""
        return self.layout is not None and self.site.role in _BLOCK_ROLES

    def to_matrix(self, values: Tensor) -> Tensor:
        return self.layout.to_matrix(values) if self.layout else values.reshape(-1, 1)

    def from_matrix(self, matrix: Tensor) -> Tensor:
        return self.layout.from_matrix(matrix) if self.layout else matrix.reshape(self.tensor.shape)

    def matrix(self) -> Tensor:
        """The values on the CPU, also where they are packed or accelerate has offloaded them."""
        values = self.tensor
        if hasattr(values, "unpack"):
            values = values.unpack().dequantize(values.dtype)
        elif values.is_meta and hasattr(self.site.module, "_hf_hook"):
            with require("accelerate.utils", "language").align_module_device(self.site.module, "cpu"):
                values = self.tensor.detach()
        if values.is_meta:
            raise QadmmError(f"{self.name} is on the meta device and has no values to export.")
        if not values.isfinite().all():
            raise QadmmError(f"Non-finite values (NaN or infinity) in {self.name}.")
        return self.to_matrix(values.detach().cpu())


class Parameters(dict[str, Parameter]):
    """Those of the text model. A tied parameter is listed once, under its first name."""

    def __init__(self, model: nn.Module, quantized: Container[str] = ()) -> None:
        root = unwrapped(model) if isinstance(model, nn.Module) else model
        if not isinstance(root, nn.Module) or not hasattr(root, "config"):
            raise QadmmError(f"GGUF holds transformers language models, and {type(root).__name__} is none.")
        self.model = cast(Any, root)
        self.everything = {one.name: one for one in _scan(model)}
        """Also the other names of tied parameters, and the parts that text does not pass through."""
        first: dict[int, str] = {}
        self.first_names = {name: first.setdefault(id(one.tensor), name) for name, one in self.everything.items()}
        self.embedding = self._weight_of(self.model.get_input_embeddings())
        self.output = self._weight_of(self.model.get_output_embeddings())
        if self.embedding and self.output and self.output not in quantized and self._is_tied_but_offloaded():
            self.first_names[self.output] = self.output = self.embedding
        own = [one for name, one in self.everything.items() if self.first_names[name] == name]
        text = _text_modules(self.model)
        super().__init__({one.name: one for one in own if any(module in text for _, module in one.site.ancestors)})
        self.others = [one.name for one in own if one.name not in self and not one.is_buffer]
        """The parameters of vision and audio towers."""

    @cached_property
    def layer_prefix(self) -> str:
        """What comes before the layer's number in the names of the repeated layers."""
        sizes: Counter[str] = Counter()
        for name, parameter in self.items():
            if found := _NUMBERED.fullmatch(name):
                sizes[found[1]] += parameter.tensor.numel()
        return max(sizes, key=sizes.__getitem__, default="")

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(one.tensor.shape) for name, one in self.items() if not one.is_buffer}

    def locate(self, name: str) -> tuple[int | None, str]:
        """The number of a parameter's layer and its name inside it, or None and its whole name."""
        found = _NUMBERED.fullmatch(name)
        return (int(found[2]), found[3]) if found and found[1] == self.layer_prefix else (None, name)

    def _weight_of(self, module: nn.Module | None) -> str | None:
        sites = ((name, one.site) for name, one in self.everything.items())
        names = (name for name, site in sites if site.module is module and site.attribute == "weight")
        return next((self.first_names[name] for name in names), None)

    def _is_tied_but_offloaded(self) -> bool:
        """Offloading puts a placeholder of its own in each module, so only the config still knows of the tie."""
        tensors = [self.everything[name].tensor for name in (self.embedding, self.output) if name]
        is_tied = getattr(self.model.config.get_text_config(), "tie_word_embeddings", False)
        return is_tied and any(tensor.is_meta for tensor in tensors)


def _scan(model: nn.Module) -> list[Parameter]:
    return [
        Parameter(prefix + attribute, Site(tensor, attribute, lineage))
        for prefix, lineage in lineages((("", model),))
        for module in [lineage[-1][1]]
        for attribute, tensor in (*module._parameters.items(), *module._buffers.items())
        if isinstance(tensor, torch.Tensor) and tensor.is_floating_point() and tensor.numel()
        if attribute not in module._non_persistent_buffers_set
    ]


def _text_modules(model: Any) -> set[nn.Module]:
    if model.config.get_text_config() is model.config:
        return {model}
    return {unwrapped(part) for part in (model.get_decoder(), model.get_output_embeddings()) if part is not None}
