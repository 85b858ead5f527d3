"""Tensors that show values without holding them. `tensor` adds how torch's operators reach them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.runtime import choice, traced
from qadmm.runtime.kernels import Policy
from qadmm.runtime.storage import Parts, PlainStorage, Storage
from qadmm.runtime.views import View, is_row_major, touched_channels, whole_channels
from qadmm.weights import QuantizedWeight


class NoMemoryError(QadmmError, RuntimeError):
    """Code asked where a packed weight's values are in memory. torch's own code expects a RuntimeError then."""


def refusal(change: object) -> QadmmError:
    return QadmmError(
        f"A packed weight is read-only, and {change} would change it. To train or edit the model, load it without "
        "packed=True. For a copy that can be changed, call the weight's clone()."
    )


_NO_MEMORY = (
    "A packed weight has no float values in memory, which save_pretrained, safetensors, assigning it to a tensor's "
    "data and other libraries' kernels need. To save the model, call qadmm.save(model, {}, path); for transformers, "
    "call qadmm.integrations.pretrained.save_packed(model, weights, folder), and open it with from_pretrained. "
    "For float values, load the file without packed=True, or call the weight's dequantize()."
)


def _no_memory(*_: Any, **__: Any) -> Any:
    raise NoMemoryError(_NO_MEMORY)


class ReadOnly(Tensor):
    """A tensor without memory of its own. It closes the ways to write that go around torch's operators."""

    __torch_function__: Any = torch._C._disabled_torch_function_impl

    @classmethod
    def _hollow(cls, view: View, dtype: torch.dtype, device: torch.device) -> Self:
        """A new tensor on which native code that looks for the values raises, where it would follow a null pointer."""
        tensor = Tensor._make_wrapper_subclass(cls, view.shape, view.strides, view.offset, dtype=dtype, device=device)
        with torch._C.DisableTorchFunction():
            address = torch._C._storage_address(tensor)  # type: ignore[attr-defined]
        torch._C._set_storage_data_ptr_access_error_msg(address, _NO_MEMORY)
        return tensor

    def dequantize(self) -> Tensor:
        """The values as an ordinary tensor."""
        raise NotImplementedError

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, values: Tensor) -> None:
        raise refusal("assigning to its data")

    def numpy(self, *, force: bool = False) -> Any:
        array = self.dequantize().numpy(force=force)
        array.flags.writeable = False
        return array

    def tolist(self) -> Any:
        return self.dequantize().tolist()

    def untyped_storage(self) -> Any:
        storage: Any = super().untyped_storage()  # torch reads its size and identity, but it has no data
        storage.data_ptr = storage.fill_ = storage.copy_ = storage.clone = storage.resize_ = _no_memory
        return storage

    __dlpack__ = _no_memory

    def data_ptr(self) -> int:
        """No address. RNNs on CUDA compare their weights' addresses, and leave weights with equal ones alone."""
        return 0

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if self.dim() == 0 else super().__format__(spec)


class LinearForm(NamedTuple):
    """What a layer's call must know of its weight, which is slow to ask of a tensor with a `__torch_function__`."""

    channels: range
    inputs: int
    bias_shape: tuple[int]
    dtype: torch.dtype
    device: torch.device


