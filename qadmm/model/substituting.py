"""Puts other values in place of a model's tensors: for one pass, for a while, or for good."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from qadmm.distributed import is_sharded, local, reshard
from qadmm.model.hooks import set_until_exit
from qadmm.model.offloading import Spill, offloaded
from qadmm.model.selection import Target

_RECENT = 3  # the matrices of an expert take turns
_LEAST_SPILLED = 4096  # bytes


class Inventory:
    """A model's parameters and buffers by their id, wherever their values are."""

    def __init__(self, model: nn.Module, targets: Sequence[Target]) -> None:
        self.offloaded = offloaded(model)
        tensors = [
            tensor
            for tensor in (*model.parameters(), *model.buffers())
            if (tensor.is_floating_point() and tensor.layout == torch.strided) or id(tensor) in self.offloaded
        ]
        self.tensors = {id(tensor): tensor for tensor in tensors}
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
        self._capacity = _RECENT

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
        while len(self._recent) > self._capacity:
            del self._recent[next(iter(self._recent))]
        return values

    def recent(self, tensor: Tensor) -> Tensor | None:
        """The kept values of a tensor, which may be updated in place."""
        return self._recent.get(id(tensor))

    @contextmanager
    def holding(self, blocks: Iterable[nn.Module]) -> Iterator[None]:
        """Keep the values of a whole block for a while, since one batch after another runs through it."""
        loaded = self.inventory.targets.keys() | self.inventory.offloaded.keys()
        counts = (sum(id(tensor) in loaded for tensor in (*one.parameters(), *one.buffers())) for one in blocks)
        with ExitStack() as stack:
            set_until_exit(stack, self, "_capacity", max(_RECENT, 2 + max(counts, default=0)))
            stack.callback(self._recent.clear)
            yield

    def saving_to(self, spill: Spill) -> torch.autograd.graph.saved_tensors_hooks:
        """Keep what a backward pass needs on disk. The model's own tensors are not written, but loaded again."""

        def pack(saved: Tensor) -> Callable[[], Tensor]:
            base = saved if saved._base is None else saved._base
            if id(base) in self.inventory.tensors:
                return saved.detach
            if saved.layout != torch.strided or saved.nbytes < _LEAST_SPILLED:
                return saved.detach().clone().detach
            key = next((key for key, values in self._recent.items() if values is base), None)
            if key is None or saved.dtype != base.dtype:
                return spill.put(saved).load
            tensor, view = self.inventory.tensors[key], (saved.shape, saved.stride(), saved.storage_offset())
            return lambda: self.value(tensor).as_strided(*view)  # type: ignore[union-attr]

        return torch.autograd.graph.saved_tensors_hooks(pack, lambda load: load())

    @torch.no_grad()
    def install(self, afterwards: Callable[[], object]) -> None:
        """Give the model these values for good. If that or `afterwards` fails, the model is as it was."""
        with ExitStack() as undo:
            for key, values in self.replacements.items():
                tensor = self.inventory.tensors[key]
                if key in self.inventory.offloaded:
                    self.inventory.offloaded[key].override(partial(_cast, values, tensor.dtype), undo)
                else:
                    undo.callback(Snapshot([tensor], "cpu").restore)
                    tensor.copy_(values())
            afterwards()
            undo.pop_all()


class Snapshot:
    """A copy of this process's part of some tensors."""

    def __init__(self, tensors: Iterable[Tensor], device: str | None = None) -> None:
        self.pairs = [(tensor, local(tensor).to(device or tensor.device, copy=True)) for tensor in tensors]

    def restore(self, only: Iterable[Tensor] | None = None) -> None:
        chosen = None if only is None else set(map(id, only))
        for tensor, values in self.pairs:
            if chosen is None or id(tensor) in chosen:
                local(tensor).copy_(values)

    @contextmanager
    def swapped_in(self) -> Iterator[None]:
        """Let the tensors hold the copied values for a while. Their version counters do not change."""
        with ExitStack() as stack:
            for tensor, values in self.pairs:
                if is_sharded(tensor):  # FSDP2 keeps views of the shard's memory
                    memory = local(tensor).data
                    stack.callback(memory.copy_, memory.clone())
                    memory.copy_(values)
                else:
                    set_until_exit(stack, tensor, "data", values.to(tensor.device))
            yield


@contextmanager
def substituted(target: Target, parameter: nn.Parameter) -> Iterator[None]:
    """Give the model another parameter for a while. Its own, with its gradient and its hooks, is not touched."""
    with ExitStack() as stack:
        for module, attribute in target.owners:
            stack.callback(module._parameters.__setitem__, attribute, target.parameter)
            module._parameters[attribute] = parameter
        yield


def drop_weight_copies(model: nn.Module) -> None:
    """FSDP2 and autocast keep copies of the weights, which go stale when the weights are written."""
    reshard(model)
    torch.clear_autocast_cache()


def _cast(values: Callable[[], Tensor], dtype: torch.dtype) -> Tensor:
    return values().to(dtype)
