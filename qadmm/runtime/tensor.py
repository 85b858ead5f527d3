"""A tensor that shows float values and holds low-bit codes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.grids import grid_from_json
from qadmm.runtime.kernels import KernelStorage, choose_storage
from qadmm.runtime.storage import BitStorage, Parts, Storage
from qadmm.weights import Layout, QuantizedWeight

_PIECE = 1 << 20  # weights dequantized at a time for a product: few enough to stay in the cache


class View(NamedTuple):
    """Where a tensor's elements lie in the contiguous float weight."""

    shape: Sequence[int]
    strides: Sequence[int] | None = None
    offset: int | None = None


class PackedWeight(Tensor):
    """A read-only weight, or a view of one. Matrix products run on a kernel if it has one; the rest dequantizes.

    It works below autograd and has no `__torch_function__`, so modules take the same branches as with float weights.
    """

    __torch_function__: Any = torch._C._disabled_torch_function_impl

    packing: Storage
    parts: Parts
    obstacle: str | None
    """What keeps this weight off the kernels on any machine, such as its kind of layer."""

    def __new__(cls, packing: Storage, parts: Parts, obstacle: str | None, dtype: torch.dtype, view: View) -> Self:
        device = parts["codes"].device
        return Tensor._make_wrapper_subclass(cls, view.shape, view.strides, view.offset, dtype=dtype, device=device)

    def __init__(self, packing: Storage, parts: Parts, obstacle: str | None, dtype: torch.dtype, view: View) -> None:
        self.packing, self.parts, self.obstacle = packing, parts, obstacle

    @classmethod
    def pack(cls, weight: QuantizedWeight, saved: torch.dtype, dtype: torch.dtype, obstacle: str | None) -> Self:
        """Pack a weight whose values were rounded to `saved`, and show it as `dtype`."""
        packing = choose_storage(weight, saved, obstacle)
        return cls(packing, packing.pack(weight), obstacle, dtype, View(weight.layout.shape))

    def dequantize(self) -> Tensor:
        """The values as an ordinary tensor."""
        values = self.packing.unpack(self.parts).dequantize(self.packing.dtype).to(self.dtype).contiguous()
        return values.as_strided(self.shape, self.stride(), self.storage_offset())

    @property
    def why_dequantized(self) -> str | None:
        """Why matrix products with this weight run on no kernel, or None if they run on one."""
        if isinstance(self.packing, BitStorage):
            return self.packing.reason
        if not self.is_cpu:
            return "the kernels run only on the CPU"
        return "the kernels are too coarse for float64" if self.dtype == torch.float64 else None

    @property
    def nbytes(self) -> int:  # type: ignore[override]
        """The memory that the codes and scales really take."""
        return sum({part.data_ptr(): part.nbytes for part in self.parts.values()}.values())

    @property
    def is_whole(self) -> bool:
        return self.shape == self.packing.layout.shape and self.is_contiguous()

    def variant(self, view: View, dtype: torch.dtype | None = None, parts: Parts | None = None) -> Self:
        """The same weight under another view, dtype or device."""
        return type(self)(self.packing, parts or self.parts, self.obstacle, dtype or self.dtype, view)

    def product(self, inputs: Tensor) -> Tensor | None:
        """inputs @ self in float32, or None if there is no better way than to dequantize the whole weight."""
        channels, rows = self._columns(), inputs.flatten(0, -2)
        if channels is None:
            return None
        if isinstance(self.packing, KernelStorage) and not self.why_dequantized:
            result = self.packing.multiply(self.parts, rows)[:, channels.start : channels.stop].contiguous()
        elif self.is_cpu and self.dtype == torch.float32 and len(channels) * rows.shape[1] > _PIECE:
            pieces = torch.arange(channels.start, channels.stop, device="cpu").split(max(64, _PIECE // rows.shape[1]))
            result = torch.cat([rows @ self.packing.channels(self.parts, piece).float().T for piece in pieces], 1)
        else:
            return None
        return result.view(*inputs.shape[:-1], len(channels))

    def _columns(self) -> range | None:
        """The channels that this view shows as its columns, if each column is a whole channel."""
        layout = self.packing.layout
        if len(layout.shape) != 2 or layout.blocks > 1:
            return None
        input_stride, channel_stride = (1, layout.inputs) if layout.axis == 0 else (layout.channels, 1)
        first, rest = divmod(int(self.storage_offset()), channel_stride)
        last = first + self.shape[-1]
        repeated = all(size == 1 or not step for size, step in zip(self.shape[:-2], self.stride(), strict=False))
        in_order = self.stride()[-2:] == (input_stride, channel_stride) and not rest and last <= layout.channels
        return range(first, last) if repeated and in_order and self.shape[-2] == layout.inputs else None

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        from qadmm.runtime.operations import run

        return run(func, args, kwargs or {})

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"PackedWeight({self.packing.grid.name}, shape={list(self.shape)}, {self.dtype}, {self.device})"

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if self.dim() == 0 else super().__format__(spec)

    def numpy(self, *, force: bool = False) -> Any:
        return self.dequantize().numpy(force=force)

    def tolist(self) -> Any:
        return self.dequantize().tolist()

    def share_memory_(self) -> Self:
        for part in self.parts.values():
            part.share_memory_()
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        copy = self.variant(View(self.shape, self.stride(), int(self.storage_offset())), parts=dict(self.parts))
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A kernel's layout holds for one kind of CPU, so pickles have plain bits and are packed anew when loaded."""
        if not self.is_whole:
            return self.dequantize().__reduce_ex__(protocol)
        weight = self.packing.unpack(self.parts)
        plain = BitStorage.of(weight, self.packing.dtype, "")
        fields = {
            "grid": plain.grid.to_json(),
            "layout": plain.layout.to_json(),
            "dtype": plain.dtype,
            "first": plain.first,
            "stride": plain.stride,
            "bits": plain.bits,
            "reason": plain.reason,
        }
        kind = (isinstance(self, RecurrentWeight), isinstance(self, torch.nn.Parameter))
        return _unpickle, (fields, plain.pack(weight), self.obstacle, self.dtype, *kind)

    # torch.compile and Module.to take the tensor apart through the next two methods, and read its parts as attributes.

    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        return [f"part_{name}" for name in self.parts], (self.packing, self.obstacle, self.dtype, self.storage_offset())

    @classmethod
    def __tensor_unflatten__(cls, inner: Parts, context: Any, shape: Sequence[int], strides: Sequence[int]) -> Self:
        packing, obstacle, dtype, offset = context
        parts = {name.removeprefix("part_"): part for name, part in inner.items()}
        return cls(packing, parts, obstacle, dtype, View(shape, strides, offset))

    def _stable_hash_for_caching(self) -> str:
        """All that compiled code depends on. The parts' shapes follow from the storage."""
        return repr((self.__tensor_flatten__(), self.shape, self.stride(), self.device, self.requires_grad))

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("part_") and name.removeprefix("part_") in self.parts:
            return self.parts[name.removeprefix("part_")]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class RecurrentWeight(PackedWeight):
    """The weight of an RNN, which is dequantized once for a sequence instead of once for each of its steps."""

    @classmethod
    def __torch_function__(cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if func in (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu):
                args = dequantized(args)
            return func(*args, **(kwargs or {}))


def dequantized(values: Any) -> Any:
    """Replace each packed weight in nested lists, tuples and dicts by its values. It is on every layer's path."""
    if isinstance(values, PackedWeight):
        return values.dequantize()
    if isinstance(values, list | tuple):
        return type(values)([dequantized(value) for value in values])
    return {key: dequantized(value) for key, value in values.items()} if isinstance(values, dict) else values


def _unpickle(
    fields: dict[str, Any], parts: Parts, obstacle: str | None, dtype: torch.dtype, recurrent: bool, parameter: bool
) -> Tensor:
    fields = fields | {"grid": grid_from_json(fields["grid"]), "layout": Layout.from_json(fields["layout"])}
    plain = BitStorage(**fields)
    if any(parts[name].shape != plain.layout.scale_shape for name in parts if name != "codes"):
        raise QadmmError("A pickled packed weight is damaged: its scales do not fit its shape.")
    weight = (RecurrentWeight if recurrent else PackedWeight).pack(plain.unpack(parts), plain.dtype, dtype, obstacle)
    return torch.nn.Parameter(weight, requires_grad=False) if parameter else weight


# These let torch.load read a state_dict with weights_only=True.
torch.serialization.add_safe_globals([_unpickle, (_unpickle, "qadmm.export.packed.tensor._unpickle")])
