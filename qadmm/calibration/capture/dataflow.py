"""Follows which tensors are computed from which, and moves a waiting pass's activations off the device."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, UntypedStorage
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from qadmm.calibration.capture.memory import host_bytes
from qadmm.calibration.capture.origins import Notes
from qadmm.model import Inputs

Labels = frozenset[Hashable]

_READS_VALUES = {"item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__", "__contains__", "equal"}
_READS_VALUES |= {"allclose", "nonzero", "argwhere", "unique", "masked_select"}  # the last ones, for a result's shape
_READS_ONE = {"to", "type_as", "view_as", "expand_as", "reshape_as"}
_DEVICE_SHARE, _DEVICE_BYTES = 0.2, 1 << 30  # for waiting passes: of a GPU's memory, and on other devices


class Dataflow(TorchFunctionMode):
    """Each result inherits the labels of its operands. Below a `Watcher`, this sees the calls that are really made."""

    def __init__(self) -> None:
        super().__init__()
        self.labels: Notes[Labels] = Notes()

    def labels_of(self, values: Iterable[Any]) -> Labels:
        flat = (one for value in values for one in (value if isinstance(value, list | tuple) else [value]))
        return frozenset().union(*filter(None, map(self.labels.get, flat)))

    def on_new(self, tensor: Tensor) -> None:
        """A labelled tensor was made in new memory."""

    def on_values_read(self, labels: Labels) -> None:
        """Python has learnt something from values with these labels."""

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        written = args[0] if name == "__setitem__" else result
        outputs = [x for x in (written if isinstance(written, list | tuple) else [written]) if isinstance(x, Tensor)]
        if not (self.labels and (outputs or name in _READS_VALUES)) or name.startswith("new_"):
            return result
        operands = args[:1] if name in _READS_ONE else (*args, *(kwargs or {}).values())
        if not (labels := self.labels_of(operands)):
            return result
        if name in _READS_VALUES:
            self.on_values_read(labels)
        for output in outputs:
            self.labels[output] = labels
            if not any(output is operand for operand in operands):
                if output._base is None:
                    self.on_new(output)
            elif output._base is not None:
                self.labels[output._base] = labels | self.labels_of([output._base])
        return result


class Room:
    """The bytes that waiting passes may still keep on a device. Moving them is slow, so some may stay."""

    def __init__(self, device: torch.device) -> None:
        is_cuda = device.type == "cuda" and torch.cuda.is_available()
        self.free = _DEVICE_SHARE * torch.cuda.get_device_properties(device).total_memory if is_cuda else _DEVICE_BYTES


class Parking(Dataflow):
    """Moves what a pass has computed from its batch to the CPU and back. Tensors and their views stay the same objects.

    What does not come from the batch stays, since the model may share it between passes, as it does a table of angles.
    """

    def __init__(self, inputs: Inputs, room: Room) -> None:
        super().__init__()
        self._room, self._taken = room, 0
        self._made: Notes[None] = Notes()
        self._moved: list[tuple[UntypedStorage, UntypedStorage]] = []
        for leaf in inputs.tensors():
            self.labels[leaf] = frozenset(["batch"])

    def on_new(self, tensor: Tensor) -> None:
        if is_on_device(tensor) and type(tensor) is Tensor and tensor.layout == torch.strided:
            self._made[tensor] = None

    def park(self) -> None:
        storages = {(one := tensor.untyped_storage()).data_ptr(): one for tensor in self._made.tensors()}
        movable = [storage for storage in storages.values() if storage.resizable() and storage.nbytes()]
        if (size := sum(storage.nbytes() for storage in movable)) <= self._room.free + self._taken:
            self._room.free, self._taken = self._room.free + self._taken - size, size
            return
        for storage in movable:
            copy = host_bytes(storage.nbytes()).untyped_storage().copy_(storage)
            self._moved.append((storage, copy))
            storage.resize_(0)

    def fetch(self) -> None:
        self._room.free, self._taken = self._room.free + self._taken, 0
        while self._moved:
            storage, copy = self._moved[-1]
            storage.resize_(copy.nbytes())
            storage.copy_(copy)
            self._moved.pop()


def is_on_device(where: Tensor | torch.device) -> bool:
    return (where.device if isinstance(where, Tensor) else where).type != "cpu"


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
