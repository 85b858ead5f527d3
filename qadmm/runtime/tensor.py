"""A tensor that shows float values and holds low-bit codes."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.utils._pytree import tree_map_only

from qadmm.errors import QadmmError, refuse_newer
from qadmm.runtime import operations
from qadmm.runtime.base import Packed, dequantized
from qadmm.runtime.choice import OFF_DEVICE
from qadmm.runtime.functions import FUNCTIONS
from qadmm.runtime.kernels import Policy
from qadmm.runtime.storage import SCALE_PARTS, BitStorage, Parts, digit_bits
from qadmm.runtime.views import View
from qadmm.weights import Scheme

PICKLE_VERSION = 2


class PackedWeight(Packed):
    """A read-only weight, or a view of one. Matrix products run on a kernel if it has one; the rest dequantizes.

    It works below autograd, in `operations`. Only the layers' own functions take the shorter way in `functions`.
    """

    @classmethod
    def __torch_function__(cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not kwargs and not is_dynamo_compiling() and func in FUNCTIONS:
            result = FUNCTIONS[func](*args)
            if result is not None:
                return result
        if not all(kind is Tensor or issubclass(kind, Packed) for kind in types):
            args, kwargs = tree_map_only(cls, _without_function, (args, kwargs or {}))
            return func(*args, **kwargs)  # so that the other kind of tensor has its say
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return operations.run(func, args, kwargs or {})

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"PackedWeight({self.packing.scheme.grid.name}, shape={list(self.shape)}, {self.dtype}, {self.device})"

    def share_memory_(self) -> Self:
        for part in self.parts.values():
            part.share_memory_()
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        copy = self.variant(parts=dict(self.parts))
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A kernel's layout holds for one kind of machine, so pickles have plain bits and are packed anew."""
        if not self.is_whole:
            return self.dequantize().__reduce_ex__(protocol)
        weight, stride = self.unpack(), self.packing.scheme.grid.code_stride
        first, last = weight.scheme.code_range(weight.codes)
        digits = {"first": first, "stride": stride, "bits": digit_bits(first, last, stride)}
        parts = BitStorage(weight.scheme, self.packing.dtype, **digits, reason="").pack(weight)  # type: ignore[arg-type]
        fields = {"grid": weight.grid.to_json(), "layout": weight.layout.to_json(), "dtype": self.packing.dtype}
        fields |= {**digits, "version": PICKLE_VERSION, "policy": asdict(self.policy)}
        fields["attention"] = isinstance(self, AttentionWeight)
        kind = (isinstance(self, RecurrentWeight), isinstance(self, torch.nn.Parameter))
        return _unpickle, (fields, parts, self.policy.obstacle, self.dtype, *kind)

    # torch.compile and Module.to take the tensor apart through the next two methods, and read its parts as attributes.

    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        return [f"part_{name}" for name in self.parts], (self.packing, self.policy, self.dtype, self.storage_offset())

    @classmethod
    def __tensor_unflatten__(cls, inner: Parts, context: Any, shape: Sequence[int], strides: Sequence[int]) -> Self:
        packing, policy, dtype, offset = context
        parts = {name.removeprefix("part_"): part for name, part in inner.items()}
        return cls(packing, parts, policy, dtype, View(shape, strides, offset))

    def _stable_hash_for_caching(self) -> str:
        """All that compiled code depends on. The parts' shapes follow from the storage."""
        return repr((self.__tensor_flatten__(), self.shape, self.stride(), self.device, self.requires_grad))

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("part_") and name.removeprefix("part_") in self.parts:
            return self.parts[name.removeprefix("part_")]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class AttentionWeight(PackedWeight):
    """A weight in torch's attention layers, which leave their fast path if they find a `__torch_function__`."""

    __torch_function__: Any = torch._C._disabled_torch_function_impl


class RecurrentWeight(PackedWeight):
    """The weight of an RNN, which is dequantized once for a sequence instead of once for each of its steps."""

    @classmethod
    def __torch_function__(cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if func in (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu):
                args = dequantized(args)
            return func(*args, **(kwargs or {}))


def _without_function(weight: PackedWeight) -> PackedWeight:
    view = View(weight.shape, weight.stride(), int(weight.storage_offset()))
    return AttentionWeight(weight.packing, weight.parts, weight.policy, weight.dtype, view)


def _unpickle(
    fields: dict[str, Any], parts: Parts, obstacle: str | None, dtype: torch.dtype, recurrent: bool, parameter: bool
) -> Tensor:
    """Users' pickles name this function. Those of version 1 have no version, policy or attention in `fields`."""
    refuse_newer("A pickled packed weight has version", fields.get("version", 1), PICKLE_VERSION)
    scheme = Scheme.from_json({"grid": fields["grid"], **fields["layout"]})
    plain = BitStorage(scheme, fields["dtype"], fields["first"], fields["stride"], fields["bits"], "")
    if any(parts[name].shape != scheme.layout.scale_shape for name in parts if name in SCALE_PARTS):
        raise QadmmError("A pickled packed weight is damaged: its scales do not fit its shape.")
    policy = Policy(**fields.get("policy", {"obstacle": obstacle}))
    in_attention = fields.get("attention", parameter)  # in version 1 any parameter may be
    kind = RecurrentWeight if recurrent else AttentionWeight if in_attention else PackedWeight
    if parts["codes"].is_meta:
        weight = kind(replace(plain, reason=OFF_DEVICE), parts, policy, dtype, View(scheme.layout.shape))
    else:
        weight = kind.pack(plain.unpack(parts), plain.dtype, dtype, policy, parts["codes"].device)
    return torch.nn.Parameter(weight, requires_grad=False) if parameter else weight


# These let torch.load read a state_dict with weights_only=True.
torch.serialization.add_safe_globals([_unpickle, (_unpickle, "qadmm.export.packed.tensor._unpickle")])
