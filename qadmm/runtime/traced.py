"""Calls a storage directly, or through operators of our own while torch traces the model.

Kernels cache tensors, call onnxruntime and rely on copies that a compiler would drop. So in a trace each product is
one operator, which carries its storage as text.
"""

import json
from functools import lru_cache

import torch
from torch import Tensor

from qadmm.runtime.bags import BagRowStorage
from qadmm.runtime.kernels import KERNELS
from qadmm.runtime.storage import Parts, Rows, Storage
from qadmm.runtime.vectors import VectorStorage
from qadmm.weights import Scheme

_STORAGES: tuple[type[Storage], ...] = BagRowStorage, VectorStorage, *KERNELS
_KINDS = {kind.__name__: kind for kind in _STORAGES}


def is_traced(tensor: Tensor) -> bool:
    """Whether the tensor may have no data, or a mode watches what is done with it."""
    return type(tensor) is not Tensor or torch._C._len_torch_dispatch_stack() > 0


def multiply(storage: Storage, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
    """`storage.multiply`, as a contiguous tensor of the inputs' dtype."""
    if storage.traceable or (type(inputs) is Tensor and not is_traced(parts["codes"])):
        return storage.multiply(parts, inputs, channels, bias).to(inputs.dtype).contiguous()
    arguments = _describe(storage, parts), list(parts.values()), inputs, channels.start, channels.stop, bias
    return torch.ops.qadmm.multiply(*arguments)


def values(storage: Storage, parts: Parts, rows: Rows) -> Tensor:
    """`storage.values`."""
    if storage.traceable or not (is_traced(parts["codes"]) or parts["codes"].is_meta):
        return storage.values(parts, rows)
    if not isinstance(rows, Tensor):
        rows = torch.arange(storage.channels, device=parts["codes"].device)[rows or slice(None)]
    return torch.ops.qadmm.values(_describe(storage, parts), list(parts.values()), rows)


def _describe(storage: Storage, parts: Parts) -> str:
    own = storage.__getstate__()
    own |= {"scheme": storage.scheme.to_json(), "dtype": str(storage.dtype).removeprefix("torch.")}
    return json.dumps([type(storage).__name__, own, list(parts)])


@lru_cache(maxsize=1024)
def _read(description: str) -> tuple[Storage, list[str]]:
    """The storage, and the names of its parts."""
    kind, own, names = json.loads(description)
    own |= {"scheme": Scheme.from_json(own["scheme"]), "dtype": getattr(torch, own["dtype"])}
    return _KINDS[kind](**own), names


def _multiply(text: str, tensors: list[Tensor], inputs: Tensor, start: int, stop: int, bias: Tensor | None) -> Tensor:
    storage, names = _read(text)
    parts = dict(zip(names, tensors, strict=True))
    with torch._C._DisableAutocast():
        return storage.multiply(parts, inputs, range(start, stop), bias).to(inputs.dtype).contiguous()


def _values(text: str, tensors: list[Tensor], rows: Tensor) -> Tensor:
    storage, names = _read(text)
    return storage.values(dict(zip(names, tensors, strict=True)), rows).contiguous()


def _shape_of_product(text: str, tensors: list[Tensor], inputs: Tensor, start: int, stop: int, bias: None) -> Tensor:
    return inputs.new_empty(inputs.shape[0], stop - start)


def _shape_of_values(text: str, tensors: list[Tensor], rows: Tensor) -> Tensor:
    storage, _ = _read(text)
    return rows.new_empty((rows.shape[0], storage.inputs), dtype=storage.dtype)


_LIBRARY = torch.library.Library("qadmm", "FRAGMENT")
_LIBRARY.define("multiply(str storage, Tensor[] parts, Tensor inputs, int start, int stop, Tensor? bias) -> Tensor")
_LIBRARY.impl("multiply", _multiply, "CompositeExplicitAutograd")
torch.library.register_fake("qadmm::multiply", _shape_of_product, lib=_LIBRARY)
_LIBRARY.define("values(str storage, Tensor[] parts, Tensor rows) -> Tensor")
_LIBRARY.impl("values", _values, "CompositeExplicitAutograd")
torch.library.register_fake("qadmm::values", _shape_of_values, lib=_LIBRARY)
