"""A model's tensors, and the values that stand in for them in some passes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from qadmm.calibration.capture.offloading import offloaded
from qadmm.calibration.capture.origins import Origin
from qadmm.model import Target

_RECENT = 3  # the matrices of an expert take turns


class Inventory:
    """A model's parameters and buffers by their id, wherever their values are."""

    def __init__(self, model: nn.Module, targets: Sequence[Target]) -> None:
        self.offloaded = offloaded(model)
        tensors = [
            tensor
            for tensor in (*model.parameters(), *model.buffers())
            if (tensor.is_floating_point() and tensor.layout == torch.strided) or id(tensor) in self.offloaded
        ]
        self.origins = {id(tensor): Origin.of(tensor) for tensor in tensors}
        self.targets = {id(target.parameter): target for target in targets}
        self.named = {target.name: target for target in targets}

    def load(self, tensor: Tensor) -> Tensor:
        return self.offloaded[id(tensor)].load() if id(tensor) in self.offloaded else tensor.detach()

    def device(self, tensor: Tensor) -> torch.device:
        """Where the tensor is used."""
        return self.offloaded[id(tensor)].device if id(tensor) in self.offloaded else tensor.device

    def blank(self, tensor: Tensor) -> Tensor:
        """An empty tensor with the dtype of this one, on the device where it is used."""
        return torch.empty(0, dtype=tensor.dtype, device=self.device(tensor))


class Variant:
    """The model with other values for some tensors, and perhaps with its activations rounded. At first it is float."""

    def __init__(self, inventory: Inventory, *, rounds_activations: bool = False) -> None:
        self.inventory, self.rounds_activations = inventory, rounds_activations
        self.replacements: dict[int, Callable[[], Tensor]] = {}
        """What gives a tensor's values, by its id. They are computed when needed, so that only codes take memory."""
        self._recent: dict[int, Tensor] = {}

    def replace(self, tensor: Tensor, values: Callable[[], Tensor]) -> None:
        self.replacements[id(tensor)] = values
        self._recent.pop(id(tensor), None)

    def value(self, tensor: Tensor) -> Tensor | None:
        """The values to use, or None for the tensor's own. The passes ask one after another, so the latest are kept."""
        key = id(tensor)
        if key not in self.replacements and key not in self.inventory.offloaded:
            return None
        values = self._recent.pop(key, None)
        if values is None:
            values = self.replacements[key]() if key in self.replacements else self.inventory.load(tensor)
            values = torch.empty_like(tensor, device=self.inventory.device(tensor)).copy_(values.detach())
        self._recent[key] = values
        if len(self._recent) > _RECENT:
            del self._recent[next(iter(self._recent))]
        return values

    def recent(self, tensor: Tensor) -> Tensor | None:
        """The kept values of a tensor, which may be updated in place."""
        return self._recent.get(id(tensor))
