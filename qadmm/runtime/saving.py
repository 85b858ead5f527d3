"""Moves a quantized model to and from a packed file."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from qadmm import activations
from qadmm.distributed import is_sharded, mesh_groups, refuse_sharded, reshard, together, whole
from qadmm.errors import QadmmError, listed, require, unknown
from qadmm.files import PathLike
from qadmm.formats import packed_file
from qadmm.formats.packed_file import PackedFile
from qadmm.model import check_finite, plain_state
from qadmm.model.naming import plain_modules
from qadmm.model.offloading import offloaded
from qadmm.runtime.base import dequantized
from qadmm.runtime.filling import fill
from qadmm.runtime.kernels import KERNEL_NAMES
from qadmm.runtime.kernels.session import libraries
from qadmm.runtime.tensor import PackedWeight
from qadmm.weights import QuantizedWeight, check_on_grid

Model = TypeVar("Model", bound=nn.Module)


def save(model: nn.Module, weights: Mapping[str, QuantizedWeight], path: PathLike) -> None:
    """Write the codes and scales in `weights` and the model's other parameters and buffers to one file, atomically.

    The ranges of quantized activations go with them. One model always gives the same bytes. Under FSDP2 all
    processes must call this, and the first one writes.

    Args:
        model: The quantized model. Its packed weights are stored as their codes, even if `weights` is empty.
        weights: What `ADMMQuantizer.finalize` or `calibrate` returned.
        path: The file to write, by custom with the suffix `.safetensors`.

    Raises:
        QadmmError: If the model no longer holds exactly the values in `weights`, or a parameter is not finite.
        OSError: If the file cannot be written. A file that was there stays as it was.

    Example:
        >>> import os, tempfile, qadmm
        >>> model = torch.nn.Linear(64, 64)
        >>> weights = qadmm.calibrate(model, [torch.randn(8, 64)], "int4", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.save(model, weights, f"{folder}/model.safetensors")
        ...     os.path.getsize(f"{folder}/model.safetensors") < model.weight.nbytes / 4
        True
    """
    contents, groups = pack_model(model, weights), mesh_groups(model.parameters())
    with together(groups):
        if all(group.rank() == 0 for group in groups):
            packed_file.write(contents, path)


def load(
    model: Model, path: PathLike, *, packed: bool = False, exact: bool = False, kernel: str | None = None
) -> Model:
    """Fill `model` from a file that `save` wrote. It then rounds its activations as the saved one did.

    Args:
        model: A model of the architecture that was saved. With `packed` it may be on the meta device.
        path: The file.
        packed: Keep the quantized weights low-bit in memory, and freeze the model. Each linear layer then runs on
            a low-bit kernel that suits this machine, which may round its inputs to bfloat16 or int8.
        exact: With `packed`, have linear layers dequantize on each use instead, as other layers do.
        kernel: With `packed`, allow only "torch", "fbgemm" or "onnxruntime". `packed_layers` tells what was chosen.

    Returns:
        `model` itself.

    Raises:
        QadmmError: If the file is missing, damaged, of a later version or of another architecture. The model is
            then unchanged.

    Example:
        >>> import tempfile, qadmm
        >>> model, inputs = torch.nn.Linear(64, 4), torch.randn(8, 64)
        >>> weights = qadmm.calibrate(model, [inputs], "int4", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.save(model, weights, f"{folder}/model.safetensors")
        ...     small = qadmm.load(torch.nn.Linear(64, 4), f"{folder}/model.safetensors", packed=True)
        >>> torch.allclose(small(inputs), model(inputs), atol=0.05)
        True
    """
    if kernel is not None:
        _check_kernel(kernel, packed and not exact)
    refuse_sharded(model, "load")
    with torch.device("cpu"):  # the caller may still be inside `with torch.device("meta")`
        contents = packed_file.read(path)
    return load_contents(model, contents, path, packed=packed, exact=exact, kernel=kernel)


def load_contents(
    model: Model, contents: PackedFile, path: PathLike, *, packed: bool, exact: bool = False, kernel: str | None = None
) -> Model:
    """`load` of a file that has been read. `path` is for messages."""
    with torch.device("cpu"):
        state = plain_state(model)
        check_architecture(state, contents, path)
        activations.check_names(model, contents.activations)
        if not packed and any(tensor.is_meta for tensor in state.values()):
            raise QadmmError(
                "The model is on the meta device. Pass packed=True, or call model.to_empty(device=...) first."
            )
        fill(model, contents, packed, exact, kernel)
        activations.install(model, contents.activations)
    for prefix, module in plain_modules(model):
        if f"{prefix}_extra_state" in state:
            module.set_extra_state(contents.value(f"{prefix}_extra_state"))
    return model


def _check_kernel(kernel: str, uses_kernels: bool) -> None:
    if kernel not in KERNEL_NAMES:
        raise unknown("kernel", kernel, KERNEL_NAMES)
    if not uses_kernels:
        raise QadmmError(f"kernel={kernel!r} needs packed=True, and does not go with exact=True.")
    if kernel == "onnxruntime" and not libraries():
        for module in ("onnxruntime", "onnx"):
            require(module, "onnx")


class _Whole(dict[str, Tensor]):
    """Gathers a sharded or offloaded tensor when it is looked up, so that the float model is never whole in memory."""

    def __init__(self, state: Mapping[str, Tensor], model: nn.Module) -> None:
        super().__init__(state)
        self._offloaded = offloaded(model)
        if hollow := [name for name, tensor in state.items() if tensor.is_meta and id(tensor) not in self._offloaded]:
            raise QadmmError(f"{listed(hollow)} is on the meta device and has no values to save.")

    def __getitem__(self, name: str) -> Tensor:
        tensor = super().__getitem__(name)
        if tensor.is_meta:
            return self._offloaded[id(tensor)].load()
        return whole(tensor) if is_sharded(tensor) else tensor


def pack_model(
    model: nn.Module, weights: Mapping[str, QuantizedWeight], notes: Mapping[str, Any] | None = None
) -> PackedFile:
    """Collect what a file holds. A tied tensor is stored once."""
    reshard(model)
    state = plain_state(model)
    if odd := [name for name, value in state.items() if not isinstance(value, Tensor)]:
        raise QadmmError(f"A packed file holds only tensors, and {listed(odd)} is not one.")
    gathering = _Whole(state, model)
    check_on_grid(gathering, weights)
    floats = (name for name, value in state.items() if not isinstance(value, PackedWeight))
    check_finite((name, gathering[name]) for name in floats if isinstance(state[name], nn.Parameter))
    stored = {id(state[name]): name for name in state if name in weights}
    aliases = {name: first for name, value in state.items() if (first := stored.setdefault(id(value), name)) != name}
    codes, dtypes, tensors = {}, {}, {}
    for name, value in state.items():
        if name in aliases:
            continue
        if name in weights:
            codes[name], dtypes[name] = weights[name], value.dtype
        elif isinstance(value, PackedWeight) and value.is_whole:
            codes[name], dtypes[name] = value.unpack(), value.packing.dtype
        else:
            tensors[name] = dequantized(gathering[name])
    return PackedFile(codes, dtypes, tensors, aliases, notes or {}, activations.ranges_of(model, weights))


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