class Packed(ReadOnly):
    """A weight that is held as low-bit codes, or a view of one."""

    packing: Storage
    parts: Parts
    policy: Policy

    def __new__(cls, packing: Storage, parts: Parts, policy: Policy, dtype: torch.dtype, view: View) -> Self:
        return cls._hollow(view, dtype, parts["codes"].device)

    def __init__(self, packing: Storage, parts: Parts, policy: Policy, dtype: torch.dtype, view: View) -> None:
        self.packing, self.parts, self.policy = packing, parts, policy

    @classmethod
    def pack(
        cls, weight: QuantizedWeight, saved: torch.dtype, dtype: torch.dtype, policy: Policy, device: torch.device
    ) -> Self:
        """Pack a weight whose values were rounded to `saved`, and show it as `dtype` on `device`."""
        too_fine = dtype == torch.float64 and policy.obstacle is None
        limits = replace(policy, obstacle="the kernels are too coarse for float64") if too_fine else policy
        return cls(*choice.pack(weight, saved, limits, device), policy, dtype, View(weight.layout.shape))

    def unpack(self) -> QuantizedWeight:
        """The codes and scales of the whole weight."""
        return self.packing.unpack(self.parts)

    def dequantize(self) -> Tensor:
        if self.read_whole is not None and not traced.is_traced(self.parts["codes"]):
            return self.read_whole(self.parts)
        layout = self.packing.scheme.layout
        offset = int(self.storage_offset())
        channels = touched_channels(layout, self.shape, self.stride(), offset)
        rows = None if len(channels) == layout.channels else slice(channels.start, channels.stop)
        values = traced.values(self.packing, self.parts, rows).to(self.dtype)
        values = (values if is_row_major(layout) else layout.from_matrix(values)).contiguous()
        return values.as_strided(self.shape, self.stride(), offset - channels.start * layout.inputs)

    @property
    def why_dequantized(self) -> str | None:
        """Why matrix products with this weight run on no kernel, or None if they run on one."""
        if isinstance(self.packing, PlainStorage):
            return self.packing.reason
        return choice.OFF_DEVICE if self.is_meta else None

    @property
    def nbytes(self) -> int:  # type: ignore[override]
        """The memory that the codes and scales really take."""
        return self.packing.nbytes(self.parts)

    @cached_property
    def is_whole(self) -> bool:
        return self.shape == self.packing.scheme.layout.shape and self.is_contiguous()

    @cached_property
    def read_whole(self) -> Callable[[Parts], Tensor] | None:
        """The storage's quickest way from `parts` to this tensor's values, if that takes no further step."""
        with torch._C.DisableTorchFunction():
            is_direct = self.is_whole and self.dtype == self.packing.dtype and not self.is_meta
        return self.packing.whole if is_direct and type(self.parts["codes"]) is Tensor else None

    @cached_property
    def as_linear(self) -> LinearForm | None:
        """This tensor as the weight of a linear layer, if its rows are whole channels."""
        return self._linear_form(1)

    @cached_property
    def as_transposed_linear(self) -> LinearForm | None:
        """The same if its columns are."""
        return self._linear_form(-1)

    def _linear_form(self, order: int) -> LinearForm | None:
        with torch._C.DisableTorchFunction():
            if self.dim() != 2 or self.is_meta or type(self.parts["codes"]) is not Tensor:
                return None
            channels = self.channels_at(self.shape[::order], self.stride()[::order], int(self.storage_offset()))
            if channels is None:
                return None
            return LinearForm(channels, self.packing.inputs, (len(channels),), self.dtype, self.device)

    def channels_at(self, shape: Sequence[int], strides: Sequence[int], offset: int) -> range | None:
        """The channels that are the rows of a 2-D view of the weight, if they are."""
        return whole_channels(self.packing.scheme.layout, tuple(map(int, shape)), tuple(map(int, strides)), offset)

    def variant(self, view: View | None = None, dtype: torch.dtype | None = None, parts: Parts | None = None) -> Self:
        """The same weight under another view, dtype or device."""
        view = view or View(self.shape, self.stride(), int(self.storage_offset()))
        return type(self)(self.packing, parts or self.parts, self.policy, dtype or self.dtype, view)


def dequantized(values: Any) -> Any:
    """Replace each packed weight in nested lists, tuples and dicts by its values."""
    if isinstance(values, ReadOnly):
        return values.dequantize()
    if isinstance(values, list | tuple):
        return type(values)([dequantized(value) for value in values])
    return {key: dequantized(value) for key, value in values.items()} if isinstance(values, dict) else values
