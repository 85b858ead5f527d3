"""Which weights the format can pack, and the layers that they are in a checkpoint."""

import math
from collections import Counter
from collections.abc import Container, Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed, warn_user
from qadmm.formats.model_folder import Carrier
from qadmm.model import named_tensors

Rows = dict[str, Tensor]
"""For each layer that a parameter becomes in a checkpoint, which of its rows that layer gets."""


class Layers:
    """Linear layers and the experts of a mixture are packed, as far as `from_pretrained` then opens the folder.

    The format itself allows packed embeddings, but transformers fails on them, and vLLM expects them only in some
    architectures.
    """

    def __init__(self, carrier: Carrier) -> None:
        self._carrier, self._model = carrier, carrier.model
        self._rows: dict[str, Rows | None] = {}

    def rows(self, name: str) -> Rows | None:
        """None if the parameter cannot be packed."""
        if name not in self._rows:
            parameter = self._model.get_parameter(name)
            is_stack = _is_stack(name, parameter.shape)
            self._rows[name] = self._of_stack(name, parameter.shape) if is_stack else self._of_layer(name)
        return self._rows[name]

    def packable(self, names: Iterable[str]) -> list[str]:
        """Warns of the others, or refuses if they are most of the blocks' weights."""
        given = list(names)
        packed = [name for name in given if self.rows(name)]
        if rest := sorted(set(given) - set(packed), key=lambda name: (-self.in_blocks([name]), given.index(name))):
            fault = (
                "compressed-tensors packs only untied linear layers and experts that transformers can read back, "
                f"not {listed(rest, 3)}."
            )
            if self.in_blocks(rest) >= self.in_blocks(packed):
                raise QadmmError(f"{fault} Use qadmm's own format or GGUF for this model.")
            warn_user(f"{fault} These are stored as float values, so quantizing them saves nothing.")
        return packed

    def matmul_weights(self) -> list[str]:
        """Those of linear layers, also of transformers' transposed `Conv1D`, and the stacks of experts."""
        modules = self._model.named_modules()
        layers = [name for name, one in modules if isinstance(one, nn.Linear) or type(one).__name__ == "Conv1D"]
        return [f"{name}.weight" for name in layers] + stacks(self._model)

    def in_blocks(self, names: Iterable[str]) -> int:
        """The number of these weights that are in no embedding."""
        parameters = map(self._model.get_parameter, names)
        return sum(parameter.numel() for parameter in parameters if id(parameter) not in self._tables)

    @cached_property
    def converted(self) -> list[str]:
        """The weights that transformers makes from others on loading.

        In this format it converts only packed experts, so the others are stored as the model has them.
        """
        return list(filter(self._carrier.names.is_converted_weight, named_tensors(self._model)))

    def check_converted(self, packed: Container[str]) -> None:
        names = self._carrier.names
        if twice := [name for name in self.converted if name not in packed and names.target(name) != (name, False)]:
            raise QadmmError(
                f"transformers rearranges {listed(twice, 3)} on loading, which it cannot do in compressed-tensors. "
                "Use qadmm's own format for this model."
            )

    @cached_property
    def _tables(self) -> set[int]:
        return {id(module.weight) for module in self._model.modules() if isinstance(module, nn.Embedding)}

    @cached_property
    def _never(self) -> set[str]:
        """The weights that are tied, or that transformers needs while it loads the folder."""
        names = dict(self._model.named_parameters(remove_duplicate=False))
        uses, reopened = Counter(map(id, names.values())), self._carrier.reopened
        tied = {name for pair in reopened.all_tied_weights_keys.items() for name in pair}
        return {name for name, one in names.items() if uses[id(one)] > 1} | tied | _read_on_loading(reopened)

    def _of_layer(self, name: str) -> Rows | None:
        parent, _, attribute = name.rpartition(".")
        module, names = self._model.get_submodule(parent), self._carrier.names
        if attribute != "weight" or not isinstance(module, nn.Linear) or name in self._never:
            return None
        packed = f"{name}_packed"
        stored = [] if name in self.converted else [names.key_of(name).removesuffix(".weight")]
        for layer in (*stored, parent):  # a rule may rename "weight", and not what takes its place
            if names.target(f"{layer}.weight_packed", packed) == (packed, False):
                return {layer: torch.arange(len(module.weight), device="cpu")}
        return None

    def _of_stack(self, name: str, shape: torch.Size) -> Rows | None:
        # Each entry holds the number of its row, so the result shows where the conversion has moved the rows.
        numbers = torch.arange(math.prod(shape[:-1]), device="cpu").view(*shape[:-1], 1).repeat(1, 1, 2)
        pieces = self._carrier.names.split_form(name, numbers)
        for key, piece in pieces.items():
            if not key.endswith(".weight") or piece.shape[1:] != (2,) or not torch.equal(*piece.unbind(1)):
                return None
        return {key.removesuffix(".weight"): piece[:, 0].clone() for key, piece in pieces.items()}


def stacks(model: nn.Module) -> list[str]:
    """The parameters that hold all experts of a layer."""
    return [name for name, parameter in model.named_parameters() if _is_stack(name, parameter.shape)]


def _is_stack(name: str, shape: torch.Size) -> bool:
    return len(shape) == 3 and "experts" in name.split(".")[-2:-1] and not name.endswith("bias")


def _read_on_loading(empty: Any) -> set[str]:
    """`from_pretrained` runs each module's initializer, and some ask for the weight of a layer, which is packed then.

    They are found by taking every layer's weight away from a model on the meta device, and putting back those that an
    initializer misses.
    """
    layers = {module: name for name, module in empty.named_modules() if isinstance(module, nn.Linear)}
    taken = {module: module._parameters.pop("weight") for module in layers if "weight" in module._parameters}
    needed: dict[Any, Any] = {}
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            for owner, module in _with_owners(empty, empty):
                while (missed := _missed_by(owner, module)) in taken.keys() - needed.keys():
                    needed[missed] = missed._parameters["weight"] = taken[missed]
    finally:
        for module, weight in taken.items():
            module._parameters["weight"] = weight
    return {f"{layers[module]}.weight" for module in needed}


def _with_owners(module: nn.Module, owner: Any) -> Iterable[tuple[Any, nn.Module]]:
    """Each module with the innermost transformers model that holds it."""
    owner = module if hasattr(module, "_init_weights") and hasattr(module, "config_class") else owner
    yield owner, module
    for child in module.children():
        yield from _with_owners(child, owner)


def _missed_by(owner: Any, module: nn.Module) -> Any:
    """The module whose weight the initializer asks for in vain, if any."""
    try:
        owner._init_weights(module)
    except AttributeError as error:
        return error.obj if error.name == "weight" and isinstance(error.obj, nn.Module) else None
    except Exception:  # the model's own code, which need not work on the meta device
        return None
    return None
