"""Moves a quantized model to and from a packed file."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from qadmm.distributed import is_sharded, mesh_groups, refuse_sharded, reshard, together, whole
from qadmm.errors import QadmmError, listed
from qadmm.files import PathLike
from qadmm.formats import packed_file
from qadmm.formats.packed_file import PackedFile
from qadmm.model import check_finite, plain_state
from qadmm.model.naming import plain_modules
from qadmm.runtime.filling import fill
from qadmm.runtime.tensor import dequantized
from qadmm.weights import QuantizedWeight, check_on_grid

Model = TypeVar("Model", bound=nn.Module)


def save(model: nn.Module, weights: Mapping[str, QuantizedWeight], path: PathLike) -> None:
    """Write the codes and scales in `weights` and the model's other parameters and buffers to one file, atomically.

    `weights` comes from `ADMMQuantizer.finalize` or `calibrate`, and must still match the model. Under FSDP2 all
    processes must call this, and the first one writes.
    """
    contents, groups = pack_model(model, weights), mesh_groups(model.parameters())
    with together(groups):
        if all(group.rank() == 0 for group in groups):
            packed_file.write(contents, path)


def load(model: Model, path: PathLike, *, packed: bool = False, exact: bool = False) -> Model:
    """Fill `model` from a file that `save` wrote, and return it. On any error the model is unchanged.

    With `packed`, the quantized weights stay low-bit in memory, the model is frozen, and it may be on the meta
    device. Linear layers then run on integer kernels, which round their inputs and outputs to bfloat16. With `exact`
    they dequantize on each use instead, as other layers do. `packed_layers` tells which path each weight took.
    """
    refuse_sharded(model, "load")
    with torch.device("cpu"):  # the caller may still be inside `with torch.device("meta")`
        contents = packed_file.read(path)
        state = plain_state(model)
        check_architecture(state, contents, path)
        if not packed and any(tensor.is_meta for tensor in state.values()):
            raise QadmmError(
                "The model is on the meta device. Pass packed=True, or call model.to_empty(device=...) first."
            )
        fill(model, contents, packed, exact)
    for prefix, module in plain_modules(model):
        if f"{prefix}_extra_state" in state:
            module.set_extra_state(contents.value(f"{prefix}_extra_state"))
    return model


class _Whole(dict[str, Tensor]):
    """Gathers a sharded tensor when it is looked up, so that the float model is never whole in memory."""

    def __getitem__(self, name: str) -> Tensor:
        tensor = super().__getitem__(name)
        return whole(tensor) if is_sharded(tensor) else tensor


def pack_model(
    model: nn.Module, weights: Mapping[str, QuantizedWeight], notes: Mapping[str, Any] | None = None
) -> PackedFile:
    """Collect what a file holds. A tied tensor is stored once."""
    reshard(model)
    state = plain_state(model)
    if odd := [name for name, value in state.items() if not isinstance(value, Tensor)]:
        raise QadmmError(f"A packed file holds only tensors, and {listed(odd)} is not one.")
    gathering = _Whole(state)
    check_on_grid(gathering, weights)
    check_finite((name, gathering[name]) for name, value in state.items() if isinstance(value, nn.Parameter))
    weights = {name: weights[name] for name in state if name in weights}  # the mapping's order is not the model's
    stored = {id(state[name]): name for name in weights}
    aliases = {name: first for name, value in state.items() if (first := stored.setdefault(id(value), name)) != name}
    tensors = {name: gathering[name] for name in state if name not in weights and name not in aliases}
    dtypes = {name: state[name].dtype for name in weights}
    return PackedFile(weights, dtypes, dequantized(tensors), aliases, notes or {})


def check_architecture(state: Mapping[str, Tensor], contents: PackedFile, path: PathLike) -> None:
    """Refuse a file whose names, shapes or ties differ from those of a model's `state`."""
    shapes = contents.shapes()
    if lazy := [name for name, tensor in state.items() if nn.parameter.is_lazy(tensor)]:
        raise QadmmError(f"{listed(lazy)} has no shape yet. Run one batch through the model first.")
    first_name: dict[int, str] = {}
    faults = {
        "the file lacks": [name for name in state if name not in shapes],
        "the model lacks": [name for name in shapes if name not in state],
        "shapes differ at": [
            f"{name} (file {list(shapes[name])}, model {list(tensor.shape)})"
            for name, tensor in state.items()
            if name in shapes and tuple(tensor.shape) != shapes[name]
        ],
        "only the model ties": [
            f"{name} to {first}"
            for name, tensor in state.items()
            if name in shapes
            and (first := first_name.setdefault(id(tensor), name)) != name
            and contents.aliases.get(name, name) != contents.aliases.get(first, first)
            and not torch.equal(contents.value(name), contents.value(first))
        ],
    }
    if found := [f"{fault} {listed(names)}" for fault, names in faults.items() if names]:
        raise QadmmError(f"{path} was saved from another architecture: {'; '.join(found)}.")
