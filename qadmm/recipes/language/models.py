"""Loads a model by its own class, whole or offloaded, and builds its quantized copy from packed weights."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.calibration.capture.memory import Trimmer
from qadmm.errors import QadmmError, listed, require
from qadmm.formats.model_folder import skeleton, value_of
from qadmm.formats.model_folder.configs import stored_config
from qadmm.formats.packed_file import PackedFile
from qadmm.model import named_tensors
from qadmm.recipes.language.source import Source, explained
from qadmm.recipes.memory import room_left
from qadmm.recipes.terminal import warn
from qadmm.runtime.filling import fill
from qadmm.weights import QuantizedWeight

_WEIGHTS_SHARE = 0.5  # of the device's memory. Activations, statistics and codes need the rest.


def empty_model(source: Source, dtype: torch.dtype) -> Any:
    """The architecture on the meta device."""
    with explained(f"Cannot build this {source.config.model_type} model"):
        return skeleton(source.model_class, source.config, dtype)


def is_too_large(empty: nn.Module, device: torch.device) -> bool:
    return sum(parameter.nbytes for parameter in empty.parameters()) > _WEIGHTS_SHARE * room_left(device)


def load_model(source: Source, empty: Any, device: torch.device, offload_folder: Path | None) -> Any:
    """The float model, in the dtype of `empty`. With a folder, accelerate loads each block only while it runs.

    Blocks are read from the model's own files. The folder takes those that transformers rearranges, such as experts.
    """
    options = {**source.arguments, "config": copy.deepcopy(source.config), "ignore_mismatched_sizes": True}
    options |= placement(empty, device, offload_folder, "cpu" if source.is_gguf else "disk")
    if source.dequantization is not None:
        options["quantization_config"] = source.dequantization
    stored = (
        f", whose weights are {source.origin.quantization.upper()}"
        if source.origin and source.origin.quantization
        else ""
    )
    with explained(f"Cannot load {source.path}{stored}"):
        model, outcome = source.model_class.from_pretrained(**options, dtype=empty.dtype, output_loading_info=True)
    model.name_or_path = model.config.name_or_path = str(source.path)
    _check_loading(source, model, outcome)
    if offload_folder is not None:
        trim_between(blocks(model))
    return model


def placement(empty: Any, device: torch.device, offload_folder: Path | None, away: str = "disk") -> dict[str, Any]:
    """The arguments of `from_pretrained` that put a model on the device, or with a folder its blocks `away`."""
    place = device.index if device.index is not None and device.type != "mps" else device.type  # accelerate's names
    if offload_folder is None:
        return {"device_map": {"": place}, "use_kernels": False}
    places = dict(_places(empty, blocks(empty), place, away))
    return {"device_map": places, "offload_folder": offload_folder, "use_kernels": False}


def _check_loading(source: Source, model: Any, outcome: Mapping[str, Any]) -> None:
    """transformers fills what the files lack with random values, and passes over what the model lacks."""
    poolers = [name for name in outcome["missing_keys"] if source.task == "embedding" and name.startswith("pooler.")]
    if missing := sorted(set(outcome["missing_keys"]) - set(poolers)):
        raise QadmmError(f"{source.path} lacks the weights {listed(missing, 3)}.")
    if other := sorted(name for name, *_ in outcome["mismatched_keys"]):
        raise QadmmError(f"In {source.path}, the shapes of {listed(other, 3)} are not those that its config gives.")
    for name in poolers:  # an embedder does not use its output
        model.get_parameter(name).data.zero_()
    if unused := sorted(outcome["unexpected_keys"]):
        warn(f"{source.path} holds {listed(unused, 3)}, which the model of its config.json does not use.")


def embedder(source: Source) -> Callable[[Tensor, Tensor], Tensor]:
    """Turns the last hidden states and the attention mask into one vector a text, as sentence-transformers would."""
    modules = nn.Sequential(*(_sentence_module(source.path, **entry) for entry in source.modules if entry["path"]))
    modules.eval().requires_grad_(False)

    def embed(hidden: Tensor, mask: Tensor) -> Tensor:
        mask = mask.to(hidden.device)
        if not modules:
            return (hidden * mask.unsqueeze(-1)).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
        features = {"token_embeddings": hidden.float(), "attention_mask": mask}
        return modules.to(hidden.device, torch.float32)(features)["sentence_embedding"].to(hidden.dtype)

    return embed


def _sentence_module(folder: Path, type: str, path: str) -> nn.Module:
    if not type.startswith("sentence_transformers."):
        raise QadmmError(f"The module {type} of {folder} needs code of its own, which qadmm never runs.")
    library = require("sentence_transformers", "language")
    with explained(f"Cannot load the module {path} of {folder}"):
        return library.util.import_from_string(type).load(str(folder), subfolder=path, local_files_only=True)


def shallow_copy(model: Any) -> Any:
    """A random model on the CPU with only the first blocks, up to one of each kind. It shows what an export will do."""
    config = stored_config(model, torch.float32)
    kinds = [tuple(name for name, _ in block.named_parameters()) for block in blocks(model)]
    layer_types = getattr(config, "layer_types", None) or []
    depth = 1 + max((row.index(kind) for row in (kinds, layer_types) for kind in row), default=0)
    config.name_or_path, config.num_hidden_layers = "", depth
    if layer_types:
        config.layer_types = layer_types[:depth]
    with explained(f"Cannot build a shallow {config.model_type} model"), torch.random.fork_rng(devices=[]):
        return type(model)._from_config(config, dtype=torch.float32).eval()


def on_cpu(weight: QuantizedWeight) -> QuantizedWeight:
    return QuantizedWeight.from_codes(weight.codes.cpu(), weight.placement.map(Tensor.cpu), weight.scheme)


def packed_copy(model: Any, weights: Mapping[str, QuantizedWeight], dtype: torch.dtype) -> Any:
    """A model on the CPU that computes with exactly the values of `weights`, and takes only their packed size."""
    state = named_tensors(model)
    first_names = {id(state[name]): name for name in weights}
    aliases = {name: first for name, one in state.items() if (first := first_names.setdefault(id(one), name)) != name}
    floats = {name: value_of(model, name).cpu() for name in state if name not in weights and name not in aliases}
    packed = skeleton(type(model), stored_config(model, dtype), dtype)
    if model.can_generate():
        packed.generation_config = model.generation_config
    for name, buffer in model.named_non_persistent_buffers():
        parent, _, attribute = name.rpartition(".")
        if not buffer.is_meta:
            setattr(packed.get_submodule(parent), attribute, buffer.to("cpu", copy=True))
    fill(packed, PackedFile(weights, dict.fromkeys(weights, dtype), floats, aliases, {}), packed=True, exact=True)
    return packed


@contextmanager
def on_device(model: Any, device: torch.device, *, by_block: bool) -> Iterator[None]:
    """Let a model on the CPU run on `device`. With `by_block`, each block is there only while it runs."""

    def arrive(block: nn.Module, _: Any) -> None:
        block.to(device)

    def leave(block: nn.Module, *_: Any) -> None:
        block.cpu()

    moving = blocks(model) if by_block else []
    hooks = [block.register_forward_pre_hook(arrive) for block in moving]
    hooks += [block.register_forward_hook(leave) for block in moving]
    inside = {module for block in moving for module in block.modules()}
    try:
        for module in model.modules():
            if module not in inside:
                module._apply(lambda tensor: tensor.to(device), recurse=False)
        yield
    finally:
        for hook in hooks:
            hook.remove()
        model.cpu()


def blocks(model: Any) -> list[nn.Module]:
    return [module for module in model.modules() if type(module).__name__ in (model._no_split_modules or ())]


def trim_between(blocks: list[nn.Module]) -> None:
    """Hand freed memory back whenever another block starts. Else the holes that each leaves would add up with depth."""
    trim, running = Trimmer(seconds=0), None

    def on_start(block: nn.Module, _: Any) -> None:
        nonlocal running
        if running != id(block):
            running = id(block)
            trim()

    for block in blocks:
        block.register_forward_pre_hook(on_start)


def _places(
    module: nn.Module, blocks: list[nn.Module], device: int | str, away: str, name: str = ""
) -> Iterator[tuple[str, Any]]:
    """A device map with the blocks `away`, and all else on the device."""
    if module in blocks or not any(child in blocks for child in module.modules()):
        yield name, away if module in blocks else device
        return
    prefix = f"{name}." if name else ""
    for key, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is not None:
            yield prefix + key, device
    for key, child in module.named_children():
        yield from _places(child, blocks, device, away, prefix + key)
